//! The worst run so far, and that run as a scenario.

use super::stepper::{Move, Stepper, append};
use crate::trace::{Directive, Way};
use crate::{Entry, Error, Scenario};
use crashbed_engine::execution::OpId;

/// The highest delay that has been offered, with the run that gave it.
#[derive(Default)]
pub(super) struct Worst {
    pub delay: f64,
    moves: Vec<Move>,
    operations: Vec<Vec<OpId>>,
}

impl Worst {
    /// Keeps the stepper's run if it is worse, or as bad and shorter.
    pub fn offer(&mut self, delay: f64, stepper: &Stepper) {
        let is_shorter = self.moves.is_empty() || stepper.moves.len() < self.moves.len();
        if delay > self.delay || delay == self.delay && is_shorter {
            *self = Self { delay, moves: stepper.moves.clone(), operations: stepper.invoked() };
        }
    }

    /// `None` if a scenario cannot hold so many operations. The run must be one of `stepper`'s.
    pub fn scenario(&self, entry: &Entry, stepper: &Stepper, measure: &str) -> Option<Scenario> {
        let mut moves = Vec::new();
        self.moves.iter().for_each(|&next| append(&mut moves, next));
        let mut entry = entry.clone().with_operations(stepper.write_out(&self.operations));
        // A bound that suits the entry's own small workload would cut the schedule off.
        if let Some(own) = entry.settings.steps_max.take() {
            entry.settings.steps_max = Some(own.max(entry.settings.step_bound()));
        }
        entry.settings.validate().ok()?;
        let delay = (self.delay * 100.0).round() / 100.0;
        let headline = format!("The worst {measure} delay found: {delay}.");
        Some(Scenario::of_failure(&entry, &headline, moves.into_iter().map(directive).collect()))
    }
}

const RETURN: &str = "return";

fn directive(made: Move) -> Directive {
    match made {
        Move::Step(process) => Directive::Step { process, label: None },
        Move::Finish(process) => Directive::Until { process, label: RETURN.into() },
        Move::Random(process, number) => Directive::Pick(process, Way::Random(number)),
        Move::Crash(process) => process.map_or(Directive::CrashAll, Directive::Crash),
    }
}

/// The schedule of a scenario of so many processes, which must be written as the worst runs are.
pub(super) fn moves(scenario: &Scenario, processes: usize) -> Result<Vec<Move>, Error> {
    if scenario.fields.seed.is_some() || !scenario.fields.crashes.is_empty() {
        return Err(Error::new("a `seed` or `crashes` cannot be measured, but only a `schedule`"));
    }
    let read = |(index, entry): (usize, &Directive)| {
        let made = match *entry {
            _ if entry.process().is_some_and(|process| process.index() >= processes) => None,
            Directive::Step { process, label: None } => Some(Move::Step(process)),
            Directive::Until { process, ref label } if label == RETURN => {
                Some(Move::Finish(process))
            }
            Directive::Pick(process, Way::Random(number)) => Some(Move::Random(process, number)),
            Directive::Crash(process) => Some(Move::Crash(Some(process))),
            Directive::CrashAll => Some(Move::Crash(None)),
            _ => None,
        };
        made.ok_or_else(|| {
            Error::new(format!("`{entry}` cannot be measured")).at(format!("schedule[{index}]"))
        })
    };
    scenario.fields.schedule.iter().enumerate().map(read).collect()
}

/// A stepper picks its own random numbers, so moves with others are not the run that it has made.
pub(super) fn check_random(moves: &[Move], stepper: &Stepper) -> Result<(), Error> {
    let is_random = |made: &&Move| matches!(made, Move::Random(..));
    match moves.iter().filter(is_random).eq(stepper.moves.iter().filter(is_random)) {
        true => Ok(()),
        false => Err(Error::new("the schedule's random numbers are not those of a measurement")),
    }
}
