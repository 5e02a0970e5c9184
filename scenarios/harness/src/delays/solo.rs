//! What operations cost when they run one at a time, and what a crash in one adds.

use super::script::Plan;
use super::stepper::Stepper;
use crashbed_engine::execution::{Control, Event, Fault, Phase};
use crashbed_engine::schedule::CrashKinds;
use crashbed_memory::{Fate, Instruction, ProcessId};
use std::collections::BTreeSet;

/// So many operations are crashed at every step. A later one is if none so far had its length.
const FIRST_PROBED: usize = 4;

#[derive(Default)]
pub(super) struct Solo {
    pub steps_per_op: f64,
    pub steps_max: u64,
    pub boundaries_per_op: f64,
    pub recovery_max: u64,
    pub bytes: u64,
}

impl Solo {
    /// All but `recovery_max`.
    pub fn plain(stepper: Stepper, plan: &Plan) -> Result<Self, Fault> {
        Self::measure(stepper, plan, false)
    }

    pub fn with_crashes(stepper: Stepper, plan: &Plan) -> Result<Self, Fault> {
        Self::measure(stepper, plan, true)
    }

    fn measure(mut stepper: Stepper, plan: &Plan, crashing: bool) -> Result<Self, Fault> {
        for &process in &plan.warming {
            stepper.run_task(process, |_| ())?;
        }
        let (mut solo, mut lengths) = (Self::default(), BTreeSet::new());
        let (mut all_steps, mut boundaries) = (0, 0);
        for (index, &process) in plan.measured.iter().enumerate() {
            let start = crashing.then(|| Snapshot::take(&mut stepper));
            let steps = stepper
                .run_task(process, |stepper| boundaries += u64::from(commits(stepper, process)))?;
            all_steps += steps;
            solo.steps_max = solo.steps_max.max(steps);
            if let Some(start) = start.filter(|_| lengths.insert(steps) || index < FIRST_PROBED) {
                for done in 0..=steps {
                    start.restore(&mut stepper);
                    let delay = recovery_delay(&mut stepper, process, done, steps)?;
                    solo.recovery_max = solo.recovery_max.max(delay);
                }
                start.restore(&mut stepper);
                stepper.run_task(process, |_| ())?;
            }
        }
        solo.steps_per_op = all_steps as f64 / plan.measured.len() as f64;
        solo.boundaries_per_op = boundaries as f64 / plan.measured.len() as f64;
        solo.bytes = stepper.world().machine.bytes_used();
        Ok(solo)
    }
}

/// Whether the next step commits a capsule boundary: a store to the header of a frame.
fn commits(stepper: &Stepper, process: ProcessId) -> bool {
    let store = stepper.request(process).filter(|it| it.instruction == Instruction::Store);
    store.filter(|it| it.wide).is_some_and(|it| {
        let name = stepper.world().machine.cell_name(it.address);
        name.starts_with("frame[") && name.contains(".header")
    })
}

/// Crashes an operation of `steps` accesses after `done` of them, and counts the accesses until its
/// process is as near the end again.
fn recovery_delay(
    stepper: &mut Stepper,
    process: ProcessId,
    done: u64,
    steps: u64,
) -> Result<u64, Fault> {
    (0..=done).try_for_each(|_| stepper.step(process).map(drop))?;
    let alone = stepper.instance.settings.crash_kinds == CrashKinds::Process;
    let (world, live, _) = stepper.instance.execution.parts();
    // A system crash is the harder one, as it adds the repair.
    match alone {
        true => world.crash(process, live),
        false => world.crash_all(&[], live)?,
    }
    let mut recovery = 0;
    while stepper.world().control.phase == Phase::Repairing {
        recovery += u64::from(stepper.step(ProcessId::new(0))?);
    }
    recovery += stepper.run_task(process, |_| ())?;
    Ok(match stepper.world().history.last() {
        // Recovery has gone on to the end. The part that was still ahead is no delay.
        Some(Event::Recover(_, Fate::TookEffect(_))) => recovery.saturating_sub(steps - done),
        // The operation has to start again.
        _ => recovery + done,
    })
}

/// A state between operations to go back to. Only the latest one can be restored.
struct Snapshot {
    control: Control,
    locals: Vec<u32>,
}

impl Snapshot {
    fn take(stepper: &mut Stepper) -> Self {
        let (world, live, _) = stepper.instance.execution.parts();
        world.machine.mark();
        let locals = world.processes().map(|process| live.save(process)).collect();
        Self { control: world.control.clone(), locals }
    }

    fn restore(&self, stepper: &mut Stepper) {
        let (world, live, _) = stepper.instance.execution.parts();
        world.machine.reset();
        world.control.clone_from(&self.control);
        world.processes().zip(&self.locals).for_each(|(process, &local)| live.load(process, local));
    }
}
