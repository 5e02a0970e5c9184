//! What is kept of a driver's processes, beside their threads.

use super::heap::Shapes;
use crashbed_linux::{Pid, Slot};
use crashbed_memory::Address;
use crashbed_x86::{Gpr, PAGE_BYTES, Registers};
use std::ops::Range;

/// How much of the end of its standard error a call keeps.
const STDERR_BYTES_MAX: usize = 600;

/// The bits of MXCSR that record exceptions. No call keeps them.
const EXCEPTION_FLAGS: u32 = 0x3f;

/// A stack with its thread-locals, on which functions can be called.
#[derive(Clone, Default)]
pub(super) struct Home {
    /// Those that a call starts with. The stack pointer is at the start of a page.
    pub registers: Registers,
    /// All of it, and the part that lasts from call to call.
    pub stack: Range<u64>,
    pub locals: Range<u64>,
    /// What that part holds at the start of a run.
    pub first_locals: Vec<u8>,
    /// The id that its thread was made with, and where glibc keeps that.
    pub id: Pid,
    pub id_at: u64,
}

impl Home {
    pub fn new(
        mut registers: Registers,
        stack: Range<u64>,
        locals: Range<u64>,
        id: Pid,
        id_at: u64,
    ) -> Self {
        registers[Gpr::Rsp] -= registers[Gpr::Rsp] % PAGE_BYTES;
        Self { registers, stack, locals, first_locals: Vec::new(), id, id_at }
    }

    pub fn top(&self) -> u64 {
        self.registers[Gpr::Rsp]
    }
}

/// The modes of floating-point arithmetic, which a thread inherits from the one that starts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Modes(u32, u16);

impl Modes {
    pub fn of(registers: &Registers) -> Self {
        Self(registers.mxcsr & !EXCEPTION_FLAGS, registers.x87.control())
    }

    pub fn set(self, registers: &mut Registers) {
        registers.mxcsr = self.0;
        registers.x87.set_control(self.1);
    }
}

/// On whose behalf a function is called.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Life {
    /// A process that has not crashed.
    #[default]
    First,
    Restarted,
    /// The repair or the check, which have thread-locals of their own.
    Inspecting,
    Creating,
}

/// What a process keeps between calls. It is the default at the start of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Local {
    pub(super) life: Life,
    /// What `crashbed_open` has returned.
    pub(super) state: Option<u64>,
    /// Its id, if it has needed a new one.
    pub(super) id: Option<Pid>,
    /// How many words of entropy it has drawn.
    pub(super) drawn: u64,
    /// These are empty while they are as at its start. Thread-locals are kept here only if purity is
    /// demanded, and otherwise stay where they are.
    pub(super) modes: Option<Modes>,
    pub(super) thread_locals: Vec<u8>,
}

/// The part of a thread that only a driver's have.
#[derive(Clone, Default)]
pub(in crate::system) struct Caller {
    /// Which home its present call uses, unless the driver has started it.
    pub(super) home: Option<usize>,
    /// The process of the script that has started it, or that it is.
    pub owner: Option<Slot>,
    /// `None` after a crash, until it needs one. Drawing that takes a step.
    pub(super) id: Option<Pid>,
    pub(super) sequence: u64,
    pub(super) drawn: u64,
    /// Whether it is between two calls.
    pub is_idle: bool,
    /// Whether it waits in a loop that makes no step.
    pub hangs: bool,
    /// Whether a store to the machine may still be in its buffer.
    pub has_buffered: bool,
    /// What the kernel is to take for the first argument of its present system call.
    pub(super) adapted: Option<u64>,
    /// While it waits on a condition variable, whether that wait has been ended spuriously.
    pub(super) is_spurious: Option<bool>,
    stderr: Vec<u8>,
    /// What its home held when the search for a wait last looked, and that for a hang.
    pub(super) remembered: [Vec<u8>; 2],
}

impl Caller {
    /// That of a thread that has just started.
    pub fn born(id: Pid, owner: Option<Slot>) -> Self {
        Self { id: Some(id), owner, ..Self::default() }
    }

    pub(super) fn say(&mut self, bytes: &[u8]) {
        self.stderr.extend(bytes);
        if self.stderr.len() > 2 * STDERR_BYTES_MAX {
            self.stderr.drain(..self.stderr.len() - STDERR_BYTES_MAX);
        }
    }

    pub(super) fn clear_stderr(&mut self) {
        self.stderr.clear();
    }

    /// The end of what its present call has printed to standard error, on one line.
    pub fn stderr(&self) -> String {
        let last = &self.stderr[self.stderr.len().saturating_sub(STDERR_BYTES_MAX)..];
        String::from_utf8_lossy(last).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

/// What loading and the constructor leave. Every run starts from it.
#[derive(Clone, Default)]
pub(in crate::system) struct Fixed {
    /// One for each process. A shared space then has one for the inspections of each, and the
    /// constructor's.
    pub(super) homes: Vec<Home>,
    /// The addresses from the lowest of the processes' homes to the highest.
    pub(super) span: Range<u64>,
    /// The C library's records of standard output and standard error.
    pub(super) streams: [Range<u64>; 2],
    /// The part of the device's window that has the globals.
    pub(super) window: Range<u64>,
    /// What `crashbed_create` has returned.
    pub(super) root: u64,
    /// The machine's blocks that only the kernel's mappings lead to.
    pub(super) mapped: Vec<u64>,
    /// The process of the kernel that each process of the script is, if those are real.
    pub(super) pids: Vec<Pid>,
}

/// What a simulation keeps of a driver. For a program it is the default.
#[derive(Default)]
pub(in crate::system) struct Driven {
    /// How many processes the script has.
    pub processes: usize,
    /// Whether the space is shared, and has been loaded.
    pub shares: bool,
    pub fixed: Fixed,
    /// The cell of the clock, and the first of those that count each process's new ids.
    pub(super) clock: Address,
    pub(super) lives: Address,
    /// Whether the run is pure so far, and whether the rest of the simulation has heard if not.
    pub is_pure: bool,
    pub(super) is_heeded: bool,
    pub(super) has_been_impure: bool,
    pub demands_purity: bool,
    pub breach: Option<String>,
    /// Whether the engine only wants to know if there is an invariant.
    pub(super) is_probed: bool,
    /// For each home, the pages that have been written since they were last as at the start.
    pub(super) written: Vec<Vec<u64>>,
    /// The id of the process that a repair or a check has interrupted.
    pub(super) set_aside: Option<Pid>,
    /// The real process that is meant to exit now.
    pub(super) leaving: Option<Pid>,
    /// The roots of every pure run, once they have been looked for.
    pub(super) first_roots: Option<Vec<u64>>,
    pub(super) shapes: Shapes,
    /// Room for a copy of a home.
    pub(super) compared: Vec<u8>,
}

impl Driven {
    /// Whether an address is in the home of any process.
    pub fn is_in_homes(&self, address: u64) -> bool {
        self.fixed.span.contains(&address)
    }

    /// Notes that a thread is about to write to a page outside the machine.
    #[inline]
    pub(super) fn note_write(&mut self, caller: &Caller, is_own: bool, address: u64) {
        let page = address - address % PAGE_BYTES;
        match caller.home.filter(|_| is_own) {
            Some(home) if self.written[home].contains(&page) => {}
            Some(home) => self.written[home].push(page),
            None => self.is_pure = false,
        }
    }
}
