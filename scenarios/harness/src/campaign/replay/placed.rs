//! Wraps a chooser, and adds the scenario's `crashes` to its choices.

use crate::file::{PlacedCrash, StepName};
use crate::trace::{label, label_matches};
use crate::{Error, nearest_hint};
use crashbed_engine::execution::{Choice, Chooser, Execution, Phase};
use crashbed_engine::machine::{Dirty, Machine};
use crashbed_memory::{Address, ProcessId};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// Stands in `keep` for every line.
const EVERY_LINE: &str = "*";

pub(super) struct Placed<'a> {
    others: &'a mut dyn Chooser,
    crashes: &'a [PlacedCrash],
    /// For each crash, how many steps have fitted its name; `None` once it has happened.
    seen: Vec<Option<usize>>,
    /// The crashes whose step has been reached. Each happens as soon as it is possible.
    due: Vec<usize>,
    /// The placed crash that has just been chosen.
    crashing: Option<usize>,
    /// What the placed crashes keep of the units that have not been asked about.
    kept: FxHashMap<Address, u32>,
    labels: BTreeSet<(usize, String)>,
    unknown_line: Option<Error>,
    /// The process that the default schedule continues with. A crash does not change it.
    current: ProcessId,
}

impl<'a> Placed<'a> {
    pub fn new(others: &'a mut dyn Chooser, crashes: &'a [PlacedCrash]) -> Self {
        Self {
            others,
            crashes,
            seen: vec![Some(0); crashes.len()],
            due: Vec::new(),
            crashing: None,
            kept: FxHashMap::default(),
            labels: BTreeSet::new(),
            unknown_line: None,
            current: ProcessId::new(0),
        }
    }

    /// Fails if a crash never happened, since the run has then not tested what the scenario
    /// describes.
    pub fn check_all_happened(self) -> Result<(), Error> {
        if let Some(error) = self.unknown_line {
            return Err(error);
        }
        let missed = self.seen.iter().enumerate().find_map(|(index, seen)| Some((index, (*seen)?)));
        let Some((index, seen)) = missed else { return Ok(()) };
        let crash = &self.crashes[index];
        let process = ProcessId::new(crash.process);
        let why = match crash.before.as_ref().or(crash.after.as_ref()) {
            _ if self.due.contains(&index) => {
                format!("{process} could not crash by itself at that point")
            }
            Some(StepName::Label(wanted)) if seen == 0 => {
                let own = self.labels.iter().filter(|(owner, _)| *owner == crash.process);
                format!(
                    "{process} never does `{wanted}`{}",
                    nearest_hint(wanted, own.map(|(_, label)| label.as_str()))
                )
            }
            Some(StepName::Label(wanted)) => {
                format!("{process} does `{wanted}` only {seen} time(s)")
            }
            _ => format!("{process} takes only {seen} steps"),
        };
        Err(Error::new(why).at(format!("crashes[{index}]")))
    }

    fn crash(&mut self, execution: &Execution) -> Option<Choice> {
        let choice = |index: usize| match self.crashes[index] {
            PlacedCrash { system: true, .. } => Choice::CrashAll,
            PlacedCrash { process, kill: true, .. } => Choice::Kill(ProcessId::new(process)),
            PlacedCrash { process, .. } => Choice::Crash(ProcessId::new(process)),
        };
        let place = self.due.iter().position(|&index| execution.world().allows(choice(index)))?;
        let index = self.due.remove(place);
        (self.seen[index], self.crashing) = (None, Some(index));
        Some(choice(index))
    }

    /// Counts a process's next step for the crashes placed before it, or for those placed after.
    fn count(
        &mut self,
        process: ProcessId,
        label: &str,
        name: fn(&PlacedCrash) -> &Option<StepName>,
    ) {
        for (index, crash) in
            self.crashes.iter().enumerate().filter(|(_, crash)| crash.process == process.index())
        {
            let wanted = match name(crash) {
                Some(StepName::Number(number)) => *number,
                Some(StepName::Label(wanted)) if label_matches(wanted, label) => {
                    crash.nth.unwrap_or(1)
                }
                _ => continue,
            };
            if let Some(seen) = &mut self.seen[index] {
                *seen += 1;
                self.due.extend((*seen == wanted).then_some(index));
            }
        }
    }
}

impl Chooser for Placed<'_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.crashing = None;
        if self.seen.iter().all(Option::is_none) {
            return self.others.choose(execution);
        }
        if let Some(crash) = self.crash(execution) {
            return Some(crash);
        }
        let world = execution.world();
        let choice =
            self.others.choose(execution).or_else(|| world.default_choice(self.current).ok())?;
        if let Some(process) = choice.stepper() {
            let label = label(execution, process);
            if world.control.phase == Phase::Running {
                self.current = process;
            }
            self.count(process, &label, |crash| &crash.before);
            if let Some(crash) = self.crash(execution) {
                return Some(crash);
            }
            self.count(process, &label, |crash| &crash.after);
            self.labels.insert((process.index(), label));
        }
        Some(choice)
    }

    fn foresee(&mut self, machine: &Machine, host: Option<ProcessId>) {
        let Some(index) = self.crashing else { return self.others.foresee(machine, host) };
        let (keep, dirty) = (&self.crashes[index].keep, machine.dirty(host));
        let names: Vec<String> = dirty.iter().map(|unit| machine.unit_name(unit.address)).collect();
        if let Some(unknown) = keep.iter().find(|line| *line != EVERY_LINE && !names.contains(line))
        {
            let hint = nearest_hint(unknown, names.iter().map(String::as_str));
            let error =
                Error::new(format!("`{unknown}` has no unflushed write at that crash{hint}"));
            self.unknown_line.get_or_insert(error.at(format!("crashes[{index}].keep")));
        }
        for (unit, name) in dirty.into_iter().zip(names) {
            let is_kept = keep.iter().any(|line| line == EVERY_LINE || *line == name);
            self.kept.insert(unit.address, if is_kept { unit.writes } else { 0 });
        }
    }

    fn keep(&mut self, machine: &Machine, unit: Dirty) -> u32 {
        let placed = self.kept.remove(&unit.address).map(|writes| writes.min(unit.writes));
        placed.unwrap_or_else(|| self.others.keep(machine, unit))
    }
}
