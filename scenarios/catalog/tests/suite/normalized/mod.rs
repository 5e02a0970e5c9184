//! The recoverable CASes, and the Persistent Normalized Simulator.

mod campaigns;
mod lists;
mod rcas;
