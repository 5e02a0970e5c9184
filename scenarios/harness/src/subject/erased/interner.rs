//! Small numbers for values, so that the engines need not know the values' types.

use rustc_hash::FxHashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

/// Numbers values from 0 in the order in which they are first met.
pub(super) struct Interner<T> {
    numbers: FxHashMap<T, u32>,
    values: Vec<T>,
    /// A copy of the values for other threads, if one is wanted.
    mirror: Option<Arc<Mutex<Vec<T>>>>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { numbers: FxHashMap::default(), values: Vec::new(), mirror: None }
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
