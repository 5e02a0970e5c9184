//! The writes that a run's crashes take back.

use super::memory::MemoryView;
use crashbed_engine::execution::Execution;
use crashbed_engine::machine::{Machine, PendingWrite};
use crashbed_memory::{Address, ProcessId};
use crashbed_reports::{LostWrite, Persistence, Step};
use rustc_hash::FxHashMap;

/// A crash that loses more writes than this lists first those whose cells a later step accesses.
const FEW: usize = 8;

/// The most lost writes that one crash lists. It counts the others.
const LISTED_MAX: usize = 1_000;

enum Value {
    Written(u128),
    Buffered(ProcessId),
}

/// One lost write. It is put in words only if it is listed.
struct Loss {
    address: Address,
    bytes: u8,
    value: Value,
    reverts_to: u128,
    step: Option<usize>,
}

impl Loss {
    fn describe(&self, machine: &Machine) -> LostWrite {
        let shown = |bits| machine.describe(self.address, self.bytes, bits);
        let value = match self.value {
            Value::Written(bits) => shown(bits),
            Value::Buffered(process) => format!("a store still in {process}'s buffer"),
        };
        LostWrite::new(machine.cell_name(self.address), value, shown(self.reverts_to), self.step)
    }
}

#[derive(Default)]
pub(super) struct Losses {
    /// Each crash's place in the trace, with what it lost.
    crashes: Vec<(usize, Vec<Loss>)>,
    /// For each cell, how long the trace was at its last access after a crash.
    accessed: FxHashMap<Address, usize>,
}

impl Losses {
    /// Notes what the coming crash of a host, or else of the system, will lose. It is to be the
    /// next of `steps`. `step_of_tag` finds the step that made a write.
    pub fn foresee(
        &mut self,
        execution: &Execution,
        host: Option<ProcessId>,
        memory: &mut MemoryView,
        steps: &mut [Step],
        step_of_tag: impl Fn(u32) -> Option<usize>,
    ) {
        let (world, machine, kept) =
            (execution.world(), &execution.world().machine, execution.kept());
        // The writes come line by line, and one line can have very many.
        let mut known = FxHashMap::default();
        let mut loss = |address: Address, bytes, value, tag| {
            if known.keys().next().is_some_and(|it: &(Address, u8)| it.0.line() != address.line()) {
                known.clear();
            }
            let reverts_to = *(known.entry((address, bytes)))
                .or_insert_with(|| machine.value_keeping(kept, address, bytes).unwrap_or_default());
            Loss { address, bytes, value, reverts_to, step: step_of_tag(tag) }
        };
        // A write that can tear is pending in parts, of which the last completes it.
        let is_part = |this: &PendingWrite, next: &PendingWrite| {
            this.tag != 0 && (this.tag, this.address) == (next.tag, next.address)
        };
        let taken_back = machine.lost(kept);
        let whole = taken_back.chunk_by(is_part).map(|parts| parts[parts.len() - 1]);
        let mut lost = Vec::from_iter(
            whole.map(|it| loss(it.address, it.bytes, Value::Written(it.new), it.tag)),
        );
        if lost.len() <= LISTED_MAX {
            lost.iter().for_each(|loss| memory.track(machine, loss.address, loss.bytes));
        }
        for victim in world.processes().filter(|&it| host.is_none_or(|host| host == it)) {
            let stores =
                machine.buffer(victim).filter(|it| it.0.stores() && !machine.is_volatile(it.1));
            lost.extend(stores.filter_map(|(_, address, tag)| {
                Some(loss(address, memory.bytes_at(address)?, Value::Buffered(victim), tag))
            }));
        }
        for step in lost.iter().filter_map(|loss| loss.step) {
            steps[step].persistence = Some(Persistence::Lost);
        }
        self.crashes.push((steps.len(), lost));
    }

    /// Notes an access to a cell, when the trace has so many steps.
    pub fn note_access(&mut self, address: Address, steps: usize) {
        if !self.crashes.is_empty() {
            self.accessed.insert(address, steps);
        }
    }

    /// Gives each crash its list.
    pub fn finish(self, machine: &Machine, steps: &mut [Step]) {
        for (crash, mut lost) in self.crashes {
            if lost.len() > FEW {
                lost.sort_by_cached_key(|it| {
                    self.accessed.get(&it.address).is_none_or(|&at| at <= crash)
                });
            }
            steps[crash].lost =
                lost.iter().take(LISTED_MAX).map(|it| it.describe(machine)).collect();
            steps[crash].lost_unlisted = lost.len().saturating_sub(LISTED_MAX) as u64;
        }
    }
}
