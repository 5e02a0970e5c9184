//! Exhaustive exploration on loom.
