//! A process's private memory, as its processor and its loops see it.

use crate::driver::pages::Pages;
use crate::driver::space::SHARED;
use crate::loops::Surroundings;
use crashbed_x86::{Access, Bus, Cpu, Fault, Gpr, Memory, Target, Touch, Use};
use std::ops::Range;

/// The bytes below the stack pointer that code may still use.
const RED_ZONE: u64 = 128;

/// A bus that translates addresses, and answers no access.
pub(super) struct Private {
    pub pages: Pages,
    /// The stack and the thread-locals.
    writable: Range<u64>,
    /// What they held when the search for a wait last took a snapshot, or that for a hang.
    remembered: Vec<u8>,
    /// The snapshot of the other search.
    set_aside: Vec<u8>,
    compared: Vec<u8>,
}

impl Private {
    pub fn new(pages: Pages, writable: Range<u64>) -> Self {
        let (remembered, set_aside, compared) = Default::default();
        Self { pages, writable, remembered, set_aside, compared }
    }

    /// Leaves nothing of earlier calls.
    pub fn restore(&mut self, memory: &mut Memory) {
        self.pages.restore(memory);
        memory.window = SHARED;
    }

    /// Runs the search for a hang, which may come in the middle of that for a wait, with a snapshot
    /// of its own.
    pub fn for_hang<T>(&mut self, search: impl FnOnce(&mut Self) -> T) -> T {
        std::mem::swap(&mut self.remembered, &mut self.set_aside);
        let found = search(self);
        std::mem::swap(&mut self.remembered, &mut self.set_aside);
        found
    }

    /// Copies all that the code may read, and may have written, to `compared`.
    fn read_live(&mut self, cpu: &mut Cpu) {
        let top = cpu.registers[Gpr::Rsp].wrapping_sub(RED_ZONE);
        let start = if self.writable.contains(&top) { top } else { self.writable.start };
        self.compared.resize((self.writable.end - start) as usize, 0);
        let read = self.pages.read(&mut cpu.memory, start, &mut self.compared, Use::Read);
        read.expect("it is the process's own");
    }
}

impl Bus for Private {
    /// Shared memory is the processor's window, so it is never asked for.
    #[inline]
    fn translate(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault> {
        self.pages.place(memory, touch.address, touch.how).map(Target::Frame)
    }

    fn fetch(&mut self, memory: &mut Memory, address: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.pages.read(memory, address, into, Use::Execute)
    }

    fn perform(&mut self, _: &Access, _: u64, _: u64) -> Option<u128> {
        None
    }
}

impl Surroundings for Private {
    fn remember(&mut self, cpu: &mut Cpu) {
        self.read_live(cpu);
        std::mem::swap(&mut self.remembered, &mut self.compared);
    }

    fn recalls(&mut self, cpu: &mut Cpu) -> bool {
        self.read_live(cpu);
        self.remembered == self.compared
    }

    fn recalls_at_once(&self) -> bool {
        true
    }

    fn is_step(&mut self, _: &mut Cpu, address: u64, _: u64) -> bool {
        SHARED.contains(&address)
    }

    fn peek(&mut self, cpu: &mut Cpu, address: u64, into: &mut [u8]) -> Option<()> {
        self.pages.read(&mut cpu.memory, address, into, Use::Read).ok()
    }
}
