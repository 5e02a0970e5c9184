//! The memory interface, simulated machines and schedulers of crashbed.
