//! The hand-tuned persistent queues that the paper's transformations compete with.
//!
//! | queue | progress | detectable | survives |
//! |---|---|---|---|
//! | [`DurableQueue`] | lock-free | dequeues only | process and system crashes |
//! | [`LogQueue`] | lock-free | yes | process and system crashes |
//! | [`RomulusQueue`] | blocking | yes | system crashes |
//! | [`PbQueue`] | blocking | yes | system crashes |
//!
//! All four reuse their nodes. Each takes them from the pool in batches of `BATCH`, a parameter
//! that tests set to 1 or 2 so that short runs reach the code for a new batch.

pub(crate) mod claim_list;
mod durable_queue;
mod log_queue;
mod node_ring;
mod pb_comb;
pub(crate) mod pb_queue;
pub(crate) mod romulus;
mod romulus_queue;
mod status;

pub use claim_list::ListLocal;
pub use durable_queue::DurableQueue;
pub use log_queue::LogQueue;
pub use node_ring::Cursor;
pub use pb_queue::PbQueue;
pub use romulus_queue::RomulusQueue;
