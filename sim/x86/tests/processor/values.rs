//! The values of operands. They favour the edges, and values near others of the same case.

use crate::dice::Dice;
use crate::floats::{self, Format};
use iced_x86::MemorySize;

/// What the lanes of a case's operands hold.
#[derive(Clone, Copy)]
pub enum Lanes {
    /// Integers of so many bytes.
    Integers(usize),
    Floats(Format),
    /// Characters of so many bytes, from a small alphabet that has the terminator.
    Text(usize),
}

impl Lanes {
    /// Mostly the type that an instruction reads, and sometimes any other.
    pub fn draw(size: MemorySize, dice: &mut Dice) -> Self {
        match size.element_type() {
            MemorySize::Float80 => Self::Floats(floats::EXTENDED),
            _ if dice.one_in(5) => Self::any(dice),
            MemorySize::Float16 => Self::Floats(floats::HALF),
            MemorySize::Float32 => Self::Floats(floats::SINGLE.mixed(dice)),
            MemorySize::Float64 => Self::Floats(floats::DOUBLE.mixed(dice)),
            element if matches!(element.size(), 1 | 2 | 4 | 8) => Self::Integers(element.size()),
            _ => Self::any(dice),
        }
    }

    fn any(dice: &mut Dice) -> Self {
        match dice.one_in(3) {
            true => Self::Floats(dice.pick(&[floats::SINGLE, floats::DOUBLE])),
            false => Self::Integers(dice.pick(&[1, 2, 4, 8])),
        }
    }

    fn bytes(self) -> usize {
        match self {
            Self::Integers(bytes) | Self::Text(bytes) => bytes,
            Self::Floats(format) => format.bytes(),
        }
    }
}

/// An integer of so many bytes.
pub fn integer(bytes: usize, dice: &mut Dice) -> u64 {
    let bits = 8 * bytes as u64;
    let value = match dice.below(10) {
        0 => 0,
        1 => dice.around_zero(2) as u64,
        2 => dice.below(70),
        3 => (1u64 << (bits - 1)).wrapping_add_signed(dice.around_zero(1)),
        4 => (1u64 << dice.below(bits)).wrapping_add_signed(dice.around_zero(1)),
        5 => {
            let limit = 1u64 << dice.pick(&[7, 8, 15, 16, 31, 32]);
            dice.pick(&[limit, limit.wrapping_neg()]).wrapping_add_signed(dice.around_zero(1))
        }
        6 => (dice.bits() as i64 >> (64 - bits + dice.below(bits))) as u64,
        _ => dice.bits(),
    };
    value & u64::MAX >> (64 - bits)
}

/// Draws the values of one case.
pub struct Values {
    pub lanes: Lanes,
    /// The lanes so far.
    drawn: Vec<u128>,
}

impl Values {
    pub fn new(lanes: Lanes) -> Self {
        Self { lanes, drawn: Vec::new() }
    }

    pub fn lane(&mut self, dice: &mut Dice) -> u128 {
        let other = (!self.drawn.is_empty()).then(|| dice.pick(&self.drawn));
        let value = match (self.lanes, other) {
            (Lanes::Floats(format), _) => format.draw(other, dice),
            (Lanes::Text(_), _) if dice.one_in(24) => 0,
            (Lanes::Text(_), _) => dice.pick(&[0x61, 0x61, 0x61, 0x62, 0x62, 0x7f, 0x8080, 0xffff]),
            (_, Some(other)) if dice.one_in(4) => {
                dice.pick(&[other, other, other.wrapping_add(1), other.wrapping_neg(), !other])
            }
            (Lanes::Integers(bytes), _) => integer(bytes, dice).into(),
        };
        self.drawn.push(value);
        value
    }

    /// The 32 bytes of a vector, or of an operand in memory.
    pub fn vector(&mut self, dice: &mut Dice) -> [u8; 32] {
        let (mut vector, bytes) = ([0; 32], self.lanes.bytes());
        // An exception in any lane hides the others, and tests look for vectors that are all alike.
        let only = dice.one_in(6).then(|| self.lane(dice));
        for lane in vector.chunks_exact_mut(bytes) {
            let value = only.unwrap_or_else(|| self.lane(dice));
            lane.copy_from_slice(&value.to_le_bytes()[..bytes]);
        }
        vector
    }

    /// The whole of a general register, of which an instruction uses so many bytes.
    pub fn general(&mut self, bytes: usize, dice: &mut Dice) -> u64 {
        let low = match self.lanes {
            Lanes::Integers(lane) if lane == bytes => self.lane(dice) as u64,
            _ => integer(bytes, dice),
        };
        let mask = u64::MAX >> (64 - 8 * bytes);
        low & mask | dice.bits() & !mask
    }
}
