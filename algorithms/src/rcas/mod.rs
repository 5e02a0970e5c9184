//! Recoverable CAS.
