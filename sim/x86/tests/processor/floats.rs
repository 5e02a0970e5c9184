//! Floating-point operands, modes, and saved images of them.

use crate::dice::Dice;
use crate::state::{State, X87};
use crate::values::{Lanes, Values};
use iced_x86::{Instruction, Mnemonic::*, Register};

/// A binary floating-point format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Format {
    exponent_bits: u64,
    fraction_bits: u64,
    has_integer_bit: bool,
    mix: Mix,
}

/// Which values of a format are drawn. One extreme lane keeps a whole vector off the fast path, so
/// some cases must have hardly any.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mix {
    Any,
    /// Mostly moderate numbers.
    Moderate,
    /// Mostly moderate numbers with few bits, whose sums and products are exact.
    Short,
}

pub const HALF: Format = Format::new(5, 10, false);
pub const SINGLE: Format = Format::new(8, 23, false);
pub const DOUBLE: Format = Format::new(11, 52, false);
pub const EXTENDED: Format = Format::new(15, 63, true);

/// Exponents at which a conversion to an integer or to a narrower format changes its behaviour.
const LIMITS: [i64; 17] =
    [-1074, -1022, -149, -126, -24, -14, -1, 0, 15, 23, 31, 52, 59, 63, 64, 127, 1023];

impl Format {
    const fn new(exponent_bits: u64, fraction_bits: u64, has_integer_bit: bool) -> Self {
        Self { exponent_bits, fraction_bits, has_integer_bit, mix: Mix::Any }
    }

    /// The same format, with a mix of values for one case.
    pub fn mixed(self, dice: &mut Dice) -> Self {
        Self { mix: dice.pick(&[Mix::Any, Mix::Any, Mix::Any, Mix::Moderate, Mix::Short]), ..self }
    }

    fn significand_bits(self) -> u64 {
        self.fraction_bits + u64::from(self.has_integer_bit)
    }

    pub fn bytes(self) -> usize {
        (1 + self.exponent_bits + self.significand_bits()) as usize / 8
    }

    /// A value, which may be near another one.
    pub fn draw(self, other: Option<u128>, dice: &mut Dice) -> u128 {
        let top = (1 << self.exponent_bits) - 1;
        let (bias, sign) = (top / 2, u128::from(dice.one_in(2)) << (8 * self.bytes() - 1));
        let near = other.map_or(bias, |it| (it >> self.significand_bits()) as i64 & top);
        if let Some(other) = other.filter(|_| dice.one_in(8)) {
            return other ^ sign ^ dice.pick(&[0, 0, 1, 2]);
        }
        let exponent = match dice.below(16) {
            _ if self.mix != Mix::Any && !dice.one_in(24) => bias + dice.around_zero(4),
            0 | 1 => 0,
            2 | 3 => top,
            4 => dice.pick(&[1, top - 1, bias / 2, bias + bias / 2]) + dice.around_zero(2),
            5 | 6 => bias + dice.pick(&LIMITS) + dice.around_zero(1),
            7 => dice.below(top as u64) as i64,
            8 | 9 => near + dice.around_zero(self.fraction_bits + 3),
            10 => near + dice.around_zero(1),
            // A product with the other one is then about to underflow or to overflow.
            11 => dice.pick(&[0, top]) + bias - near + dice.around_zero(2),
            _ => bias + dice.around_zero(8),
        };
        let exponent = exponent.clamp(0, top) as u128;
        let is_special = exponent == 0 || exponent == top as u128;
        let fraction = if is_special && dice.one_in(2) { 0 } else { self.fraction(dice) };
        // The wrong integer bit gives the formats that the x87 no longer supports.
        let integer_bit = self.has_integer_bit && (exponent != 0) != dice.one_in(40);
        sign | exponent << self.significand_bits()
            | u128::from(integer_bit) << self.fraction_bits
            | u128::from(fraction)
    }

    fn fraction(self, dice: &mut Dice) -> u64 {
        let place = dice.below(self.fraction_bits);
        let is_short = self.mix == Mix::Short && !dice.one_in(24);
        let fraction = match dice.below(8) {
            kind if is_short || kind == 2 => dice.bits() << (self.fraction_bits - dice.below(5)),
            0 => dice.around_zero(2) as u64,
            1 => dice.pick(&[1 << place, u64::MAX << place, (1 << place) - 1]),
            // A tie, or nearly one, for rounding at some place.
            3 | 4 => {
                let kept = dice.pick(&[10, 23, 52, place]).min(self.fraction_bits - 1);
                let tie = (dice.bits() | 1) << (self.fraction_bits - 1 - kept);
                tie.wrapping_add_signed(dice.pick(&[0, 0, 1, -1]))
            }
            _ => dice.bits(),
        };
        fraction & ((1 << self.fraction_bits) - 1)
    }
}

/// The six masks of exceptions. Mostly all are set.
fn masks(dice: &mut Dice) -> u64 {
    if dice.one_in(6) { dice.below(64) } else { 0x3f }
}

/// The six sticky flags of exceptions. Mostly all are clear, so that a new one shows.
fn raised(dice: &mut Dice) -> u64 {
    if dice.one_in(6) { dice.below(64) } else { 0 }
}

pub fn mxcsr(dice: &mut Dice) -> u32 {
    // Programs run with these, before and after their first inexact result.
    const USUAL: [u32; 2] = [0x1f80, 0x1fa0];
    if dice.one_in(3) {
        return dice.pick(&USUAL);
    }
    let (denormals_are_zero, flush_to_zero) = (dice.one_in(4), dice.one_in(4));
    let rounding = dice.pick(&[0, 0, 1, 2, 3]);
    let modes =
        u64::from(denormals_are_zero) << 6 | rounding << 13 | u64::from(flush_to_zero) << 15;
    (raised(dice) | masks(dice) << 7 | modes) as u32
}

pub fn x87(dice: &mut Dice) -> X87 {
    const CONDITION_CODES: u64 = 0x4700;
    const PENDING: u64 = 0x8080;
    let (masks, raised, top) = (masks(dice), raised(dice), dice.below(8));
    let (precision, rounding) = (dice.pick(&[3, 3, 3, 2, 0]), dice.pick(&[0, 0, 1, 2, 3]));
    let pending = if raised & !masks != 0 { PENDING } else { 0 };
    let any = dice.bits() as u8;
    let in_use: u8 = dice.pick(&[0x7f, 0x7f, 0x7f, 0x7f, 0x7f, 0xff, 0x03, any]);
    let mut values = Values::new(Lanes::Floats(EXTENDED.mixed(dice)));
    X87 {
        control: (masks | 0x40 | precision << 8 | rounding << 10) as u16,
        status: (raised | pending | top << 11 | dice.bits() & CONDITION_CODES) as u16,
        tags: in_use.rotate_left(top as u32),
        stack: std::array::from_fn(|_| values.lane(dice)),
    }
}

/// Sets the registers that an instruction needs to make sense, before its address is chosen. It
/// gives those that must then stay.
pub fn prepare_registers(
    instruction: &Instruction,
    state: &mut State,
    dice: &mut Dice,
) -> &'static [Register] {
    match instruction.mnemonic() {
        Xsave | Xsave64 | Xrstor | Xrstor64 => {
            // The host may have more components than x87, SSE and AVX.
            state[Register::RAX] = dice.pick(&[7, 7, 7, 6, 5, 4, 3, 2, 1, 0]) | dice.bits() << 32;
            state[Register::RDX] = dice.bits() << 32;
            &[Register::RAX, Register::RDX]
        }
        _ => &[],
    }
}

/// The contents of a memory operand that random bytes would hardly ever make valid.
pub fn operand(instruction: &Instruction, dice: &mut Dice) -> Option<Vec<u8>> {
    // MXCSR's bit 17 is reserved only on Intel's processors.
    let reserved = if dice.one_in(12) { 1 << dice.pick(&[16, 18, 31]) } else { 0 };
    Some(match instruction.mnemonic() {
        Ldmxcsr | Vldmxcsr => (mxcsr(dice) | reserved).to_le_bytes().into(),
        Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => {
            let mut state = State::new(0..0);
            (state.x87, state.mxcsr) = (Some(x87(dice)), mxcsr(dice) | reserved);
            state.vectors.iter_mut().for_each(|vector| dice.fill(&mut vector.0));
            let mut image = state.image().to_vec();
            image.resize(576, 0);
            image[512] = dice.pick(&[7, 7, 7, 6, 5, 4, 3, 2, 1, 0]);
            // A reserved bit of the header, in a byte that all processors check.
            if dice.one_in(12) {
                image[512 + dice.pick(&[6, 8, 16, 23])] = 0x10;
            }
            image
        }
        _ => return None,
    })
}
