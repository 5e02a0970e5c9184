//! Writable CAS.
