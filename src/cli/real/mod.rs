//! What `bench` and `torture` share.

pub(super) mod scratch;
pub(super) mod shipped;
