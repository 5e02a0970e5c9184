//! What the prover knows of a process, and which of those states it has seen.

use crashbed_x86::{Flags, Gpr, Registers, Vector};
use iced_x86::Register;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;

/// A place that has had more values than this at one point of the code becomes unknown there.
const VALUES_MAX: usize = 10;

/// The size of the parts of private memory that are known or unknown as a whole.
pub(super) const PART_BYTES: u64 = 4;

#[derive(Clone)]
pub(super) struct State {
    pub registers: Registers,
    /// The unknown registers, at their [`bit`]s.
    unknown: u32,
    /// The unknown flags, as iced numbers them.
    pub unknown_flags: u32,
    /// The parts of private memory that have been written, by address. `None` is unknown.
    pub written: BTreeMap<u64, Option<u32>>,
    /// The calls that have not returned.
    pub callers: Vec<u64>,
    /// The address of the last shared access. It tells the rounds of a scan apart.
    pub last_shared: u64,
}

/// Anything that has a value in a state.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    /// The register with this [`bit`]'s number.
    Register(u32),
    Memory(u64),
    /// The flags, and the other small registers.
    Modes,
}

/// A bit for each general register, and then one for each vector. Other registers have none.
fn bit(register: Register) -> u32 {
    match register {
        _ if register.is_gpr() => 1 << register.full_register().number(),
        _ if register.is_vector_register() => 1 << (16 + register.number() % 16),
        _ => 0,
    }
}

impl State {
    pub fn of(registers: &Registers) -> Self {
        let (written, callers) = Default::default();
        Self {
            registers: registers.clone(),
            unknown: 0,
            unknown_flags: 0,
            written,
            callers,
            last_shared: 0,
        }
    }

    pub fn is_unknown(&self, register: Register) -> bool {
        self.unknown & bit(register) != 0
    }

    pub fn set_unknown(&mut self, register: Register, is_unknown: bool) {
        self.unknown = self.unknown & !bit(register) | if is_unknown { bit(register) } else { 0 };
    }

    /// Each place with its value, if that is known.
    fn values(&self) -> impl Iterator<Item = (Place, Option<Vector>)> {
        let number = |words: &[u64]| {
            let mut vector = Vector::default();
            vector
                .0
                .iter_mut()
                .zip(words.iter().flat_map(|it| it.to_le_bytes()))
                .for_each(|(to, it)| *to = it);
            vector
        };
        let Registers { flags, direction, mxcsr, vectors, .. } = self.registers;
        // Flags are seldom read far from where they are set, so a few unknown ones stand for all.
        let flags = if self.unknown_flags == 0 { flags } else { Flags::default() };
        let modes = [flags.bits(), self.unknown_flags.into(), direction.into(), mxcsr.into()];
        let registers = Gpr::ALL.map(|it| number(&[self.registers[it]])).into_iter().chain(vectors);
        let registers = (0..).zip(registers).map(|(nth, value)| {
            (Place::Register(nth), (self.unknown >> nth & 1 == 0).then_some(value))
        });
        let memory = self.written.iter().map(move |(&address, part)| {
            (Place::Memory(address), part.map(|part| number(&[part.into()])))
        });
        registers.chain(memory).chain([(Place::Modes, Some(number(&modes)))])
    }

    fn forget(&mut self, place: Place) {
        match place {
            Place::Register(nth) => self.unknown |= 1 << nth,
            Place::Memory(address) => drop(self.written.insert(address, None)),
            Place::Modes => self.unknown_flags = ARITHMETIC_FLAGS,
        }
    }
}

/// iced's bits for the six arithmetic flags.
const ARITHMETIC_FLAGS: u32 = {
    use iced_x86::RflagsBits as Bits;
    Bits::OF | Bits::SF | Bits::ZF | Bits::AF | Bits::CF | Bits::PF
};

/// The states that have been seen at one point of the code.
#[derive(Default)]
pub(super) struct Visits {
    values: FxHashMap<Place, Vec<Vector>>,
    states: FxHashSet<Vec<(Place, Option<[u8; 32]>)>>,
}

impl Visits {
    /// Forgets the values in a state that keep changing, and says whether it is then a new one.
    pub fn is_new(&mut self, state: &mut State) -> bool {
        if state.unknown_flags != 0 {
            state.forget(Place::Modes);
        }
        for (place, value) in Vec::from_iter(state.values()) {
            let values = self.values.entry(place).or_default();
            if values.len() > VALUES_MAX {
                state.forget(place);
            } else {
                values.extend(value.filter(|value| !values.contains(value)));
            }
        }
        self.states
            .insert(state.values().map(|(place, value)| (place, value.map(|it| it.0))).collect())
    }
}
