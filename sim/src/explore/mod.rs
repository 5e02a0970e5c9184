//! The native exhaustive explorer.
