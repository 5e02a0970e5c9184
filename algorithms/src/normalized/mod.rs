//! The normalized simulator.
