//! Finds out whether a process has come back to the very same state, by Brent's method: the state is
//! compared with a snapshot that is taken at each power of two.

use crashbed_x86::{Cpu, Gpr, Registers};
use std::ops::Range;

/// The bytes below the stack pointer that code may still use.
const RED_ZONE: u64 = 128;

#[derive(Default)]
pub(super) struct Repeats {
    count: u64,
    has_snapshot: bool,
    registers: Registers,
    private: Vec<u8>,
    compared: Vec<u8>,
}

/// Copies all the private memory that the code may read.
fn read_live(cpu: &mut Cpu, private: &Range<u64>, into: &mut Vec<u8>) {
    let top = cpu.registers[Gpr::Rsp].wrapping_sub(RED_ZONE);
    let start = if private.contains(&top) { top } else { private.start };
    into.resize((private.end - start) as usize, 0);
    cpu.memory.read(start, into).expect("it is the process's own");
}

impl Repeats {
    #[inline(always)]
    pub fn restart(&mut self) {
        (self.count, self.has_snapshot) = (0, false);
    }

    /// How many states it has been shown.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether this state is the snapshot. None is taken before the `first` state.
    #[inline]
    pub fn repeats(&mut self, first: u64, cpu: &mut Cpu, private: &Range<u64>) -> bool {
        if self.has_snapshot && self.matches(cpu, private) {
            self.count = 1;
            return true;
        }
        self.count += 1;
        if self.count >= first && self.count.is_power_of_two() {
            self.has_snapshot = true;
            self.registers.clone_from(&cpu.registers);
            read_live(cpu, private, &mut self.private);
        }
        false
    }

    fn matches(&mut self, cpu: &mut Cpu, private: &Range<u64>) -> bool {
        self.registers == cpu.registers && {
            read_live(cpu, private, &mut self.compared);
            self.private == self.compared
        }
    }
}
