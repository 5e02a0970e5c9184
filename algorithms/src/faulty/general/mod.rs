//! Faults of capsules, the general simulators and writable CAS.
