//! The comparisons of strings in SSE4.2: `pcmpistri` and its kin.
//!
//! Each compares a pattern with a text, and finds a set of places in the text. Such a set is kept
//! as one bit for each character.

use super::control;
use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::flags::{Flags, signed};
use crate::op::Op;
use crate::registers::Gpr::{self, Rax, Rcx, Rdx};
use crate::stop::Step;
use crate::vector::{Lane, Vector};
use iced_x86::{Instruction, Mnemonic::*};
use std::hint::black_box;
use std::marker::PhantomData;
use std::ops::Not;

// The fields of the immediate.
const CHARACTER_TYPE: usize = 0x03;
const AGGREGATION: usize = 0x0c;
const EQUAL_ANY: usize = 0x00;
const RANGES: usize = 0x04;
const EQUAL_EACH: usize = 0x08;
const NEGATES: usize = 0x10;
const NEGATES_ONLY_TEXT: usize = 0x20;
/// It asks for the last place rather than the first, or for a mask of lanes rather than of bits.
const OTHER_OUTPUT: usize = 0x40;

/// It leaves the size of the registers that hold the lengths in [`Op::detail`], or 0 if the strings
/// end at a zero.
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    let (length_bytes, gives_index) = match instruction.mnemonic() {
        Pcmpistri | Vpcmpistri => (0, true),
        Pcmpistrm | Vpcmpistrm => (0, false),
        Pcmpestri | Vpcmpestri => (4, true),
        Pcmpestrm | Vpcmpestrm => (4, false),
        Pcmpestri64 | Vpcmpestri64 => (8, true),
        Pcmpestrm64 | Vpcmpestrm64 => (8, false),
        _ => return None,
    };
    op.detail = length_bytes;
    Some(match op.immediate as usize & CHARACTER_TYPE {
        0 => handlers::<u8>(gives_index),
        1 => handlers::<u16>(gives_index),
        2 => handlers::<i8>(gives_index),
        _ => handlers::<i16>(gives_index),
    })
}

fn handlers<T: Character>(gives_index: bool) -> Handlers {
    Handlers::general(if gives_index { find_index::<T> } else { find_mask::<T> })
}

trait Character: Lane + Ord + Default + Not<Output = Self> {
    /// The set of all places.
    const ALL: u32 = (1 << Self::PER_HALF) - 1;

    /// All ones, or all zeros.
    #[inline(always)]
    fn filled(with: bool) -> Self {
        if with { !Self::default() } else { Self::default() }
    }

    /// The set of the places at which something holds.
    #[inline(always)]
    fn places(holds: impl Fn(usize) -> bool) -> u32 {
        // If the optimizer sees how the lanes are used, it does not compare them all at once.
        black_box(&Vector::from_fn(16, |nth| Self::filled(holds(nth)))).signs::<Self>(16)
    }
}

impl<T: Lane + Ord + Default + Not<Output = T>> Character for T {}

/// The characters of an operand, of which only the first `length` are valid.
struct Text<T> {
    characters: Vector,
    length: usize,
    character: PhantomData<T>,
}

impl<T: Character> Text<T> {
    /// Reads an operand, which need not be aligned. Its length may be in a register.
    #[inline(always)]
    fn read(x: &mut Exec, nth: usize, length_in: Gpr) -> Step<Self> {
        let characters = x.read_unaligned(nth)?;
        let length = match x.op.detail {
            0 => T::places(|nth| characters.lane::<T>(nth) == T::default()).trailing_zeros().into(),
            bytes => signed(x.get(length_in, bytes), bytes).unsigned_abs(),
        };
        let length = length.min(T::PER_HALF as u64) as usize;
        Ok(Self { characters, length, character: PhantomData })
    }

    #[inline(always)]
    fn at(&self, nth: usize) -> T {
        self.characters.lane(nth)
    }

    /// The set of its valid places.
    fn valid(&self) -> u32 {
        (1 << self.length) - 1
    }

    /// The valid places whose characters are from `low` to `high`.
    #[inline(always)]
    fn between(&self, low: T, high: T) -> u32 {
        T::places(|nth| (low <= self.at(nth)) & (self.at(nth) <= high)) & self.valid()
    }

    /// The valid places that have a character.
    #[inline(always)]
    fn equal_to(&self, character: T) -> u32 {
        T::places(|nth| self.at(nth) == character) & self.valid()
    }

    /// The places that match a pattern, in one of the four ways.
    fn matching(&self, pattern: &Self, aggregation: usize) -> u32 {
        match aggregation {
            EQUAL_ANY => {
                (0..pattern.length).fold(0, |set, nth| set | self.equal_to(pattern.at(nth)))
            }
            RANGES => (0..pattern.length / 2).fold(0, |set, nth| {
                set | self.between(pattern.at(2 * nth), pattern.at(2 * nth + 1))
            }),
            // The strings also agree where both have ended.
            EQUAL_EACH => {
                let equal = T::places(|nth| self.at(nth) == pattern.at(nth));
                equal & self.valid() & pattern.valid() | T::ALL & !(self.valid() | pattern.valid())
            }
            // The pattern starts here. The part of it that lies beyond the register matches.
            _ => (0..pattern.length)
                .fold(T::ALL, |set, nth| set & (self.equal_to(pattern.at(nth)) | !T::ALL) >> nth),
        }
    }
}

/// Gives the set of places that the immediate asks for, and sets the flags.
fn find<T: Character>(x: &mut Exec) -> Step<u32> {
    let (pattern, text) = (Text::<T>::read(x, 0, Rax)?, Text::<T>::read(x, 1, Rdx)?);
    let control = control(x);
    let mut found = text.matching(&pattern, control & AGGREGATION);
    if control & NEGATES != 0 {
        found ^= if control & NEGATES_ONLY_TEXT != 0 { text.valid() } else { T::ALL };
    }
    let sign = if pattern.length < T::PER_HALF { Flags::SIGN } else { 0 };
    let flags = Flags::from_bits(sign).with_zero(text.length < T::PER_HALF);
    x.flags = flags.with(found != 0, found & 1 != 0);
    Ok(found)
}

fn find_index<T: Character>(x: &mut Exec) -> Step {
    let index = match find::<T>(x)? {
        0 => T::PER_HALF as u32,
        found if control(x) & OTHER_OUTPUT != 0 => found.ilog2(),
        found => found.trailing_zeros(),
    };
    x.set(Rcx, 4, index.into());
    Ok(())
}

fn find_mask<T: Character>(x: &mut Exec) -> Step {
    let mask = match find::<T>(x)? {
        found if control(x) & OTHER_OUTPUT == 0 => Vector::scalar(found),
        found => Vector::from_fn(16, |nth| T::filled(found >> nth & 1 != 0)),
    };
    x.set_vector(0, 16, mask);
    Ok(())
}
