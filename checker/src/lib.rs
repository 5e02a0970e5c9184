//! A linearizability checker that also judges histories with crashes.
