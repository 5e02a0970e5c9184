//! Small numbers for values, so that the engines need not know the values' types.

use rustc_hash::FxHashMap;
use std::hash::Hash;

/// Numbers values from 0 in the order in which they are first met.
pub(super) struct Interner<T> {
    numbers: FxHashMap<T, u32>,
    values: Vec<T>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { numbers: FxHashMap::default(), values: Vec::new() }
    }
}

impl<T: Clone + Eq + Hash> Interner<T> {
    #[inline]
    pub fn number(&mut self, value: &T) -> u32 {
        match self.numbers.get(value) {
            Some(&number) => number,
            None => self.add(value),
        }
    }

    #[cold]
    fn add(&mut self, value: &T) -> u32 {
        let number = self.values.len() as u32;
        self.values.push(value.clone());
        self.numbers.insert(value.clone(), number);
        number
    }

    #[inline]
    pub fn value(&self, number: u32) -> &T {
        &self.values[number as usize]
    }
}
