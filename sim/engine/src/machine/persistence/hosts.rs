//! The `cxl` machine, after CXLMC: each process is a host, and a line is dirty in at most one host's
//! cache. Another host's access writes it back first, so what a survivor has seen is never lost.

use super::{Dirty, Persistence};
use crate::machine::Machine;
use crate::machine::store::Store;
use crashbed_memory::{Address, ProcessId};

impl Persistence {
    /// Brings a line to a host's cache.
    #[inline(never)]
    pub fn fetch(&mut self, store: &mut Store, host: ProcessId, address: Address) {
        if store.line(address).is_some_and(|line| line.is_clean() || line.host != host) {
            let line = store.touch(address);
            (line.floor, line.host) = (line.written, host);
        }
    }
}

impl Machine {
    /// Whether a process's crash loses its cache.
    #[inline]
    pub fn has_hosts(&self) -> bool {
        self.persistence.hosts != 0
    }

    /// The host in whose cache the line at `address` is dirty, if any.
    pub fn dirty_host(&self, address: Address) -> Option<ProcessId> {
        let line = self.store.line(address)?;
        (self.has_hosts() && self.persistence.is_at_risk(line)).then_some(line.host)
    }

    /// Takes a host's store buffer and cache away. The others' buffers may drain to its lines at any
    /// time, so `kept` must [decide](Self::keep) all that were [at risk](Self::at_risk).
    pub fn crash_host(&mut self, host: ProcessId, kept: &[Dirty]) {
        self.ordering.discard(host);
        self.persistence.forget_flushes(host);
        self.changed |= self.keep(kept);
    }
}
