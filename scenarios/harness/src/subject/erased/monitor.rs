//! Judges histories for the native explorer, by numbering their sets of possible linearizations.

use super::tables::Tables;
use super::watched::Watched;
use crate::Workload;
use crashbed_checker::{Event as Checked, Linearizations, Process, Property};
use crashbed_engine::execution::{Event, catch_panic};
use crashbed_engine::explore::{Interner, Judge, Standing};
use crashbed_memory::Fate;
use std::rc::Rc;

/// About what one linearization of a few operations takes, with its allocations.
const LINEARIZATION_BYTES: usize = 256;

pub(super) struct Monitor<M: Workload> {
    tables: Rc<Tables<M>>,
    model: Watched<M>,
    property: Property,
    sets: Interner<Linearizations<Watched<M>>>,
    linearizations: usize,
}

impl<M: Workload> Monitor<M> {
    pub fn new(tables: Rc<Tables<M>>, property: Property) -> Self {
        Self {
            model: Watched::new(tables.filled.clone()),
            tables,
            property,
            sets: Interner::default(),
            linearizations: 0,
        }
    }

    fn standing(&mut self, set: Linearizations<Watched<M>>) -> Standing {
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
        // A recovery that cannot tell is no event, and fails only where it has to tell.
        if let Event::Recover(_, Fate::Unknown) = event {
            return (self.property != Property::Detectable).then_some(before);
        }
        let mut set = self.sets[before.number].clone();
        let observe = || match (event, self.tables.event(event)) {
            (Event::Close(process), _) => {
                set.close_late(Process(process.index() as u32));
                Ok(())
            }
            (Event::Late(..), Some(Checked::Ok { process, output })) => {
                set.observe_late(&self.model, process, output)
            }
            (_, checked) => checked.map_or(Ok(()), |it| set.observe(&self.model, &it)),
        };
        // A history that the model panics on, or that is not admissible, is a failure too.
        catch_panic(observe).ok()?.ok()?;
        (!set.is_doomed()).then(|| self.standing(set))
    }

    fn bytes(&self) -> usize {
        self.sets.bytes() + self.linearizations * LINEARIZATION_BYTES
    }
}
