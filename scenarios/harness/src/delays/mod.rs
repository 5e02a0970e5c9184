//! Measures the delays that the paper's theorems bound, by counting steps on the `ppm` machine.

mod adversary;
mod contention;
mod measured;
mod race;
mod recovery;
mod script;
mod shadow;
mod solo;
mod stepper;
mod tactic;
mod worst;

pub use measured::MeasuredDelays;

use crate::run::{Budget, Instance};
use crate::subject::OPERATIONS_MAX;
use crate::{Entry, Error, Progress, Scenario};
use adversary::{Adversary, Arena};
use crashbed_engine::execution::{Fault, catch_panic};
use crashbed_engine::machine::MachineKind;
use crashbed_reports::DelayRow;
use recovery::Point;
use script::Plan;
use solo::Solo;
use stepper::{Move, Stepper};
use worst::Worst;

/// The adversary abandons a run once one operation or recovery has taken this part of its effort.
const EFFORT_PARTS_PER_RUN: u64 = 8;

/// But a run may always take this many times the longest solo operation and recovery, plus a margin,
/// so that a slow recovery is measured and not abandoned.
const SOLO_LENGTHS_PER_RUN: u64 = 100;
const STEPS_MARGIN_PER_RUN: u64 = 10_000;

/// Computation, recovery and contention delay, boundaries and space of one algorithm.
///
/// Computation and contention delay are relative to the entry's [original](Entry::original), and
/// are left out if it has none. Recovery and contention delay are the worst that an adversary finds.
#[derive(Clone, Debug)]
pub struct Delays {
    entry: Entry,
    effort: u64,
    progress: Progress,
}

impl Delays {
    /// The numbers of processes in the standard table.
    pub const PROCESSES: &'static [usize] = &[2, 4, 8, 16, 32, 64];

    /// The sizes in the standard table.
    pub const SIZES: &'static [usize] = &[10, 1_000, 100_000];

    /// The adversary's [effort](Self::effort) unless told otherwise.
    pub const EFFORT: u64 = 2_000_000;

    /// Measurements of this entry's algorithm.
    pub fn new(mut entry: Entry) -> Self {
        entry.operations = None;
        let entry = entry.machine(MachineKind::Ppm);
        Self { entry, effort: Self::EFFORT, progress: Progress::default() }
    }

    /// Sets how many steps the adversary takes for each row. With 0 there is none: contention is
    /// that of one race in lockstep, and recovery that of operations that run alone.
    #[must_use]
    pub fn effort(self, steps: u64) -> Self {
        Self { effort: steps, ..self }
    }

    /// Lets another thread stop a measurement, which then gives an error.
    #[must_use]
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// The points of a table: each number of processes at the first size, then each further size at
    /// the first number. An object that holds no items has one size, 0.
    pub fn points(&self, processes: &[usize], sizes: &[usize]) -> Vec<(usize, usize)> {
        let sizes = if script::has_size(self.entry.model()) { sizes } else { &[0] };
        let by_processes = sizes
            .iter()
            .take(1)
            .flat_map(|&size| processes.iter().map(move |&count| (count, size)));
        let by_size = processes
            .iter()
            .take(1)
            .flat_map(|&count| sizes.iter().skip(1).map(move |&size| (count, size)));
        by_processes.chain(by_size).collect()
    }

    /// The standard table.
    pub fn table(&self) -> Result<Vec<DelayRow>, Error> {
        let points = self.points(Self::PROCESSES, Self::SIZES);
        points.into_iter().map(|(processes, size)| self.measure(processes, size)).collect()
    }

    /// One row, for a structure that so many processes share and that holds `size` items.
    pub fn measure(&self, processes: usize, size: usize) -> Result<DelayRow, Error> {
        self.search(processes, size).map(|measured| measured.row)
    }

    /// The same row, with the runs that gave its worst cases.
    pub fn search(&self, processes: usize, size: usize) -> Result<MeasuredDelays, Error> {
        let size = if script::has_size(self.entry.model()) { size } else { 0 };
        if size > OPERATIONS_MAX {
            return Err(Error::new(format!("a size must be at most {OPERATIONS_MAX}, not {size}")));
        }
        let entry = self.entry.clone().processes(processes);
        entry.settings.validate()?;
        let plan = Plan::new(entry.model(), processes, size);
        let start = |entry: &Entry| self.start(&entry.clone().ops(plan.ops_max()), &plan, size);

        let mut alone = start(&entry)?;
        let solo = self.guarded(|| Solo::with_crashes(&mut alone, &plan))?;
        let mut row = DelayRow::default();
        (row.target, row.processes, row.size) = (entry.target().to_owned(), processes, size);
        row.steps_per_op = Some(solo.steps_per_op);
        row.op_steps_max = Some(solo.steps_max);
        row.recovery_delay = Some(solo.recovery.delay as u64);
        row.boundaries_per_op = Some(solo.boundaries_per_op);
        (row.space_bytes, row.space_growth_bytes) = (Some(solo.bytes), Some(solo.bytes_allocated));
        row.effort = Some(self.effort);

        let mut simulation = Arena::new(start(&entry)?);
        let (mut lockstep, mut followed) = (Worst::default(), None);
        if let Some(original) = original_of(&entry) {
            let mut plain = start(&original)?;
            let plain = self.guarded(|| Solo::plain(&mut plain, &plan))?.steps_per_op;
            row.computation_delay = (plain > 0.0).then(|| solo.steps_per_op / plain);
            let (stepper, mut original) = (&mut simulation.stepper, Arena::new(start(&original)?));
            let mapped =
                self.guarded(|| shadow::map_plan(stepper, &mut original.stepper, &plan))?;
            if let Some(instructions) = mapped {
                lockstep.offer(contention::delay(&instructions), stepper);
                row.instruction_steps_max = instructions.iter().map(|it| it.steps).max();
                (row.contention_delay, followed) = (Some(lockstep.delay), Some(original));
            }
        }
        if self.effort == 0 {
            return Ok(MeasuredDelays::new(&entry, row, None, None));
        }

        let longest = solo.steps_max + solo.recovery.delay as u64;
        simulation.stepper.accesses_in_a_row_max = (self.effort / EFFORT_PARTS_PER_RUN)
            .max(SOLO_LENGTHS_PER_RUN * longest + STEPS_MARGIN_PER_RUN);
        let mut adversary = Adversary::new(entry.model(), size, &mut simulation, followed.as_mut());
        adversary.contention = lockstep;
        self.guarded(|| adversary.search(self.effort))?;
        let Adversary { contention, recovery, tried, abandoned, .. } = adversary;
        let raced = &simulation.stepper;
        let (recovery, crashed) = match recovery.delay > solo.recovery.delay {
            true => (recovery, raced),
            false => (solo.recovery, &alone),
        };
        row.recovery_delay = Some(recovery.delay as u64);
        row.contention_delay = row.contention_delay.map(|_| contention.delay);
        (row.adversary_runs, row.adversary_runs_abandoned) = (Some(tried), Some(abandoned));
        let contention = followed.and_then(|_| contention.scenario(&entry, raced, "contention"));
        let recovery = recovery.scenario(&entry, crashed, "recovery");
        Ok(MeasuredDelays::new(&entry, row, contention, recovery))
    }

    /// The contention delay of a scenario's schedule, as [`search`](Self::search) writes one. It is
    /// `None` if the algorithm has no original, or diverges from it.
    pub fn contention_in(&self, scenario: &Scenario) -> Result<Option<f64>, Error> {
        let (entry, moves, None) = self.read(scenario)? else {
            return Err(Error::new("contention is measured on a schedule without a crash"));
        };
        let Some(original) = original_of(&entry) else { return Ok(None) };
        let (mut simulation, mut original) = (self.replaying(&entry)?, self.replaying(&original)?);
        let mapped = self.guarded(|| shadow::map_moves(&mut simulation, &mut original, &moves))?;
        let Some(instructions) = mapped else { return Ok(None) };
        worst::check_random(&moves, &simulation).map(|()| Some(contention::delay(&instructions)))
    }

    /// The recovery delay after the first crash of a scenario's schedule, for the process that
    /// takes its last step.
    pub fn recovery_in(&self, scenario: &Scenario) -> Result<u64, Error> {
        let (entry, moves, crash) = self.read(scenario)?;
        let (Some(crash), Some(victim)) = (crash, moves.last().and_then(|last| last.process()))
        else {
            return Err(Error::new("recovery is measured on a schedule that goes on past a crash"));
        };
        let (mut spared, mut crashed) = (self.replaying(&entry)?, self.replaying(&entry)?);
        let point = self.guarded(|| Point::reach(&mut spared, victim, &moves[..crash]))?;
        if !spared.is_in_task(victim) {
            return Err(Error::new(format!("{victim} is in no operation at the crash")));
        }
        let delay = self.guarded(|| {
            crashed.make(&moves[..crash])?;
            point.delay(&mut crashed, victim, spared.run_task(victim, |_| ())?)
        })?;
        worst::check_random(&moves, &crashed).map(|()| delay)
    }

    /// A scenario's entry and moves, and the place of its first crash.
    fn read(&self, scenario: &Scenario) -> Result<(Entry, Vec<Move>, Option<usize>), Error> {
        let entry = scenario.configure(self.entry.clone()).machine(MachineKind::Ppm);
        let moves = worst::moves(scenario, entry.settings.processes)?;
        let crash = moves.iter().position(|made| matches!(made, Move::Crash(_)));
        Ok((entry, moves, crash))
    }

    fn instance(&self, entry: &Entry) -> Result<Instance, Error> {
        Instance::within(entry, &Budget { progress: self.progress.clone(), ..Budget::default() })
    }

    /// A stepper at the start of the entry's own operations.
    fn replaying(&self, entry: &Entry) -> Result<Stepper, Error> {
        let mut instance = self.instance(entry)?;
        instance.draw(None);
        self.guarded(|| Stepper::filled(instance, 0, &self.progress))
    }

    /// A stepper that has added the items, and has the rest of the plan ahead of it.
    fn start(&self, entry: &Entry, plan: &Plan, size: usize) -> Result<Stepper, Error> {
        let mut instance = self.instance(entry)?;
        match &plan.operations {
            Some(operations) => instance.set_operations(operations)?,
            None => instance.draw(None),
        }
        self.guarded(|| Stepper::filled(instance, size, &self.progress))
    }

    /// Turns whatever goes wrong in the algorithm into an error.
    fn guarded<T>(&self, measure: impl FnOnce() -> Result<T, Fault>) -> Result<T, Error> {
        let why = match catch_panic(measure) {
            Ok(Ok(measured)) => return Ok(measured),
            Ok(Err(Fault::Stuck(_))) => "a process waits for ever".into(),
            Ok(Err(Fault::StepBound(_) | Fault::Cycle(_) | Fault::Overlong)) => {
                "an operation or a recovery does not end".into()
            }
            Ok(Err(Fault::Stopped)) => "it was interrupted".into(),
            Ok(Err(Fault::BadAccess(..))) => "it goes outside its memory".into(),
            Ok(Err(Fault::Leak(_))) => "it leaks".into(),
            Ok(Err(Fault::Halt(_, halt))) | Err(halt) => format!("it panics: {halt}"),
        };
        Err(Error::new(format!("`{}` cannot be measured, because {why}", self.entry.name())))
    }
}

/// The entry with its original in the place of its algorithm.
fn original_of(entry: &Entry) -> Option<Entry> {
    let mut original = entry.clone();
    original.build = entry.build_original.clone()?;
    Some(original)
}
