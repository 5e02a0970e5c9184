//! Which flushes and fences an algorithm needs.
