//! Capsules, the general simulators, and what runs through them.

mod campaigns;
mod capsules;
mod code;
mod oracle;
mod plain;
mod reuse;
mod theorem;
