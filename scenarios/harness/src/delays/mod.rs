//! Measures the delays that the paper's theorems bound, by counting steps on the `ppm` machine.

mod contention;
mod script;
mod shadow;
mod solo;
mod stepper;

use crate::run::Instance;
use crate::subject::OPERATIONS_MAX;
use crate::{Entry, Error};
use crashbed_engine::execution::{Fault, catch_panic};
use crashbed_engine::machine::MachineKind;
use crashbed_reports::DelayRow;
use script::Plan;
use solo::Solo;
use stepper::Stepper;

/// Computation, recovery and contention delay, boundaries and space of one algorithm.
///
/// Computation and contention delay are relative to the entry's [original](Entry::original), and
/// are left out if it has none.
#[derive(Clone, Debug)]
pub struct Delays {
    entry: Entry,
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
        entry.settings.validate()?;
        let plan = Plan::new(entry.model(), processes, size);

        let instance = prepared(&entry, &plan)?;
        let solo = self.guarded(|| Solo::with_crashes(Stepper::filled(instance, size)?, &plan))?;
        let mut row = DelayRow::default();
        (row.target, row.processes, row.size) = (entry.target().to_owned(), processes, size);
        row.steps_per_op = Some(solo.steps_per_op);
        row.op_steps_max = Some(solo.steps_max);
        row.recovery_delay = Some(solo.recovery_max);
        row.boundaries_per_op = Some(solo.boundaries_per_op);
        row.space_bytes = Some(solo.bytes);

        let Some(build) = entry.build_original.clone() else { return Ok(row) };
        let mut original = entry.clone();
        original.build = build;
        let instance = prepared(&original, &plan)?;
        let plain = self.guarded(|| Solo::plain(Stepper::filled(instance, size)?, &plan))?;
        row.computation_delay =
            (plain.steps_per_op > 0.0).then(|| solo.steps_per_op / plain.steps_per_op);

        let (simulation, original) = (prepared(&entry, &plan)?, prepared(&original, &plan)?);
        let mapped = self.guarded(|| {
            shadow::map(Stepper::filled(simulation, size)?, Stepper::filled(original, size)?, &plan)
        })?;
        if let Some(instructions) = mapped {
            row.instruction_steps_max = instructions.iter().map(|it| it.steps).max();
            row.contention_delay = Some(contention::delay(&instructions));
        }
        Ok(row)
    }

    /// Turns whatever goes wrong in the algorithm into an error.
    fn guarded<T>(&self, measure: impl FnOnce() -> Result<T, Fault>) -> Result<T, Error> {
        let why = match catch_panic(measure) {
            Ok(Ok(measured)) => return Ok(measured),
            Ok(Err(Fault::Stuck(_))) => "a process waits for ever".into(),
            Ok(Err(Fault::StepBound(_) | Fault::Cycle(_) | Fault::Stopped)) => {
                "an operation or a recovery does not end".into()
            }
            Ok(Err(Fault::BadAccess(..))) => "it goes outside its memory".into(),
            Ok(Err(Fault::Panic { message, .. })) | Err(message) => format!("it panics: {message}"),
        };
        Err(Error::new(format!("`{}` cannot be measured, because {why}", self.entry.name())))
    }
}

/// An instance that has the plan's operations ahead of it.
fn prepared(entry: &Entry, plan: &Plan) -> Result<Instance, Error> {
    let mut instance = Instance::new(&entry.clone().ops(plan.ops_max()))?;
    match &plan.operations {
        Some(operations) => instance.set_operations(operations)?,
        None => instance.draw(None),
    }
    Ok(instance)
}
