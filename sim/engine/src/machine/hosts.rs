//! The `cxl` machine, after CXLMC: each process is a host, and a line is dirty in at most one host's
//! cache. Another host's access writes it back first, so what a survivor has seen is never lost.

use super::{Dirty, Machine};
use crashbed_memory::{Address, ProcessId};

impl Machine {
    /// Whether a process's crash loses its cache.
    #[inline]
    pub fn has_hosts(&self) -> bool {
        self.hosts != 0
    }

    /// The host in whose cache the line at `address` is dirty, if any.
    pub fn dirty_host(&self, address: Address) -> Option<ProcessId> {
        let line = self.store.line(address)?;
        (self.has_hosts() && !line.is_clean()).then_some(line.host)
    }

    /// Brings a line to a host's cache.
    #[inline(never)]
    pub(super) fn fetch(&mut self, host: ProcessId, address: Address) {
        if self.dirty_host(address) != Some(host) {
            let line = self.store.touch(address);
            (line.floor, line.host) = (line.written, host);
        }
    }

    /// Lists, by address, what a host's crash now would have to decide on.
    pub fn dirty_in(&self, host: ProcessId, dirty: &mut Vec<Dirty>) {
        self.dirty(dirty);
        dirty.retain(|unit| self.dirty_host(unit.address) == Some(host));
    }

    /// Takes a host's store buffer and cache away. `kept` is the list from
    /// [`dirty_in`](Self::dirty_in), with each count lowered to the number of writes that survive.
    pub fn crash_host(&mut self, host: ProcessId, kept: &[Dirty]) {
        self.buffers[host.index()].clear();
        self.buffered &= !(1 << host.index());
        self.cache.forget_flushes(host);
        self.changed |= self.cache.take_back(&mut self.store, self.config, kept);
    }
}
