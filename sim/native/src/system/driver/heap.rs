//! The persistent heap of a shared space: `malloc` and anonymous mappings, in the machine's blocks.
//!
//! What the C and C++ libraries allocate for their own use stays in [the ordinary
//! heap](crate::system::heap), which a loss of power sets back with their globals.

use super::library::shape;
use crate::code::hooks::Hook;
use crate::code::lock;
use crate::system::Simulation;
use crate::system::heap::request_of;
use crate::system::state::{State, slot_of};
use crashbed_engine::execution::{HaltKind, Sim};
use crashbed_linux::Slot;
use crashbed_memory::{Address, Compiled, Instruction, LINE_BYTES, Memory, Request, Shape, Site};
use crashbed_x86::{Gpr, PAGE_BYTES, pieces};
use linux_raw_sys::errno::{EFAULT, EINVAL};
use rustc_hash::FxHashMap;

const BLOCK_BYTES_MAX: u64 = 128 << 30;
const NAME_LETTERS_MAX: usize = 16;

/// Four bytes of a block that were never written. A size that is a multiple of this, with at most
/// a page more, was read from such bytes.
const RUBBISH: u64 = 0xa5a5_a5a5;

/// The functions of glibc that allocate for their callers.
const HANDING_OVER: [&str; 7] =
    ["strdup", "strndup", "wcsdup", "tsearch", "hcreate_r", "getdelim", "getcwd"];

/// The others that do so, by way of functions that have no symbols.
const RETURNING: [&str; 4] = ["asprintf", "realpath", "canonicalize_file_name", "scandir"];

/// Parts of the symbols of the functions of C++'s libraries that do so.
const CONTAINING: [&str; 4] = ["basic_string", "_ZNSs", "3pmr", "__pool"];

/// The other libraries whose blocks are their own business.
const RUNTIMES: [&str; 5] = ["libstdc++", "libc++", "libgcc_s", "libpmem.", "libunwind"];

/// What a new block holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Filling {
    Rubbish,
    Zeros,
    /// Zeros, and again after each loss of power.
    Volatile,
}

/// An allocation site with its arguments. Blocks with the same key share a [`Shape`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::system) struct Allocation {
    /// The user's instruction that asks for it.
    caller: u64,
    bytes: u64,
    origin: u64,
    filling: Filling,
}

pub(in crate::system) type Shapes = FxHashMap<Allocation, &'static Shape>;

impl State {
    /// How traces name a block: by its type, or else by the function that allocates it.
    pub(super) fn shape(
        &mut self,
        slot: Slot,
        [bytes, origin]: [u64; 2],
        filling: Filling,
        site: Site,
    ) -> &'static Shape {
        let caller = self.thread(slot).cpu.landmark;
        let allocation = Allocation { caller, bytes, origin, filling };
        if let Some(shape) = self.common.driven.shapes.get(&allocation) {
            return shape;
        }
        let executable = self.executable.clone();
        let shape = *lock(&executable.shapes).entry(allocation).or_insert_with(|| {
            let module = self.view(slot).atlas.module_at(caller);
            let typed = module.and_then(|(module, at)| module.allocated(at, site, bytes));
            let function = site.function().filter(|it| !it.is_empty()).unwrap_or("block");
            let (name, members) = typed.unwrap_or((function.into(), Vec::new()));
            let name = name.trim_start_matches("crashbed_").replace(' ', "_");
            let shape = shape(
                name.chars().take(NAME_LETTERS_MAX).collect(),
                Compiled { origin, members, is_volatile: filling == Filling::Volatile },
            );
            Box::leak(Box::new(if filling == Filling::Rubbish { shape.unzeroed() } else { shape }))
        });
        self.common.driven.shapes.insert(allocation, shape);
        shape
    }

    /// Whether the function that has just called the allocator wants a block for the driver.
    fn allocates_for_driver(&mut self, slot: Slot) -> bool {
        let pointer = self.thread(slot).cpu.registers[Gpr::Rsp];
        let caller = self.peek(slot, pointer);
        let (landmark, atlas) = (self.thread(slot).cpu.landmark, &self.view(slot).atlas);
        let Some((module, at)) = atlas.module_at(caller).filter(|it| it.0.is_system) else {
            return true;
        };
        let symbol = module.symbols.symbol_at(at).unwrap_or_default();
        match module.has_glibc {
            true if HANDING_OVER.contains(&symbol) => true,
            true => atlas
                .callee(landmark)
                .is_some_and(|name| RETURNING.iter().any(|it| name.contains(it))),
            false if CONTAINING.iter().any(|it| symbol.contains(it)) => true,
            false => !RUNTIMES.iter().any(|it| module.name.starts_with(it)),
        }
    }

    /// Ends the run unless a new block can be reached at its address.
    fn check_uncovered(&mut self, slot: Slot, start: u64, bytes: u64) {
        let (driven, space) = (&self.common.driven, self.threads[usize::from(slot)].lane.space());
        let kernel = &self.common.kernel;
        let is_sure = driven.is_pure && start + bytes <= driven.fixed.window.end;
        if !is_sure
            && (kernel.mapping_at(space, start).is_some()
                || kernel.window_at(space, start).end < start + bytes)
        {
            let what = "allocates where it has mapped something else, or changed a protection,";
            self.halt(slot, HaltKind::Refusal, what);
        }
    }
}

impl Simulation {
    pub(super) async fn allocate(
        &self,
        sim: &Sim,
        [bytes, alignment]: [u64; 2],
        filling: Filling,
    ) -> u64 {
        let slot = slot_of(sim.process());
        let excess = match () {
            () if bytes >= RUBBISH && bytes % RUBBISH < PAGE_BYTES => {
                Some("a size that was never written, or never persisted")
            }
            () if bytes.saturating_add(alignment) > BLOCK_BYTES_MAX => {
                Some("past the limit of 128 GiB")
            }
            () => None,
        };
        if let Some(why) = excess {
            self.state().halt(
                slot,
                HaltKind::HeapFull,
                &format!("allocates {bytes} bytes, {why},"),
            );
        }
        let (bytes, alignment) = (bytes.max(1), alignment.next_power_of_two().max(16));
        // Offsets at which the block fits in one cache line are equivalent, so only 0 is tried.
        let places = (0..LINE_BYTES).step_by(alignment as usize);
        let mut places =
            places.filter(|&it| it == 0 || it + bytes > LINE_BYTES && filling != Filling::Volatile);
        let (count, site) = (places.clone().count() as u128, self.state().site(slot));
        let choice = Request::raw(Instruction::Random, Address::NULL, false, 1, count, site);
        let nth = if count > 1 { self.perform(sim, choice).await } else { 0 };
        let origin = places.nth(nth as usize).expect("it is one of them");
        let shape = self.state().shape(slot, [bytes, origin], filling, site);
        let slack = alignment.saturating_sub(LINE_BYTES);
        let block = sim.reserve_at(shape, (origin + bytes + slack) as usize, site).await;
        let start = (block.get() + origin).next_multiple_of(alignment);
        self.state().check_uncovered(slot, start, bytes);
        start
    }

    pub(super) async fn free(&self, sim: &Sim, pointer: u64) {
        let (address, whole) = (Address::new(pointer), u64::MAX.into());
        self.perform(sim, Request::on_bytes(Instruction::Free, address, 8, 0, whole)).await;
    }

    /// How many bytes of its block lie before an address, and how many from there on.
    pub(super) async fn measure(&self, sim: &Sim, pointer: u64) -> (u64, u64) {
        let request = Request::on_bytes(Instruction::Measure, Address::new(pointer), 8, 0, 0);
        let reply = self.perform(sim, request).await;
        ((reply >> 64) as u64, reply as u64)
    }

    /// Serves a call of the allocator, unless that is about the ordinary heap.
    pub(super) async fn use_heap(&self, sim: &Sim, hook: Hook, arguments: [u64; 6]) -> Option<u64> {
        let (old, wanted) = request_of(hook, arguments);
        let slot = slot_of(sim.process());
        let is_persistent = match old {
            0 => wanted.is_none() || self.state().allocates_for_driver(slot),
            _ => self.state().common.kernel.device.window.contains(&old),
        };
        let overflows = hook == Hook::Calloc && arguments[0].checked_mul(arguments[1]).is_none();
        let filling = if hook.zeroes(arguments) { Filling::Zeros } else { Filling::Rubbish };
        is_persistent.then_some(())?;
        let held = match hook {
            Hook::Realloc | Hook::UsableSize if old != 0 => self.measure(sim, old).await.1,
            _ => 0,
        };
        let new = match wanted.filter(|_| !overflows) {
            Some(wanted) => self.allocate(sim, wanted, filling).await,
            None => 0,
        };
        let copied = held.min(wanted.map_or(0, |it| it[0])) as usize;
        for (address, piece) in pieces(old, copied, 8, 8) {
            let word = &mut [0; 8][..piece.len()];
            self.load(sim, address, word).await.ok()?;
            self.store(sim, new + piece.start as u64, word).await.ok()?;
        }
        if old != 0 && hook != Hook::UsableSize {
            self.free(sim, old).await;
        }
        Some(match hook {
            Hook::UsableSize => held,
            Hook::PosixMemalign if new == 0 => EINVAL.into(),
            Hook::PosixMemalign => self
                .store(sim, arguments[0], &new.to_le_bytes())
                .await
                .map_or(EFAULT.into(), |()| 0),
            _ => new,
        })
    }
}
