//! The targets that release 15f90bb has built.
//!
//! Each has a small C library of its own linked in, which calls the simulator as the present
//! runtime does. Saved scenarios name the steps of that library, so it is kept, and glibc stays out.

use super::caller::Home;
use super::library::{Library, damaged, headers};
use super::services::{Effect, Reply};
use crate::source::Elf;
use crate::system::Simulation;
use crate::system::state::{State, slot_of};
use crashbed_engine::execution::{HaltKind, Sim};
use crashbed_linux::{Guard, Pid, Slot};
use crashbed_memory::{Address, Instruction, Memory, Request};
use crashbed_x86::{Gpr, PAGE_BYTES, Registers};
use linux_raw_sys::errno::{ESRCH, ETIMEDOUT};
use linux_raw_sys::general::*;
use object::read::elf::{ProgramHeader, SectionHeader};
use object::{LittleEndian, Object, ObjectSymbol, ObjectSymbolTable, elf};
use object::{RelocationFlags, RelocationTarget, SymbolKind};

/// A symbol of its runtime.
const MARK: &str = "__crashbed_runtime_1";

/// The calls that only that runtime makes.
const FREE: u32 = 0x1001;
const MEASURE: u32 = 0x1002;
const CLOCK: u32 = 0x1003;
const SAY: u32 = 0x1005;
const ABORT: u32 = 0x1006;
const REFUSE: u32 = 0x1007;
const MATH: u32 = 0x1009;

/// The first process's id. A restart keeps it.
const FIRST_PID: Pid = 1000;

/// The first stack ends here, and its thread-locals begin. The others follow.
const HOMES: u64 = 0x7000_0000_0000;
const HOME_STRIDE: u64 = 1 << 32;
const STACK_BYTES: u64 = 8 << 20;
const THREAD_LOCALS_BYTES_MAX: u64 = 1 << 20;

/// `mov rax, [rax + 8]; ret`, which resolves a descriptor of a thread-local. It takes the place of a
/// function that is no longer called.
const RESOLVER: [u8; 5] = [0x48, 0x8b, 0x40, 0x08, 0xc3];
const UNUSED: &str = "_keep";

/// What takes the place of the host's loader.
pub(super) struct Linkage {
    /// Each place, with its word and whether what lies there is to be added.
    words: Vec<(u64, u64, bool)>,
    resolver: u64,
    /// Where the first values of the thread-locals lie, how many bytes they have, and how many all have.
    thread_locals: [u64; 3],
}

impl Linkage {
    pub fn read(file: &Elf, library: &Library) -> Result<Option<Self>, String> {
        if !file.symbols().chain(file.dynamic_symbols()).any(|it| it.name() == Ok(MARK)) {
            return Ok(None);
        }
        let thread_locals = headers(file, elf::PT_TLS).next().map_or([0; 3], |it| {
            let alignment = it.p_align(LittleEndian).clamp(64, PAGE_BYTES);
            let bytes = it.p_memsz(LittleEndian).min(u32::MAX.into()).next_multiple_of(alignment);
            [it.p_vaddr(LittleEndian), it.p_filesz(LittleEndian).min(bytes), bytes]
        });
        if thread_locals[2] > THREAD_LOCALS_BYTES_MAX {
            return Err("it passes the limit of 1 MiB of thread-locals".into());
        }
        let resolver = library.function(UNUSED).ok_or_else(|| damaged(()))?.0;
        let mut linkage = Self { words: Vec::new(), resolver, thread_locals };
        linkage.relocate(file, library.base())?;
        Ok(Some(linkage))
    }

    /// A symbol of another library is left null.
    fn relocate(&mut self, file: &Elf, base: u64) -> Result<(), String> {
        let (symbols, locals) = (file.dynamic_symbol_table(), self.thread_locals[2]);
        for (mut place, relocation) in file.dynamic_relocations().into_iter().flatten() {
            let (mut name, mut offset, mut address) = ("", 0, base);
            if let (RelocationTarget::Symbol(index), Some(symbols)) =
                (relocation.target(), &symbols)
            {
                let symbol = symbols.symbol_by_index(index).map_err(damaged)?;
                (name, offset) = (symbol.name().map_err(damaged)?, symbol.address());
                if symbol.is_undefined() && symbol.kind() == SymbolKind::Tls {
                    return Err(format!("the thread-local `{name}` is in another library"));
                }
                address = if symbol.is_undefined() { 0 } else { base.wrapping_add(offset) };
            }
            let RelocationFlags::Elf { r_type } = relocation.flags() else { continue };
            let value = match r_type {
                elf::R_X86_64_NONE | elf::R_X86_64_IRELATIVE => continue,
                elf::R_X86_64_64
                | elf::R_X86_64_GLOB_DAT
                | elf::R_X86_64_JUMP_SLOT
                | elf::R_X86_64_RELATIVE => address,
                // The runtime's `__tls_get_addr` adds the two to the thread pointer.
                elf::R_X86_64_DTPMOD64 => locals.wrapping_neg(),
                elf::R_X86_64_DTPOFF64 => offset,
                elf::R_X86_64_TPOFF64 => offset.wrapping_sub(locals),
                elf::R_X86_64_TLSDESC => {
                    self.words.push((place, base.wrapping_add(self.resolver), false));
                    place = place.wrapping_add(8);
                    offset.wrapping_sub(locals)
                }
                _ => return Err(format!("relocation {r_type:?} of `{name}` is not modelled")),
            };
            self.words.push((place, value.wrapping_add_signed(relocation.addend()), false));
        }
        for section in file.elf_section_table().iter() {
            let packed = section.relr(LittleEndian, file.data()).map_err(damaged)?;
            self.words.extend(packed.into_iter().flatten().map(|place| (place, base, true)));
        }
        Ok(())
    }
}

impl State {
    /// Links the library that a thread has mapped.
    pub(super) fn link_released(&mut self, slot: Slot, library: &Library, linkage: &Linkage) {
        let (kernel, base) = (&mut self.common.kernel, library.base());
        let space = kernel.space_of(slot);
        for &(place, word, adds) in &linkage.words {
            let place = base.wrapping_add(place);
            let held = kernel.peek_word(space, place).filter(|_| adds).unwrap_or(0);
            kernel.poke(space, place, &held.wrapping_add(word).to_le_bytes());
        }
        kernel.poke(space, base.wrapping_add(linkage.resolver), &RESOLVER);
    }

    /// Makes the `nth` stack with its thread-locals, for the process in a slot.
    pub(super) fn make_released_home(&mut self, nth: usize, slot: Slot) -> Home {
        let library = self.executable.library();
        let [first, filled, bytes] = library.released.as_ref().expect("it is one").thread_locals;
        let (kernel, start) = (&mut self.common.kernel, HOMES + HOME_STRIDE * nth as u64);
        let (space, pointer) = (kernel.space_of(0), start + bytes);
        let stack = start - STACK_BYTES..(pointer + 64).next_multiple_of(PAGE_BYTES);
        kernel.map_guarded(space, stack.clone(), Guard::None);
        let mut values = vec![0; filled as usize];
        kernel.peek(space, library.base().wrapping_add(first), &mut values);
        kernel.poke(space, start, &values);
        kernel.poke(space, pointer, &pointer.to_le_bytes());
        let mut registers = Registers::default();
        (registers[Gpr::Rsp], registers.fs_base) = (start, pointer);
        Home::new(registers, stack, start..pointer, FIRST_PID + Pid::from(slot), 0)
    }
}

impl Simulation {
    /// Serves the calls in which its runtime differs from glibc.
    pub(super) async fn serve_released(&self, sim: &Sim, number: u32, all: [u64; 6]) -> Reply {
        let ([first, second, third, fourth, ..], slot) = (all, slot_of(sim.process()));
        let halt = |kind, what: &str| -> ! { self.state().halt(slot, kind, what) };
        match number {
            ABORT => halt(HaltKind::Abort, if first == 0 { "aborts" } else { "exits" }),
            REFUSE => halt(HaltKind::Refusal, "asks for more than is simulated"),
            FREE | MEASURE if !self.state().common.kernel.device.window.contains(&first) => {
                halt(HaltKind::Segfault, &format!("frees through a wild pointer ({first:#x})"))
            }
            FREE => {
                self.free(sim, first).await;
                (0, Effect::Progress)
            }
            MEASURE => (self.measure(sim, first).await.1, Effect::Progress),
            CLOCK => (self.read_clock(sim, first).await, Effect::Unforeseeable),
            MATH => (math(first, f64::from_bits(second), f64::from_bits(third)), Effect::Computed),
            SAY => {
                self.state().thread(slot).lane.caller.say(&[first as u8]);
                (0, Effect::None)
            }
            __NR_nanosleep | __NR_sched_yield => (0, Effect::None),
            __NR_getpid | __NR_gettid => ((FIRST_PID + Pid::from(slot)).into(), Effect::None),
            __NR_kill if second as u32 == 0 => {
                let process = (first as Pid).wrapping_sub(FIRST_PID);
                let ask =
                    Request::on_bytes(Instruction::IsDead, Address::NULL, 8, 0, process.into());
                let processes = self.state().common.driven.processes;
                let is_gone = process as usize >= processes || self.perform(sim, ask).await != 0;
                (if is_gone { u64::from(ESRCH).wrapping_neg() } else { 0 }, Effect::Step)
            }
            __NR_futex => {
                let is_shared = self.state().common.kernel.device.window.contains(&first);
                let (futex, value) = (Address::new(first), third as u32);
                let result = match second as u32 & 0x7f {
                    FUTEX_WAKE | FUTEX_WAKE_BITSET if !is_shared => 0,
                    FUTEX_WAKE | FUTEX_WAKE_BITSET => self.wake(sim, futex, value, 0).await,
                    FUTEX_WAIT | FUTEX_WAIT_BITSET if is_shared => {
                        match self.compare(sim, futex, value).await {
                            Ok(()) if self.sleep(sim, futex, value, 0, fourth != 0).await => {
                                u64::from(ETIMEDOUT).wrapping_neg()
                            }
                            Ok(()) => 0,
                            Err(error) => u64::from(error).wrapping_neg(),
                        }
                    }
                    it => halt(
                        HaltKind::Refusal,
                        &format!("makes futex operation {it} on {first:#x}"),
                    ),
                };
                (result, Effect::Progress)
            }
            _ => halt(HaltKind::Refusal, &format!("makes system call {number}")),
        }
    }
}

/// The functions of libm that its runtime has, in its order.
fn math(function: u64, x: f64, y: f64) -> u64 {
    let unary = [
        f64::sqrt,
        f64::floor,
        f64::ceil,
        f64::round,
        f64::trunc,
        f64::ln,
        f64::log2,
        f64::log10,
        f64::exp,
        f64::exp2,
    ];
    f64::to_bits(match unary.get(function as usize) {
        Some(unary) => unary(x),
        None if function == unary.len() as u64 => x.powf(y),
        None => x % y,
    })
}
