//! The values that something has had.

/// Something that has had more values than this may have any.
const VALUES_MAX: usize = 8;

/// A few values, or else any value at all.
#[derive(Clone, Default)]
pub(super) struct Values {
    few: Vec<u128>,
    is_any: bool,
}

impl Values {
    pub fn is_any(&self) -> bool {
        self.is_any
    }

    /// The values, of which none is listed if there may be any.
    pub fn listed(&self) -> &[u128] {
        &self.few
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.is_any || !other.is_any && other.few.iter().all(|value| self.few.contains(value))
    }

    /// Adds a value, or with `None` all values, and says whether that was new.
    pub fn add(&mut self, value: Option<u128>) -> bool {
        let is_new = !self.is_any && value.is_none_or(|it| !self.few.contains(&it));
        match value.filter(|_| self.few.len() < VALUES_MAX) {
            Some(value) if is_new => self.few.push(value),
            None if is_new => *self = Self { few: Vec::new(), is_any: true },
            _ => {}
        }
        is_new
    }
}
