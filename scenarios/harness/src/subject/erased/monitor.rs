//! Judges histories for the native explorer, by numbering their sets of possible linearizations.

use super::tables::Tables;
use crate::Workload;
use crashbed_checker::{Linearizations, Property};
use crashbed_engine::execution::{Event, catch_panic};
use crashbed_engine::explore::{Interner, Judge, Standing};
use std::rc::Rc;

/// About what one linearization of a few operations takes, with its allocations.
const LINEARIZATION_BYTES: usize = 256;

pub(super) struct Monitor<M: Workload> {
    tables: Rc<Tables<M>>,
    model: M,
    property: Property,
    sets: Interner<Linearizations<M>>,
    linearizations: usize,
}

impl<M: Workload> Monitor<M> {
    pub fn new(tables: Rc<Tables<M>>, property: Property) -> Self {
        Self { tables, model: M::default(), property, sets: Interner::default(), linearizations: 0 }
    }

    fn standing(&mut self, set: Linearizations<M>) -> Standing {
        let (holds, size, known) = (set.holds(), set.count(), self.sets.count());
        let number = self.sets.intern(set);
        self.linearizations += if number == known { size + 1 } else { 0 };
        Standing { number, holds }
    }
}

impl<M: Workload> Judge for Monitor<M> {
    fn start(&mut self) -> Standing {
        self.standing(Linearizations::new(&self.model, self.property))
    }

    fn observe(&mut self, before: Standing, event: Event) -> Option<Standing> {
        let Some(event) = self.tables.event(event) else {
            // A recovery that cannot tell is no event, and fails only where it has to tell.
            return (self.property != Property::Detectable).then_some(before);
        };
        let mut set = self.sets[before.number].clone();
        // A history that the model panics on, or that is not admissible, is a failure too.
        catch_panic(|| set.observe(&self.model, &event)).ok()?.ok()?;
        (!set.is_doomed()).then(|| self.standing(set))
    }

    fn bytes(&self) -> usize {
        self.sets.bytes() + self.linearizations * LINEARIZATION_BYTES
    }
}
