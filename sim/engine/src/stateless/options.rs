//! The choices that the explorer tries in a state.

use crate::execution::{Choice, Execution, ProcessSet, TIMEOUT};
use crate::explore::{EARLY_RETURNS_MAX, RANDOM_BOUND_MAX, Rules};
use crashbed_memory::{Address, Instruction, ProcessId, Site};

/// What a run has used of its bounds.
#[derive(Default)]
pub(super) struct Spent {
    pub preemptions: u32,
    /// The process that stepped last, unless it has yielded.
    pub last: Option<ProcessId>,
    crashes: u32,
    suspensions: u32,
    /// The early ends of sleeps on the machine's futexes. A system counts its own.
    early_returns: u32,
}

impl Spent {
    pub fn budgets(&self) -> [u32; 3] {
        [self.crashes, self.suspensions, self.early_returns]
    }

    /// Notes a choice that is about to be made, with its cost in preemptions.
    pub fn note(&mut self, execution: &Execution, choice: Choice, cost: u32) {
        self.preemptions += cost;
        let world = execution.world();
        match choice {
            Choice::Crash(_) | Choice::Kill(_) | Choice::CrashAll => self.crashes += 1,
            Choice::Suspend(_) => self.suspensions += 1,
            Choice::Pick(sleeper, way) if world.control.rare.sleeping.contains(sleeper) => {
                let is_due = way == TIMEOUT && world.runnable().is_empty();
                self.early_returns += u32::from(!is_due && !world.threads.asleep.contains(sleeper));
            }
            _ => {}
        }
        if let Some(process) = choice.stepper() {
            let yields =
                execution.request(process).is_some_and(|it| it.instruction == Instruction::Yield);
            self.last = (!yields).then_some(process);
        }
    }
}

/// Lists the choices, each with its cost in preemptions. An error is the site of a step that has too
/// many ways.
pub(super) fn list(
    execution: &Execution,
    rules: &Rules,
    crashes_max: u32,
    spent: &Spent,
    options: &mut Vec<(Choice, u32)>,
) -> Result<(), Site> {
    let world = execution.world();
    let (runnable, may_crash) = (world.runnable(), spent.crashes < crashes_max);
    let current = spent.last.filter(|&it| runnable.contains(it));
    options.clear();
    // Until this choice an allocation is no step, and so could miss a block that is freed just before.
    if execution.steps() == 0 && world.allows(Choice::Reuse) {
        options.push((Choice::Reuse, 0));
        return Ok(());
    } else if world.is_winding_up() {
        return Ok(());
    }
    for process in current.into_iter().chain(runnable.iter().filter(|&it| Some(it) != current)) {
        let (ways, cost) =
            (execution.ways(process), u32::from(current.is_some_and(|it| it != process)));
        if let Some(request) = execution.request(process).filter(|_| ways.end > RANDOM_BOUND_MAX) {
            return Err(request.site);
        }
        options.extend(ways.is_empty().then_some((Choice::Step(process), cost)));
        options.extend(ways.map(|way| (Choice::Pick(process, way), cost)));
        options.extend(world.can_end_late(process).then_some((Choice::Late(process), cost)));
    }
    for sleeper in world.control.rare.sleeping {
        let is_allowed = |&way: &u64| {
            let is_due = way == TIMEOUT && runnable.is_empty();
            is_due
                || world.threads.asleep.contains(sleeper)
                || spent.early_returns < EARLY_RETURNS_MAX
        };
        let ways = execution.ways(sleeper).filter(is_allowed);
        options.extend(ways.map(|way| (Choice::Pick(sleeper, way), u32::from(current.is_some()))));
    }
    for process in world.machine.buffered() {
        if may_crash && (rules.system_crashes || world.machine.has_hosts())
            || could_be_seen(execution, process)
        {
            options.extend(
                world.machine.drainable(process).map(|it| (Choice::Drain(process, it as u32), 0)),
            );
        }
    }
    // A state in which nobody can step is a failure, even if a crash or a spurious wake-up could end it.
    let can_go_on = !(runnable | world.machine.buffered() | world.control.rare.timed).is_empty();
    if world.can_observe() {
        options.push((Choice::Observe, 0));
    } else if !can_go_on {
        options.clear();
        return Ok(());
    }
    let strike = if rules.kills { Choice::Kill } else { Choice::Crash };
    let single = world.mortal().iter().filter(|_| may_crash && rules.process_crashes).map(strike);
    let whole = (may_crash && rules.system_crashes).then_some(Choice::CrashAll);
    let suspensions = world.suspendable().iter().filter(|_| rules.lock_free).map(Choice::Suspend);
    options.extend(
        single.chain(whole).chain(suspensions).filter(|&it| world.allows(it)).map(|it| (it, 0)),
    );
    Ok(())
}

/// Whether it could matter that a process's buffer drains now, and not just before some later step.
fn could_be_seen(execution: &Execution, process: ProcessId) -> bool {
    let (world, machine) = (execution.world(), &execution.world().machine);
    let is_held = |address: Address| {
        machine.buffer(process).any(|it| it.1.get().abs_diff(address.get()) < 16)
    };
    let others = world.control.ready.without(ProcessSet::of(process));
    let looks = |other| {
        execution.request(other).is_none_or(|it| !it.instruction.accesses() || is_held(it.address))
    };
    let competes = |other| other != process && machine.buffer(other).any(|it| is_held(it.1));
    world.runnable().is_empty()
        || !world.control.rare.timed.is_empty()
        || others.iter().any(looks)
        || machine.buffered().iter().any(competes)
}
