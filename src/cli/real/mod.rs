//! What `bench` and `torture` share.

pub(super) mod clock;
pub(super) mod scratch;
pub(super) mod shipped;
pub(super) mod swept;
pub(super) mod target;
