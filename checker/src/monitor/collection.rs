//! Judges a queue or a stack by the cheapest means that can tell.

use super::interface::{Monitor, Results, Tables};
use super::lifetimes::AddOrTake;
use super::moves::{self, Act, Moves};
use super::{balance, queue_search, stack_search, suspects};
use crate::answer::Answer;
use crate::limits::{Budget, Spent};
use crate::operation::{Case, Decision, Operation, Time};

/// Which value a take gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Discipline {
    OldestFirst,
    NewestFirst,
}

impl Discipline {
    /// The near-linear verdict, which needs distinct values.
    fn sweep<Op: AddOrTake>(
        self,
        case: Case<Op, Answer>,
        tables: &mut Tables,
        budget: &mut Budget,
    ) -> Result<Option<bool>, Spent> {
        match (tables.lifetimes.collect(case.events, case.operations), self) {
            (Some(true), Discipline::OldestFirst) => Ok(tables.queue.run(&tables.lifetimes)),
            (Some(true), Discipline::NewestFirst) => tables.stack.run(&tables.lifetimes, budget),
            (other, _) => Ok(other),
        }
    }

    /// The verdict without any sweep.
    pub fn search<Op: AddOrTake>(
        self,
        case: Case<Op, Answer>,
        budget: &mut Budget,
    ) -> Result<Decision, Spent> {
        let acts = moves::acts(case);
        match balance::impossible(&acts) {
            Some(answer) => Ok(Decision::impossible(answer)),
            None => self.search_acts(&acts, budget),
        }
    }

    fn search_acts(
        self,
        acts: &[(Operation, Act)],
        budget: &mut Budget,
    ) -> Result<Decision, Spent> {
        let moves = Moves::new(acts);
        budget.spend(4 * acts.len())?;
        Ok(Decision::of(match self {
            Discipline::OldestFirst => queue_search::run(&moves, budget)?,
            Discipline::NewestFirst => stack_search::run(&moves, budget)?,
        }))
    }
}

impl<Op: AddOrTake> Monitor<Op, Answer> for Discipline {
    fn decide(
        &self,
        case: Case<Op, Answer>,
        tables: &mut Tables,
        budget: &mut Budget,
    ) -> Result<Option<Decision>, Spent> {
        let mut swept = self.sweep(case, tables, budget)?;
        if swept.is_none() {
            // What is left of a correct history without some of its values is correct.
            let operations = &moves::without_repeats(&moves::acts(case));
            if operations.len() < case.operations.len() {
                swept = self.sweep(Case { operations, ..case }, tables, budget)?.filter(|&it| !it);
            }
        }
        Ok(Some(match swept {
            Some(true) => Decision::Linearizable,
            Some(false) => balance::impossible(&moves::acts(case))
                .map_or(Decision::of(false), Decision::impossible),
            None => self.search(case, budget)?,
        }))
    }

    fn results(
        &self,
        case: Case<Op, Answer>,
        culprit: Operation,
        _: &mut Budget,
    ) -> Option<Results<Answer>> {
        let oldest_first = *self == Discipline::OldestFirst;
        let outputs = suspects::results(case.events, case.operations, culprit, oldest_first);
        Some(Results { outputs, complete: true })
    }

    fn related(&self, case: Case<Op, Answer>, culprit: Operation, allowed: &[Answer]) -> Vec<Time> {
        suspects::touching(case.events, case.operations, culprit.end, allowed)
    }

    fn overtaker(&self, case: Case<Op, Answer>, culprit: Operation) -> Option<[Time; 2]> {
        let lay_behind: fn(&Operation, &Operation, &Operation) -> bool = match self {
            Discipline::OldestFirst => |ours, add, _| ours.end < add.call,
            Discipline::NewestFirst => {
                |ours, add, take| add.end < ours.call && ours.end < take.call
            }
        };
        suspects::overtaking(case.events, case.operations, culprit, lay_behind)
    }
}
