//! Faults of recoverable CAS.
