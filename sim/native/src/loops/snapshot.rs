//! Finds out whether a process has come back to the very same state, by Brent's method: the state is
//! compared with a snapshot that is taken at each power of two.

use super::Surroundings;
use crashbed_x86::{Cpu, Registers};

#[derive(Default)]
pub(super) struct Repeats {
    count: u64,
    has_snapshot: bool,
    registers: Registers,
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
    pub fn repeats(&mut self, first: u64, cpu: &mut Cpu, around: &mut impl Surroundings) -> bool {
        let is_alike = self.has_snapshot && cpu.has_registers(around, &self.registers);
        if is_alike && around.recalls(cpu) {
            self.count = 1;
            return true;
        }
        self.count += 1;
        // A snapshot that may only have needed a second look is kept for that.
        let is_kept = is_alike && !around.recalls_at_once();
        if self.count >= first && self.count.is_power_of_two() && !is_kept {
            self.has_snapshot = true;
            self.registers.clone_from(&cpu.registers);
            around.remember(cpu);
        }
        false
    }
}
