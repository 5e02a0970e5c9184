//! Faults of the normalized simulator.
