//! Measures the delays that the paper's theorems bound, by counting steps on the `ppm` machine.

mod script;
mod stepper;

use crate::instance::Instance;
use crate::settings::OPERATIONS_MAX;
use crate::{Entry, Error};
use crashbed_reports::DelayRow;
use crashbed_sim::execution::{Fault, catch_panic};
use crashbed_sim::machine::MachineKind;
use crashbed_sim::memory::ProcessId;
use stepper::Stepper;

/// Operations that are crashed at every step. Later ones are too, if they are the longest so far.
const PROBED_OPERATIONS: usize = 4;

/// The pairs of operations that each process does in lockstep with the others.
const CONTENDED_PAIRS: usize = 4;

/// Computation, recovery and contention delay, boundaries and space of one algorithm.
#[derive(Clone, Debug)]
pub struct Delays {
    entry: Entry,
}

/// What operations cost when they run one at a time.
#[derive(Default)]
struct Solo {
    accesses_per_op: f64,
    accesses_max: u64,
    boundaries_per_op: f64,
    recovery_max: u64,
    bytes: u64,
}

impl Delays {
    /// The numbers of processes in the standard table.
    pub const PROCESSES: &'static [usize] = &[2, 4, 8, 16, 32, 64];

    /// The sizes in the standard table.
    pub const SIZES: &'static [usize] = &[10, 1_000, 100_000];

    /// Measurements of this entry's algorithm.
    pub fn new(mut entry: Entry) -> Self {
        entry.operations = None;
        Self { entry: entry.machine(MachineKind::Ppm) }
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
        let size = if script::has_size(self.entry.model()) { size } else { 0 };
        if size > OPERATIONS_MAX {
            return Err(Error::new(format!("a size must be at most {OPERATIONS_MAX}, not {size}")));
        }
        let entry = self.entry.clone().processes(processes);
        let (solo, contention) = (solo(&entry, size, true)?, contention(&entry, size)?);
        let mut row = DelayRow::default();
        (row.target, row.processes, row.size) = (entry.target().to_owned(), processes, size);
        (row.steps_per_op, row.op_steps_max) =
            (Some(solo.accesses_per_op), Some(solo.accesses_max));
        row.recovery_delay = Some(solo.recovery_max);
        row.boundaries_per_op = Some(solo.boundaries_per_op);
        row.space_bytes = Some(solo.bytes);
        if let Some(build) = entry.build_original {
            let mut original = entry;
            original.build = build;
            let ratio = |ours: f64, theirs: f64| (theirs > 0.0).then(|| ours / theirs);
            row.computation_delay =
                ratio(solo.accesses_per_op, self::solo(&original, size, false)?.accesses_per_op);
            // Contention for each original instruction: each becomes so many accesses.
            let per_access = ratio(contention, self::contention(&original, size)?);
            row.contention_delay =
                per_access.zip(row.computation_delay).map(|(ratio, steps)| ratio * steps);
        }
        Ok(row)
    }
}

/// Fills the structure, and hands `measure` the processes of the operations that are left.
fn with_stepper<T>(
    entry: &Entry,
    size: usize,
    turns: &[usize],
    measure: impl FnOnce(&mut Stepper, Vec<ProcessId>) -> Result<T, Fault>,
) -> Result<T, Error> {
    let pairs_most = (0..entry.settings.processes)
        .map(|process| turns.iter().filter(|&&turn| turn == process).count());
    let mut instance = Instance::new(&entry.clone().ops(2 * pairs_most.max().unwrap_or(1)))?;
    let order = match script::plan(entry.model(), entry.settings.processes, size, turns) {
        Some(plan) => instance.set_operations(&plan.operations).map(|()| plan.order)?,
        None => {
            instance.draw(None);
            turns.iter().flat_map(|&process| [process; 2]).collect()
        }
    };
    let measured = catch_panic(|| {
        let mut stepper = Stepper::new(instance)?;
        (0..size).try_for_each(|_| stepper.run_task(ProcessId::new(0), false).map(drop))?;
        measure(
            &mut stepper,
            order[size..].iter().map(|&process| ProcessId::new(process)).collect(),
        )
    });
    let why = match measured {
        Ok(Ok(measured)) => return Ok(measured),
        Ok(Err(Fault::Stuck(_))) => "a process waits for ever".into(),
        Ok(Err(Fault::StepBound(_))) => "it does not end".into(),
        Ok(Err(Fault::BadAccess(..))) => "it goes outside its memory".into(),
        Ok(Err(Fault::Panic { message, .. })) | Err(message) => format!("it panics: {message}"),
    };
    Err(Error::new(format!("`{}` cannot be measured, because {why}", entry.name())))
}

/// Every process has one turn to warm up. Then two alternate, for long enough to reach any work
/// that is done once in O(P) operations.
fn solo(entry: &Entry, size: usize, crashing: bool) -> Result<Solo, Error> {
    entry.settings.validate()?;
    let processes = entry.settings.processes;
    let turns: Vec<usize> = (0..processes)
        .chain((0..16 * processes + 32).map(|turn| turn % processes.min(2)))
        .collect();
    with_stepper(entry, size, &turns, |stepper, order| {
        let (warming, measured) = order.split_at(2 * processes);
        warming.iter().try_for_each(|&process| stepper.run_task(process, false).map(drop))?;
        let (mut solo, share) = (Solo::default(), measured.len() as f64);
        let (mut accesses, mut boundaries) = (0, 0);
        for (index, &process) in measured.iter().enumerate() {
            let probe = |cost: stepper::Cost| {
                crashing && (index < PROBED_OPERATIONS || cost.accesses > solo.accesses_max)
            };
            let (cost, recovery) = stepper.run_probed(process, probe)?;
            (accesses, boundaries) = (accesses + cost.accesses, boundaries + cost.boundaries);
            solo.accesses_max = solo.accesses_max.max(cost.accesses);
            solo.recovery_max = solo.recovery_max.max(recovery);
        }
        (solo.accesses_per_op, solo.boundaries_per_op) =
            (accesses as f64 / share, boundaries as f64 / share);
        solo.bytes = stepper.instance.execution.world().machine.bytes_used();
        Ok(solo)
    })
}

fn contention(entry: &Entry, size: usize) -> Result<f64, Error> {
    let processes = entry.settings.processes;
    let turns: Vec<usize> = (0..CONTENDED_PAIRS * processes).map(|turn| turn % processes).collect();
    with_stepper(entry, size, &turns, |stepper, _| stepper.contention())
}
