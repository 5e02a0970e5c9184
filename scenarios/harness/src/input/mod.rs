//! Errors, names and JSON, as users give them.

mod error;
pub(crate) mod json;
mod named;

pub use error::Error;
pub use named::{Named, nearest_hint};
