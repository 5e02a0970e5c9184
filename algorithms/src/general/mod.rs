//! The general simulators.
