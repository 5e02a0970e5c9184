//! The models that only history files use.

mod lenient;
mod multi_register;
mod whole_set;

pub(super) use lenient::Lenient;
pub(super) use multi_register::{MultiRegister, Reads, Step};
pub(super) use whole_set::{Members, Seen, WholeSet};
