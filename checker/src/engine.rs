//! Decides the operations of one key: by a monitor where there is one, and else by the search.

use crate::Model;
use crate::limits::{Budget, Inconclusive};
use crate::monitor::{Monitor, Tables};
use crate::operation::{Case, Clue, Decision};
use crate::search::Search;

pub(crate) type CaseOf<'a, M> = Case<'a, <M as Model>::Op, <M as Model>::Output>;

pub(crate) struct Engine<M: Model> {
    tables: Tables,
    pub search: Search<M>,
}

impl<M: Model> Engine<M> {
    pub fn new(model: &M) -> Self {
        Engine { tables: Tables::default(), search: Search::new(model) }
    }

    /// The monitor of `model`, unless there is an order of processes to keep, which it cannot see.
    pub fn monitor<'a>(&self, model: &'a M) -> Option<&'a dyn Monitor<M::Op, M::Output>> {
        model.monitor().filter(|_| self.search.order.is_empty())
    }

    pub fn decide(
        &mut self,
        model: &M,
        case: CaseOf<M>,
        budget: &mut Budget,
    ) -> Result<Decision, Inconclusive> {
        let Case { events, operations } = case;
        let cut =
            |spent| Inconclusive::at(spent, operations.first().map_or(0, |it| it.call as usize));
        budget.release();
        budget.spend(operations.len()).map_err(cut)?;
        if let Some(monitor) = self.monitor(model)
            && let Some(decision) = monitor.decide(case, &mut self.tables, budget).map_err(cut)?
        {
            return Ok(decision);
        }
        Ok(match self.search.run(model, events, operations, budget)? {
            true => Decision::Linearizable,
            false => Decision::Stuck(Clue { reached: self.search.reached(), impossible: None }),
        })
    }
}
