//! What a pass rests on, and what it does not show.

use crate::run::Places;
use crate::subject::{Ranges, bits_of};
use crate::{Entry, Error, Settings, nearest_hint};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::CrashKinds;
use crashbed_memory::Instruction;
use crashbed_reports::RunResult;

/// Adds to the pass of a search the ranges that were drawn, and its caveats.
pub(super) fn qualify(result: &mut RunResult, entry: &Entry, ranges: Ranges) {
    let settings = &entry.settings;
    let is_powered = settings.crashes == 0 || settings.crash_kinds == CrashKinds::Process;
    result.caveats.extend(on_ppm(settings).or_else(|| {
        is_powered.then(|| "flushes were not tested: no run crashes the whole system".into())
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

/// The caveat of any pass on that machine.
pub(super) fn on_ppm(settings: &Settings) -> Option<String> {
    (settings.machine == MachineKind::Ppm)
        .then(|| "flushes were not tested: on ppm every write is durable at once".into())
}

/// Refuses a pass that seems to be without a flush or fence, although none was left out there.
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
