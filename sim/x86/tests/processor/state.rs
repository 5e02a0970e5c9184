//! What a case starts from and ends in, in a form that both sides share.

use crate::layout::START;
use crashbed_x86::{Gpr, Vector};
use iced_x86::{Instruction, Register};
use std::fmt::Write;
use std::ops::{Index, IndexMut, Range};

pub const CARRY: u64 = 1;
pub const PARITY: u64 = 1 << 2;
pub const AUXILIARY: u64 = 1 << 4;
pub const ZERO: u64 = 1 << 6;
pub const SIGN: u64 = 1 << 7;
pub const DIRECTION: u64 = 1 << 10;
pub const OVERFLOW: u64 = 1 << 11;
pub const ARITHMETIC: u64 = CARRY | PARITY | AUXILIARY | ZERO | SIGN | OVERFLOW;

/// The bytes that `fxsave` fills.
pub const LEGACY_BYTES: usize = 416;

/// The state of the x87 unit, but for the pointers to its last instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct X87 {
    pub control: u16,
    pub status: u16,
    /// A bit for each physical register that is in use.
    pub tags: u8,
    /// `st(0)` to `st(7)`.
    pub stack: [u128; 8],
}

impl X87 {
    pub const INITIAL: Self = Self { control: 0x37f, status: 0, tags: 0, stack: [0; 8] };

    /// Reads it from what `fxsave` has stored.
    pub fn from_image(image: &[u8]) -> Self {
        Self {
            control: number(&image[0..2]) as u16,
            status: number(&image[2..4]) as u16,
            tags: image[4],
            stack: std::array::from_fn(|nth| number(&image[32 + 16 * nth..][..10])),
        }
    }
}

/// The registers, and the part of memory that a case may write. The rest of memory holds zeros.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    pub general: [u64; 16],
    pub rip: u64,
    /// The arithmetic flags and the direction flag.
    pub flags: u64,
    pub vectors: [Vector; 16],
    pub mxcsr: u32,
    /// It is left out for instructions that have nothing to do with it, which saves time.
    pub x87: Option<X87>,
    /// The address of `memory`.
    pub window: u64,
    pub memory: Vec<u8>,
}

impl State {
    /// Zeros, with a window on these addresses.
    pub fn new(window: Range<u64>) -> Self {
        Self {
            general: [0; 16],
            rip: START,
            flags: 0,
            vectors: Default::default(),
            mxcsr: 0x1f80,
            x87: None,
            window: window.start,
            memory: vec![0; (window.end - window.start) as usize],
        }
    }

    /// The byte at an address, if it is in the window.
    pub fn byte(&mut self, address: u64) -> Option<&mut u8> {
        self.memory.get_mut(address.wrapping_sub(self.window) as usize)
    }

    /// Those of some bytes that are in the window, with zeros for the others.
    pub fn read(&self, address: u64, bytes: usize) -> Vec<u8> {
        let start = address.wrapping_sub(self.window) as usize;
        (0..bytes).map(|nth| *self.memory.get(start.wrapping_add(nth)).unwrap_or(&0)).collect()
    }

    /// Writes those of some bytes that are in the window.
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (nth, &byte) in bytes.iter().enumerate() {
            if let Some(held) = self.byte(address.wrapping_add(nth as u64)) {
                *held = byte;
            }
        }
    }

    /// The registers in the format of `fxsave`.
    pub fn image(&self) -> [u8; LEGACY_BYTES] {
        let (mut image, x87) = ([0; LEGACY_BYTES], self.x87.unwrap_or(X87::INITIAL));
        image[0..2].copy_from_slice(&x87.control.to_le_bytes());
        image[2..4].copy_from_slice(&x87.status.to_le_bytes());
        image[4] = x87.tags;
        image[24..28].copy_from_slice(&self.mxcsr.to_le_bytes());
        for (slot, value) in image[32..160].chunks_mut(16).zip(x87.stack) {
            slot.copy_from_slice(&value.to_le_bytes());
        }
        for (slot, vector) in image[160..].chunks_mut(16).zip(&self.vectors) {
            slot.copy_from_slice(&vector.0[..16]);
        }
        image
    }
}

/// The whole of the general register that this one is a part of.
impl Index<Register> for State {
    type Output = u64;

    fn index(&self, register: Register) -> &u64 {
        &self.general[register.full_register().number()]
    }
}

impl IndexMut<Register> for State {
    fn index_mut(&mut self, register: Register) -> &mut u64 {
        &mut self.general[register.full_register().number()]
    }
}

/// Some code, and the state in which it starts.
#[derive(Clone, Debug)]
pub struct Case {
    /// The first instruction.
    pub instruction: Instruction,
    pub code: Vec<u8>,
    pub state: State,
    /// The address of the memory operand, if there is one.
    pub address: Option<u64>,
}

/// The exception that ends a case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It has reached an `int3`.
    Completed,
    /// A page fault, on the page at this address.
    Page(u64),
    Protection,
    Divide,
    Float,
    Undefined,
    /// The interpreter has refused an instruction by name.
    Refused,
    /// The interpreter has refused a locked access across two lines.
    SplitLock,
}

/// How a case has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub ending: Ending,
    pub state: State,
}

impl Outcome {
    /// A line for each part in which it differs from what was expected.
    pub fn differences(&self, expected: &Self, start: &State) -> String {
        let mut text = String::new();
        if self.ending != expected.ending {
            writeln!(text, "    ends as {:x?}, not {:x?}", self.ending, expected.ending).unwrap();
        }
        let all = parts(start).into_iter().zip(parts(&self.state)).zip(parts(&expected.state));
        for (((name, was), (_, is)), (_, expected)) in all.filter(|it| it.0.1 != it.1).take(6) {
            writeln!(text, "    {name}: was {was}\n      is       {is}\n      expected {expected}")
                .unwrap();
        }
        text
    }
}

/// Each register and each 16 bytes of memory, by name, in hexadecimal.
pub fn parts(state: &State) -> Vec<(String, String)> {
    let mut parts = Vec::new();
    for (register, value) in Gpr::ALL.iter().zip(state.general) {
        parts.push((format!("{register:?}").to_lowercase(), format!("{value:x}")));
    }
    parts.push(("rip".into(), format!("{:x}", state.rip)));
    parts.push(("flags".into(), format!("{:03x}", state.flags)));
    parts.push(("mxcsr".into(), format!("{:04x}", state.mxcsr)));
    for (nth, vector) in state.vectors.iter().enumerate() {
        parts.push((format!("ymm{nth}"), hexadecimal(&vector.0)));
    }
    if let Some(X87 { control, status, tags, stack }) = state.x87 {
        parts.push(("fcw fsw tags".into(), format!("{control:04x} {status:04x} {tags:08b}")));
        for (nth, value) in stack.iter().enumerate() {
            parts.push((format!("st{nth}"), hexadecimal(&value.to_le_bytes()[..10])));
        }
    }
    for (address, bytes) in (state.window..).step_by(16).zip(state.memory.chunks(16)) {
        parts.push((format!("[{address:x}]"), hexadecimal(bytes)));
    }
    parts
}

/// Bytes as one little-endian number, in groups of four.
pub fn hexadecimal(bytes: &[u8]) -> String {
    let group = |bytes: &[u8]| format!("{:01$x}", number(bytes), 2 * bytes.len());
    bytes.chunks(4).rev().map(group).collect::<Vec<_>>().join("_")
}

/// Up to 16 bytes as a little-endian number.
pub fn number(bytes: &[u8]) -> u128 {
    bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u128::from(byte))
}
