//! What a pass rests on, and what it does not show.

use crate::run::Places;
use crate::subject::{Ranges, bits_of};
use crate::{Entry, Error, Settings, nearest_hint};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_memory::Instruction;
use crashbed_reports::{RunResult, Scope};

/// The part of a search's scope that the entry decides. Each search adds the bounds of its own.
pub(super) fn scope(entry: &Entry) -> Scope {
    let (settings, mut scope) = (&entry.settings, Scope::default());
    scope.crash_kinds = settings.crash_kinds.name().into();
    scope.fixed_operations = entry.operations.is_some();
    (scope.compiled, scope.prefill) = (settings.is_compiled(), settings.prefilled.unwrap_or(0));
    scope.machine_options = settings.machine_options.iter().map(|it| it.name().into()).collect();
    scope.program = settings.is_program();
    scope.early_timeouts_max = settings.launch.as_ref().map(|it| it.early_timeouts);
    (scope.omitted, scope.added) = (settings.omit.len(), settings.plan.len());
    (scope.lock_free, scope.leaks) = (settings.progress == Liveness::LockFree, settings.leaks);
    if scope.lock_free {
        // One process must be left to go on.
        scope.suspensions_max = settings.processes.saturating_sub(1);
    }
    scope
}

/// Whether some crash can lose a write that was not flushed, on a machine other than `ppm`.
fn loses_writes(settings: &Settings) -> bool {
    settings.crashes > 0
        && match settings.crash_kinds {
            CrashKinds::Kill => false,
            CrashKinds::Process => settings.machine == MachineKind::Cxl,
            _ => true,
        }
}

/// Adds to the pass of a search the ranges that were drawn, and its caveats.
pub(super) fn qualify(result: &mut RunResult, entry: &Entry, ranges: Ranges) {
    let settings = &entry.settings;
    if settings.is_program() {
        let stores = if settings.machine.has_store_buffers() { "x86's order" } else { "one order" };
        return result.caveats.push(format!(
            "the machine code ran in {stores}: weak orderings and data races were not tested"
        ));
    }
    result.caveats.extend(on_ppm(settings).or_else(|| {
        let untested = "flushes were not tested: no run crashes the whole system";
        (!loses_writes(settings)).then(|| untested.into())
    }));
    if entry.operations.is_some() {
        return;
    }
    result.keys = Some(ranges.keys).filter(|&keys| keys > 0);
    // The ranges come from some of the runs, and any run may have a value in every operation.
    let values = ranges.values.max((settings.processes * settings.ops) as u64);
    result.value_bits = match settings.value_bits {
        _ if ranges == Ranges::default() => None,
        Some(bits) => Some(bits),
        None if settings.is_compiled() => Some(u64::BITS),
        None => Some(bits_of(if ranges.values > 0 { values } else { ranges.keys })),
    };
    if settings.keys.is_some() && result.keys.is_none() {
        result
            .caveats
            .push("the number of keys had no effect: the workload does not ask for it".into());
    }
    if settings.value_bits.is_some() && result.value_bits.is_none() {
        result.caveats.push(
            "the value bits may have had no effect: the workload draws no value or key".into(),
        );
    }
}

/// The caveat that every pass on `ppm` has.
pub(super) fn on_ppm(settings: &Settings) -> Option<String> {
    (settings.machine == MachineKind::Ppm && !settings.is_program())
        .then(|| "flushes were not tested: on ppm every write is durable at once".into())
}

/// Refuses a pass if some flush or fence that was to be omitted never ran. Otherwise a mistyped
/// place would suggest that the flush is needless.
pub(super) fn check_omitted(entry: &Entry, reached: &Places) -> Result<(), Error> {
    let omitted = entry.settings.omit.iter().filter(|_| entry.settings.runs_own_flushes());
    let unreached = { omitted }.find(|omission| !reached.contains(omission));
    unreached.map_or(Ok(()), |it| {
        Err(Error::new(nothing_omitted(it, reached)).at("omit").at(entry.target()))
    })
}

/// Says that an omission left nothing out.
pub(super) fn nothing_omitted((place, wanted): &(String, Instruction), reached: &Places) -> String {
    let alike = reached.iter().filter(|(_, instruction)| instruction == wanted);
    let hint = nearest_hint(place, alike.map(|(place, _)| place.as_str()));
    format!("no {} ran at `{place}`, so none was left out there{hint}", wanted.name())
}
