//! The algorithms that can be named as targets.

mod adapters;
#[cfg(feature = "builtin")]
mod builtin;
#[cfg(feature = "compiled")]
mod compiled;

pub use adapters::{QueueSubject, SetSubject, StackSubject};
#[cfg(feature = "compiled")]
pub use compiled::compiled;

use crashbed_harness::{Entry, Error};
use std::ops::Deref;

/// A list of algorithms with distinct names.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    entries: Vec<Entry>,
}

impl Catalog {
    /// A catalog with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// The algorithms that ship with crashbed: the correct ones, then the faulty variants.
    #[cfg(feature = "builtin")]
    pub fn builtin() -> Self {
        Self { entries: builtin::entries() }
    }

    /// Adds an entry, in place of any with the same name.
    #[must_use]
    pub fn with(mut self, entry: Entry) -> Self {
        self.entries.retain(|other| other.name() != entry.name());
        self.entries.push(entry);
        self
    }

    /// Every entry.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry with this name. The error suggests the nearest one.
    pub fn find(&self, name: &str) -> Result<Entry, Error> {
        Entry::find(&self.entries, name)
    }
}

impl Deref for Catalog {
    type Target = [Entry];

    fn deref(&self) -> &[Entry] {
        &self.entries
    }
}
