//! Small numbers for values, so that the engines need not know the values' types.

use rustc_hash::{FxBuildHasher, FxHashMap};
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Mutex};

const RECENT: usize = 256;

/// Numbers values from 0 in the order in which they are first met.
pub(super) struct Interner<T> {
    numbers: FxHashMap<T, u32>,
    values: Vec<T>,
    /// By hash, the number that was given last. Most models have few values, and this is quicker.
    recent: [u32; RECENT],
    /// A copy of the values for other threads, if one is wanted.
    mirror: Option<Arc<Mutex<Vec<T>>>>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            numbers: FxHashMap::default(),
            values: Vec::new(),
            recent: [0; RECENT],
            mirror: None,
        }
    }
}

impl<T: Clone + Eq + Hash> Interner<T> {
    #[inline]
    pub fn number(&mut self, value: &T) -> u32 {
        let slot = FxBuildHasher.hash_one(value) as usize % RECENT;
        let recent = self.recent[slot];
        if self.values.get(recent as usize) == Some(value) {
            recent
        } else {
            self.look_up(value, slot)
        }
    }

    #[inline(never)]
    fn look_up(&mut self, value: &T, slot: usize) -> u32 {
        self.recent[slot] = self.numbers.get(value).copied().unwrap_or_else(|| self.add(value));
        self.recent[slot]
    }

    #[cold]
    fn add(&mut self, value: &T) -> u32 {
        let number = self.values.len() as u32;
        self.values.push(value.clone());
        if let Some(Ok(mut mirror)) = self.mirror.as_deref().map(Mutex::lock) {
            mirror.truncate(number as usize);
            mirror.push(value.clone());
        }
        self.numbers.insert(value.clone(), number);
        number
    }

    /// The values, now and to come, as other threads can read them.
    pub fn mirror(&mut self) -> Arc<Mutex<Vec<T>>> {
        self.mirror.get_or_insert_with(|| Arc::new(Mutex::new(self.values.clone()))).clone()
    }

    #[inline]
    pub fn value(&self, number: u32) -> &T {
        &self.values[number as usize]
    }
}
