//! Numbered values, of which a clone copies only those that have changed since the snapshot.

use rustc_hash::FxHashMap;
use std::sync::Arc;

/// Values by their numbers. No number is used twice.
#[derive(Clone)]
pub(super) struct Slab<T> {
    frozen: Arc<FxHashMap<u32, Arc<T>>>,
    /// `None` hides a frozen value.
    changed: FxHashMap<u32, Option<Box<T>>>,
    next: u32,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { frozen: Arc::default(), changed: FxHashMap::default(), next: 0 }
    }
}

impl<T: Clone> Slab<T> {
    pub fn add(&mut self, value: T) -> u32 {
        self.changed.insert(self.next, Some(Box::new(value)));
        self.next += 1;
        self.next - 1
    }

    pub fn get(&self, id: u32) -> Option<&T> {
        match self.changed.get(&id) {
            Some(value) => value.as_deref(),
            None => self.frozen.get(&id).map(|it| &**it),
        }
    }

    pub fn get_mut(&mut self, id: u32) -> &mut T {
        let thawed = || self.frozen.get(&id).map(|it| Box::new(T::clone(it)));
        self.changed.entry(id).or_insert_with(thawed).as_mut().expect("the value exists")
    }

    pub fn remove(&mut self, id: u32) {
        match self.frozen.contains_key(&id) {
            true => self.changed.insert(id, None),
            false => self.changed.remove(&id),
        };
    }

    /// The values that are not the snapshot's, in an order that must not matter.
    pub fn changed(&self) -> impl Iterator<Item = (u32, &T)> {
        self.changed.iter().filter_map(|(id, value)| Some((*id, value.as_deref()?)))
    }

    pub fn changed_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.changed.values_mut().filter_map(|it| it.as_deref_mut())
    }

    /// Every value, in an order that must not matter.
    pub fn all(&self) -> impl Iterator<Item = (u32, &T)> {
        let kept = self.frozen.iter().filter(|it| !self.changed.contains_key(it.0));
        kept.map(|it| (*it.0, &**it.1)).chain(self.changed())
    }

    /// Replaces each value that is not the snapshot's, given the snapshot's too.
    pub fn amend(&mut self, amend: impl Fn(Option<&T>, Option<T>) -> Option<T>) {
        for (id, value) in &mut self.changed {
            let before = self.frozen.get(id).map(|it| &**it);
            *value = amend(before, value.take().map(|it| *it)).map(Box::new);
        }
    }

    pub fn freeze(&mut self) {
        for (id, value) in std::mem::take(&mut self.changed) {
            let frozen = Arc::make_mut(&mut self.frozen);
            match value {
                Some(value) => frozen.insert(id, value.into()),
                None => frozen.remove(&id),
            };
        }
    }

    pub fn bytes(&self) -> usize {
        (self.frozen.len() + self.changed.len()) * size_of::<T>()
    }
}
