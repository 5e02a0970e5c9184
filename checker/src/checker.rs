//! Judges whole histories.

use crate::engine::{Engine, Failure, Key, Keys, Split};
use crate::explain::Explainer;
use crate::projection::{Contradiction, Operation, Projection};
use crate::{EventOf, Inadmissible, Inconclusive, Limits, Model, Property, Reason};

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
    keys: Keys,
    engine: Engine<M>,
    /// For each event, the object that it belongs to; empty if there is only one.
    pub(crate) objects: Vec<u32>,
}

/// A verdict, with what an explanation starts from.
pub(crate) enum Finding {
    Pass,
    Inadmissible(Inadmissible),
    Contradiction(Contradiction),
    Failure(Failure),
}

const UNLIMITED: &str = "a search without limits ends within 2^32 states";

fn key<M: Model>(model: &M, objects: &[u32], events: &[EventOf<M>], operation: &Operation) -> Key {
    let object = objects.get(operation.call as usize).copied().unwrap_or_default();
    (object, model.key(operation.op(events)))
}

impl<M: Model> Checker<M> {
    /// A checker of `property` for histories of `model`.
    pub fn new(model: M, property: Property) -> Self {
        let (projection, keys, objects) = Default::default();
        Checker { engine: Engine::new(&model), model, property, projection, keys, objects }
    }

    /// The model that histories are held against.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// The property that histories must have.
    pub fn property(&self) -> Property {
        self.property
    }

    /// Judges a history, however long that takes.
    pub fn judge(&mut self, events: &[EventOf<M>]) -> Verdict {
        self.judge_within(events, Limits::default()).expect(UNLIMITED)
    }

    /// Judges a history, or gives up at a limit.
    pub fn judge_within(
        &mut self,
        events: &[EventOf<M>],
        limits: Limits,
    ) -> Result<Verdict, Inconclusive> {
        Ok(match self.find(events, limits)? {
            Finding::Pass => Verdict::Pass,
            Finding::Inadmissible(inadmissible) => Verdict::Inadmissible(inadmissible),
            Finding::Contradiction(_) | Finding::Failure(_) => Verdict::Violation,
        })
    }

    /// Says why a history is a violation; `None` if it is not one.
    pub fn explain(&mut self, events: &[EventOf<M>]) -> Option<Reason<M::Output>> {
        self.explain_within(events, Limits::default()).expect(UNLIMITED)
    }

    /// Like [`explain`](Self::explain), but gives up at a limit.
    pub fn explain_within(
        &mut self,
        events: &[EventOf<M>],
        limits: Limits,
    ) -> Result<Option<Reason<M::Output>>, Inconclusive> {
        let finding = self.find(events, limits)?;
        self.explain_finding(events, finding, limits)
    }

    pub(crate) fn find(
        &mut self,
        events: &[EventOf<M>],
        limits: Limits,
    ) -> Result<Finding, Inconclusive> {
        if let Err(inadmissible) = self.projection.project(events, self.property) {
            return Ok(Finding::Inadmissible(inadmissible));
        }
        let Checker { model, objects, projection, .. } = self;
        self.keys.split(&mut projection.operations, |it| key(model, objects, events, it));
        if let Some(contradiction) = projection.contradiction {
            return Ok(Finding::Contradiction(contradiction));
        }
        let split =
            Split { model, events, operations: &projection.operations, keys: &self.keys.ranges };
        Ok(split.find_failure(&mut self.engine, limits)?.map_or(Finding::Pass, Finding::Failure))
    }

    /// Explains what the last call of `find` found in `events`.
    pub(crate) fn explain_finding(
        &mut self,
        events: &[EventOf<M>],
        finding: Finding,
        limits: Limits,
    ) -> Result<Option<Reason<M::Output>>, Inconclusive> {
        let (operations, keys) = (&self.projection.operations, &self.keys.ranges);
        let split = Split { model: &self.model, events, operations, keys };
        let (withdrawn, key) =
            (&self.projection.withdrawn, &|it: &_| key(&self.model, &self.objects, events, it));
        let mut explainer = Explainer { split, withdrawn, key, engine: &mut self.engine, limits };
        match finding {
            Finding::Pass | Finding::Inadmissible(_) => Ok(None),
            Finding::Contradiction(found) => Ok(Some(explainer.contradiction(found))),
            Finding::Failure(failure) => explainer.failure(failure).map(Some),
        }
    }
}
