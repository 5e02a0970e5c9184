//! Exhaustive exploration of a catalog entry.
