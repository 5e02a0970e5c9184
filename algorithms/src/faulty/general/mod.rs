//! Faulty capsules, and writable CAS as the paper prints it.

mod placement;
mod torn_frame;
mod writable;

pub use placement::{IgnoresSharedReads, TwoCases, WriteAfterRead};
pub use torn_frame::TornFrame;
pub use writable::{AsPrinted, HelperNumber, WrongMark};
