//! The fixed cells of a pool: the callers' records, and then the structure's own.

use super::call::Caller;
use crate::Structure;
use crashbed_memory::{Array, Cell, Layout};

/// Where everything in a pool is.
pub(super) struct Cells<S> {
    pub callers: Array<Caller>,
    /// How many elements have been removed, and not replaced, since the heap ran out.
    pub vacancies: Cell<u64>,
    pub structure: S,
}

impl<S: Structure> Cells<S> {
    pub fn layout(layout: &mut Layout) -> Self {
        let callers = layout.per_process("caller");
        Self { callers, vacancies: layout.cell("vacancies"), structure: S::layout(layout) }
    }
}
