//! Looks for the blocks that a program can no longer reach when it exits.

use super::state::{Role, State};
use crashbed_engine::execution::HaltKind;
use crashbed_linux::Slot;
use crashbed_x86::{Gpr, PAGE_BYTES};

impl State {
    /// Ends the run if the first process, which is about to exit with 0, has leaked. Any word of its
    /// globals, stacks and mappings that could point into a block counts as a pointer.
    pub(super) fn look_for_leaks(&mut self, slot: Slot) {
        let (kernel, thread) = (&self.common.kernel, &self.threads[usize::from(slot)]);
        let is_first =
            self.first == Some(kernel.ids(slot).0) && thread.cpu.registers[Gpr::Rdi] as u8 == 0;
        if !self.conditions.leaks || !is_first || self.role == Role::Setup {
            return;
        }
        let (space, dead) =
            (thread.lane.space(), thread.lane.stack.start..thread.cpu.registers[Gpr::Rsp]);
        let live_part = |page: u64| if dead.contains(&page) { dead.end.min(page + PAGE_BYTES) } else { page }..page + PAGE_BYTES;
        let mut ranges = Vec::from_iter(kernel.written_pages(space).into_iter().map(live_part));
        let threads = kernel
            .slots()
            .filter(|&it| kernel.space_of(it) == space)
            .map(|it| &self.threads[usize::from(it)]);
        let mut words = Vec::from_iter(
            threads.flat_map(|it| Gpr::ALL.map(|register| it.cpu.registers[register])),
        );
        let blocks =
            Vec::from_iter(self.heap(slot).blocks().into_iter().filter(|it| it.freed_at.is_none()));
        let mut is_reached = vec![false; blocks.len()];
        loop {
            for word in words.drain(..) {
                if let Some(nth) = blocks.partition_point(|it| it.start <= word).checked_sub(1)
                    && word - blocks[nth].start <= blocks[nth].bytes
                    && !std::mem::replace(&mut is_reached[nth], true)
                {
                    ranges.push(blocks[nth].start..blocks[nth].start + blocks[nth].bytes);
                }
            }
            let Some(range) = ranges.pop() else { break };
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.common.kernel.peek(space, range.start, &mut bytes);
            words.extend(bytes.as_chunks().0.iter().map(|&it| u64::from_le_bytes(it)));
        }
        let mut leaked = blocks.iter().zip(is_reached).filter(|it| !it.1).map(|it| *it.0);
        if let Some(block) = leaked.next() {
            let others = match leaked.count() {
                0 => String::new(),
                more => format!(" So are {more} more."),
            };
            let (name, history) =
                (self.name_block(slot, &block), self.describe_history(slot, &block));
            HaltKind::Leak.raise(format!(
                "At the exit, {name} ({history}) is neither freed nor reachable.{others}"
            ));
        }
    }
}
