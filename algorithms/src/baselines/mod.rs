//! The queues that the paper competes with.
