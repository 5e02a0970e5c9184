//! Judges whole histories.

use crate::projection::{NEVER, Operation, Projection, Time};
use crate::{Event, EventOf, Inadmissible, Model, Property, Reason, search};

/// What a history amounts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub enum Verdict {
    /// The history has the property.
    Pass,
    /// It does not; [`Checker::explain`] says why.
    Violation,
    /// It is not a history that any run could give.
    Inadmissible(Inadmissible),
}

/// Judges histories of one model under one property. Keep it for the next history: it reuses its
/// memory.
pub struct Checker<M: Model> {
    model: M,
    property: Property,
    projection: Projection,
}

impl<M: Model> Checker<M> {
    /// A checker of `property` for histories of `model`.
    pub fn new(model: M, property: Property) -> Self {
        Checker { model, property, projection: Projection::default() }
    }

    /// The model that histories are held against.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// The property that histories must have.
    pub fn property(&self) -> Property {
        self.property
    }

    /// Judges a history.
    pub fn judge(&mut self, events: &[EventOf<M>]) -> Verdict {
        if let Err(inadmissible) = self.projection.project(events, self.property) {
            return Verdict::Inadmissible(inadmissible);
        }
        let passes = self.projection.contradiction.is_none()
            && search::linearizable(&self.model, events, &self.projection.operations, |_, _| {});
        if passes { Verdict::Pass } else { Verdict::Violation }
    }

    /// Says why a history is a violation; `None` if it is not one.
    pub fn explain(&mut self, events: &[EventOf<M>]) -> Option<Reason<M::Output>> {
        if self.judge(events) != Verdict::Violation {
            return None;
        }
        if let Some(found) = self.projection.contradiction {
            let allowed = events[found.earlier as usize].output().cloned();
            return self.reason(events, found.call, found.recover, allowed.into_iter().collect());
        }
        let mut answered = self.projection.operations.clone();
        answered.retain(|it| it.answered);
        answered.sort_by_key(|it| it.end);
        let culprit = answered[answered.partition_point(|it| {
            search::linearizable(&self.model, events, &self.prefix(it.end), |_, _| {})
        })];
        let mut operations = self.prefix(culprit.end);
        let mut allowed = Vec::new();
        let mut candidates = Vec::new();
        search::linearizable(&self.model, events, &operations, |it, output| {
            if it.call == culprit.call && !candidates.contains(output) {
                candidates.push(output.clone());
            }
        });
        operations.retain(|it| it.call < culprit.end);
        let mut edited = events.to_vec();
        for output in candidates {
            let process = events[culprit.call as usize].process()?;
            edited[culprit.end as usize] = Event::Ok { process, output: output.clone() };
            if search::linearizable(&self.model, &edited, &operations, |_, _| {}) {
                allowed.push(output);
            }
        }
        self.reason(events, culprit.call, culprit.end, allowed)
    }

    fn prefix(&self, last: Time) -> Vec<Operation> {
        let called = self.projection.operations.iter().filter(|it| it.call < last);
        let open = |it: &Operation| Operation { end: NEVER, answered: false, ..*it };
        called.map(|it| if it.end > last { open(it) } else { *it }).collect()
    }

    fn reason(
        &self,
        events: &[EventOf<M>],
        call: Time,
        end: Time,
        allowed: Vec<M::Output>,
    ) -> Option<Reason<M::Output>> {
        let (invocation, event) = (call as usize, end as usize);
        let Event::Invoke { process, op, .. } = &events[invocation] else { return None };
        let observed = events[event].output()?.clone();
        let texts: Vec<_> = allowed.iter().map(|it| self.model.describe_allowed(it)).collect();
        let sentence = format!(
            "{} by process {process} returned {}, but only {} was possible.",
            self.model.describe_op(op),
            self.model.describe_output(&observed),
            if texts.is_empty() { "no effect".to_owned() } else { texts.join(" or ") }
        );
        Some(Reason { event, invocation, observed, allowed, related: Vec::new(), sentence })
    }
}
