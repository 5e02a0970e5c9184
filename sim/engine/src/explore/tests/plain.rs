//! The unreduced search: every choice that the world allows, in every state.

use super::order::Order;
use super::program::{Code, Loaded, Program, Thread, Threads};
use crate::execution::{Choice, Fault, Phase, Processes, Script, TIMEOUT, Upcoming, World};
use crate::explore::{EARLY_RETURNS_MAX, Outcome, Rules};
use crate::machine::Dirty;
use crashbed_memory::ProcessId;
use rustc_hash::FxHashSet;
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

/// What all the runs come to.
#[derive(Default)]
pub struct Truth {
    pub orders: FxHashSet<Order>,
    pub outcomes: BTreeSet<Outcome>,
    /// Whether some run gets stuck or goes outside memory.
    pub has_fault: bool,
}

#[derive(Clone)]
struct Run<'a> {
    world: World,
    threads: Threads<'a>,
    crashes: u32,
    preemptions: u32,
    early: u32,
    /// Who moved last, if preemptions are counted and it can go on.
    running: Option<ProcessId>,
}

/// `None` if there are more than `states_max` states.
pub fn search(loaded: &Rc<Loaded>, rules: &Rules, states_max: usize) -> Option<Truth> {
    let execution = loaded.execution();
    let (mut world, script) = (execution.world().clone(), execution.script());
    let Program { operations, repair, restart, .. } = &loaded.program;
    let recovery = [restart, repair].into_iter().take(1 + usize::from(rules.system_crashes));
    let recovery = recovery.filter(|_| rules.crashes_max > 0);
    let mut codes = operations.iter().flatten().chain(recovery).flatten();
    if codes.any(|code| matches!(code, Code::Retire(_))) {
        world.machine.begin_reuse();
    }
    let threads = Threads { loaded, threads: vec![Thread::default(); world.control.lives.len()] };
    let first = Run { world, threads, crashes: 0, preemptions: 0, early: 0, running: None };
    let (mut truth, mut seen, mut waiting) = (Truth::default(), FxHashSet::default(), vec![first]);
    while let Some(run) = waiting.pop() {
        if run.world.control.phase == Phase::Over {
            truth.has_fault |= run.world.check_leaks().is_err();
            truth.outcomes.insert(Outcome::of(&run.world.history, script));
            truth.orders.insert(Order::of(&run.world.history, rules.deadline));
            continue;
        }
        truth.has_fault |= run.world.default_choice(ProcessId::new(0)).is_err();
        for (choice, kept) in run.choices(rules) {
            match run.after(choice, &kept, script, rules) {
                Ok(next) => waiting.extend(seen.insert(next.fingerprint(rules)).then_some(next)),
                Err(_) => truth.has_fault = true,
            }
        }
        if seen.len() > states_max {
            return None;
        }
    }
    Some(truth)
}

impl Run<'_> {
    /// Whether the choice ends a sleep although something else could happen.
    fn is_early(&self, choice: Choice) -> bool {
        let world = &self.world;
        matches!(choice, Choice::Pick(process, way) if world.control.rare.sleeping.contains(process)
            && (way != TIMEOUT || !(world.runnable() | world.machine.buffered()).is_empty()))
    }

    fn preempts(&self, choice: Choice) -> bool {
        mover(choice).is_some_and(|process| self.running.is_some_and(|it| it != process))
    }

    /// Each choice, and for the crash of a cache each way to survive it.
    fn choices(&self, rules: &Rules) -> Vec<(Choice, Vec<Dirty>)> {
        let (world, may_crash) = (&self.world, self.crashes < rules.crashes_max);
        let mut choices = vec![Choice::Observe];
        for process in world.processes() {
            let request = (world.upcoming(process) == Upcoming::Access)
                .then(|| self.threads.request(process));
            match request.map(|it| world.ways(process, &it)).filter(|ways| !ways.is_empty()) {
                Some(ways) => choices.extend(ways.map(|way| Choice::Pick(process, way))),
                None => choices.extend([Choice::Step(process), Choice::Late(process)]),
            }
            choices.extend(
                world.machine.drainable(process).map(|it| Choice::Drain(process, it as u32)),
            );
            let crash = if rules.kills { Choice::Kill(process) } else { Choice::Crash(process) };
            choices.extend((may_crash && rules.process_crashes).then_some(crash));
            choices.extend(rules.lock_free.then_some(Choice::Suspend(process)));
        }
        choices.retain(|&choice| self.early < EARLY_RETURNS_MAX || !self.is_early(choice));
        let may_preempt = rules.preemptions_max.is_none_or(|most| self.preemptions < most);
        choices.retain(|&choice| world.allows(choice) && (may_preempt || !self.preempts(choice)));
        let with_survivors = |choice| {
            let ways = match choice {
                Choice::Crash(host) if world.machine.has_hosts() => {
                    if world.machine.late_entries(host) > 0 {
                        Vec::new()
                    } else {
                        survivals(&world.machine.dirty(Some(host)))
                    }
                }
                _ => vec![Vec::new()],
            };
            ways.into_iter().map(move |kept| (choice, kept))
        };
        let mut choices: Vec<_> = choices.into_iter().flat_map(with_survivors).collect();
        if may_crash && rules.system_crashes && !world.has_late() {
            let dirty = world.machine.dirty(None);
            choices.extend(survivals(&dirty).into_iter().map(|kept| (Choice::CrashAll, kept)));
        }
        choices
    }

    fn after(
        &self,
        choice: Choice,
        kept: &[Dirty],
        script: &Script,
        rules: &Rules,
    ) -> Result<Self, Fault> {
        let mut next = self.clone();
        let Self { world, threads, running, .. } = &mut next;
        match choice {
            Choice::Step(process) => world.step(process, script, threads)?,
            Choice::Late(process) => world.end_late(process, script),
            Choice::Pick(process, way) => world.pick(process, way, threads)?,
            Choice::Kill(process) => world.kill(process, threads),
            Choice::Suspend(process) => world.suspend(process, threads),
            Choice::Drain(process, position) => world.drain(process, position as usize),
            Choice::Crash(host) if world.machine.has_hosts() => {
                world.crash_host(host, kept, threads)
            }
            Choice::Crash(process) => world.crash(process, threads),
            Choice::CrashAll => world.crash_all(kept, threads)?,
            Choice::Keep(..) => unreachable!("every crash decides all its lines"),
            Choice::Reuse => unreachable!("it comes before the search"),
            Choice::Observe => {
                let observer = world.observe(threads);
                while world.control.phase != Phase::Over {
                    world.step(observer, script, threads)?;
                }
            }
        }
        if let Some(process) = mover(choice) {
            *running = rules.preemptions_max.and(Some(process));
        }
        let going = (world.runnable() | world.machine.buffered())
            .without(world.control.down | world.control.rare.suspended);
        running.take_if(|process| !going.contains(*process));
        next.preemptions += u32::from(self.preempts(choice));
        next.crashes +=
            u32::from(matches!(choice, Choice::Crash(_) | Choice::Kill(_) | Choice::CrashAll));
        next.early += u32::from(self.is_early(choice));
        Ok(next)
    }

    /// Runs with equal states have equal futures, so one of them is enough.
    fn fingerprint(&self, rules: &Rules) -> u64 {
        let (world, mut hasher) = (&self.world, DefaultHasher::new());
        let order = Order::of(&world.history, rules.deadline);
        (&world.control, &self.threads.threads, order).hash(&mut hasher);
        (self.crashes, self.preemptions, self.early, self.running).hash(&mut hasher);
        world.machine.hash_all(&mut hasher);
        hasher.finish()
    }
}

fn mover(choice: Choice) -> Option<ProcessId> {
    if let Choice::Drain(process, _) = choice { Some(process) } else { choice.stepper() }
}

fn survivals(dirty: &[Dirty]) -> Vec<Vec<Dirty>> {
    let Some((&last, rest)) = dirty.split_last() else { return vec![Vec::new()] };
    let with = |kept: Vec<Dirty>| {
        (0..=last.writes).map(move |writes| [&kept[..], &[Dirty { writes, ..last }]].concat())
    };
    survivals(rest).into_iter().flat_map(with).collect()
}
