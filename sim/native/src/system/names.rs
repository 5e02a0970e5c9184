//! The names of threads and of memory, for people.

use super::faults::verb;
use super::heap::{Block, Heap};
use super::state::{FIRST, Role, State};
use crate::source::Member;
use crashbed_linux::{Pid, Slot};
use crashbed_x86::Use;

/// A name with an offset, unless that is 0.
fn offset_in(name: &str, offset: u64) -> String {
    if offset == 0 { name.into() } else { format!("{name}+{offset}") }
}

impl State {
    /// The name of the thread with a number: `main`, `T1` for a thread, or `P1` for a process.
    pub(super) fn name_of(&self, number: usize) -> String {
        let role = self.born[number].0;
        let nth = self.born[..=number].iter().filter(|it| it.0 == role).count();
        match role {
            Role::Setup => "the setup".into(),
            Role::Program => "main".into(),
            Role::Recovery if nth == 1 => "recovery".into(),
            Role::Recovery => format!("recovery{nth}"),
            Role::Driver(slot) => format!("p{slot}"),
            Role::Thread => format!("T{nth}"),
            Role::Process => format!("P{nth}"),
        }
    }

    pub(super) fn name_at(&self, slot: Slot) -> String {
        match self.executable.library {
            Some(_) => format!("p{slot}"),
            None => self.name_of(self.threads[usize::from(slot)].lane.number as usize),
        }
    }

    pub(super) fn name_of_id(&self, id: Pid) -> String {
        self.born
            .iter()
            .position(|it| it.1 == id)
            .map_or(format!("thread {id}"), |it| self.name_of(it))
    }

    /// The type of a block, or else the function that allocates it, with its members.
    fn type_of(&mut self, slot: Slot, block: &Block) -> (String, Vec<Member>) {
        let atlas = &mut self.view(slot).atlas;
        let site = atlas.own(block.allocated_at);
        let typed = site
            .zip(atlas.module_at(block.allocated_at))
            .and_then(|(site, (module, at))| module.allocated(at, site, block.bytes));
        typed.unwrap_or(("block".into(), Vec::new()))
    }

    /// Such as `node#3`, or `node#3@1` for the third block in the arena of slot 1.
    pub(super) fn name_block(&mut self, slot: Slot, block: &Block) -> String {
        let arena = Heap::owner_of(block.start)
            .filter(|&it| it != FIRST)
            .map_or(String::new(), |it| format!("@{it}"));
        format!("{}#{}{arena}", self.type_of(slot, block).0.replace(' ', "_"), block.number)
    }

    /// The name of a thread's address, if anything is known of it.
    pub(super) fn known_name(&mut self, slot: Slot, address: u64) -> Option<String> {
        let space = self.thread(slot).lane.space();
        let mut modules = self
            .view(slot)
            .atlas
            .loaded
            .iter()
            .map(|it| (&it.module, address.wrapping_sub(it.bias)));
        if let Some((module, at)) = modules.find(|it| it.0.holds(it.1)) {
            return Some(
                module
                    .symbols
                    .global_at(at)
                    .map_or(format!("{}+{at:#x}", module.name), |it| offset_in(it.0, it.1)),
            );
        } else if let Some(block) =
            self.heap(slot).block_before(address).filter(|it| address - it.start <= it.bytes)
        {
            let (name, offset) = (self.name_block(slot, &block), address - block.start);
            let members = self.type_of(slot, &block).1;
            let member = members.iter().find(|it| (it.0..it.0 + it.1).contains(&offset));
            return Some(member.map_or(offset_in(&name, offset), |it| {
                offset_in(&format!("{name}{}", it.2), offset - it.0)
            }));
        }
        let (kernel, threads) = (&mut self.common.kernel, &self.threads);
        let page = kernel.page_at(space, address, Use::Read)?;
        if let Some((file, offset)) = kernel.file_at(page.place_of(address)) {
            return Some(format!(
                "{}+{offset}",
                file.rsplit('/').next().unwrap_or_default().trim_end_matches(" (deleted)")
            ));
        }
        let lanes = threads.iter().map(|it| &it.lane).filter(|it| it.space == Some(space));
        let lane = lanes.filter(|it| it.stack.contains(&address)).max_by_key(|it| it.number)?;
        Some(format!("stack({})-{}", self.name_of(lane.number as usize), lane.stack.end - address))
    }

    pub(super) fn name_address(&mut self, slot: Slot, address: u64) -> String {
        self.known_name(slot, address).unwrap_or_else(|| format!("{address:#x}"))
    }

    /// Such as "16 bytes, allocated at list.c:12".
    pub(super) fn describe_history(&mut self, slot: Slot, block: &Block) -> String {
        let atlas = &mut self.view(slot).atlas;
        let mut at =
            |call| atlas.own(call).map_or("by a library".into(), |site| format!("at {site}"));
        let freed = block.freed_at.map_or(String::new(), |it| format!(", freed {}", at(it)));
        format!("{} bytes, allocated {}{freed}", block.bytes, at(block.allocated_at))
    }

    /// What a thread does by using a byte that the allocator forbids.
    pub(super) fn describe_misuse(&mut self, slot: Slot, address: u64, how: Use) -> String {
        let before = self.heap(slot).block_before(address);
        let gap = |it: &Block| (address - it.start).saturating_sub(it.bytes);
        let after = self
            .heap(slot)
            .block_after(address)
            .filter(|it| before.is_none_or(|before| it.start - address < gap(&before)));
        let Some(block) = after.or(before) else {
            return format!("{} unallocated heap ({address:#x})", verb(how));
        };
        let (name, history) = (self.name_block(slot, &block), self.describe_history(slot, &block));
        let what = match () {
            () if after.is_some() => {
                format!("{} bytes before the start of {name}", block.start - address)
            }
            () if block.freed_at.is_some() => {
                format!("{} after its free", self.name_address(slot, address))
            }
            () => format!("byte {} of {name}, past its end", address - block.start),
        };
        format!("{} {what} ({history})", verb(how))
    }

    /// What a thread does by freeing a pointer that is no live block's.
    pub(super) fn describe_bad_free(&mut self, slot: Slot, pointer: u64) -> String {
        match self.heap(slot).block_before(pointer).filter(|it| it.start == pointer) {
            Some(block) => format!(
                "frees {} again ({})",
                self.name_block(slot, &block),
                self.describe_history(slot, &block)
            ),
            None => format!(
                "frees {}, which is not the start of a block,",
                self.name_address(slot, pointer)
            ),
        }
    }
}
