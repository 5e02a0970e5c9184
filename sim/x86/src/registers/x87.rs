//! The state of the x87 floating-point unit.

/// The x87 registers. Programs read and write them whole with `fxsave` and `fxrstor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct X87 {
    /// The data registers by their physical numbers, which do not move with the top of the stack.
    data: [[u8; 10]; 8],
    /// A bit for each physical register that is not empty.
    pub(crate) occupied: u8,
    top: u8,
    control: u16,
    /// The exception flags and the condition codes, at their places in the status word.
    pub(crate) flags: u16,
    /// The address of the last instruction that was no control instruction.
    pub(crate) last_instruction: u64,
    /// As on recent Intel processors, only an unmasked exception would record an operand's address.
    pub(crate) last_operand: u64,
    /// The same holds for the opcode.
    pub(crate) last_opcode: u16,
}

impl X87 {
    /// The six exceptions, as flags in the status word and as masks in the control word.
    pub(crate) const EXCEPTIONS: u16 = 0x3f;
    pub(crate) const STACK_FAULT: u16 = 1 << 6;
    pub(crate) const C0: u16 = 1 << 8;
    pub(crate) const C1: u16 = 1 << 9;
    pub(crate) const C2: u16 = 1 << 10;
    pub(crate) const C3: u16 = 1 << 14;
    pub(crate) const CONDITIONS: u16 = Self::C0 | Self::C1 | Self::C2 | Self::C3;
    const TOP_SHIFT: u32 = 11;

    /// The control word.
    pub fn control(&self) -> u16 {
        self.control
    }

    /// Sets the control word, as `fldcw` does.
    pub fn set_control(&mut self, word: u16) {
        const WRITABLE: u16 = 0x1f3f;
        const ALWAYS_SET: u16 = 0x40;
        self.control = word & WRITABLE | ALWAYS_SET;
    }

    /// The status word.
    pub fn status(&self) -> u16 {
        const SUMMARY_AND_BUSY: u16 = 0x8080;
        let summary = if self.has_pending_exception() { SUMMARY_AND_BUSY } else { 0 };
        self.flags | u16::from(self.top) << Self::TOP_SHIFT | summary
    }

    pub(crate) fn set_status(&mut self, word: u16) {
        self.flags = word & (Self::EXCEPTIONS | Self::STACK_FAULT | Self::CONDITIONS);
        self.top = (word >> Self::TOP_SHIFT) as u8 % 8;
    }

    /// Whether the next instruction that waits will fault.
    pub(crate) fn has_pending_exception(&self) -> bool {
        self.flags & !self.control & Self::EXCEPTIONS != 0
    }

    /// The physical number of `st(nth)`.
    pub(crate) fn physical(&self, nth: usize) -> usize {
        (usize::from(self.top) + nth) % 8
    }

    /// Makes `st(nth)` the top of the stack.
    pub(crate) fn rotate(&mut self, nth: usize) {
        self.top = self.physical(nth) as u8;
    }

    /// The 80 bits of `st(nth)`. An empty register keeps those that it last held.
    pub fn bits(&self, nth: usize) -> u128 {
        crate::cpu::number(&self.data[self.physical(nth)])
    }

    pub(crate) fn set_bits(&mut self, nth: usize, bits: u128) {
        self.data[self.physical(nth)].copy_from_slice(&bits.to_le_bytes()[..10]);
    }

    /// Whether `st(nth)` is empty.
    pub fn is_empty(&self, nth: usize) -> bool {
        self.occupied >> self.physical(nth) & 1 == 0
    }

    pub(crate) fn set_empty(&mut self, nth: usize, is_empty: bool) {
        let physical = self.physical(nth);
        self.occupied = self.occupied & !(1 << physical) | u8::from(!is_empty) << physical;
    }

    /// Does what `fninit` does, which leaves the bits of the data registers.
    pub(crate) fn initialize(&mut self) {
        *self = Self { data: self.data, ..Self::default() };
    }
}

impl Default for X87 {
    /// An empty stack, with all exceptions masked and rounding to the nearest 64 bits.
    fn default() -> Self {
        Self {
            data: Default::default(),
            occupied: 0,
            top: 0,
            control: 0x37f,
            flags: 0,
            last_instruction: 0,
            last_operand: 0,
            last_opcode: 0,
        }
    }
}
