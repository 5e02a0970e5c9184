//! Random small programs, and a `Program` that interprets them.

use crashbed_algorithms::program::{Atomic, Private, Processor, Program, Register};
use crashbed_algorithms::value;
use crashbed_algorithms::writable::{Object, Recycling, WritableCas};
use crashbed_memory::{Array, Cell, Layout, Memory};
use proptest::collection::vec;
use proptest::prelude::*;
use std::ops::ControlFlow::{self, Break, Continue};

/// Values are taken modulo this, so that they keep returning.
pub const VALUES: u64 = 3;
/// How often a function may jump back.
pub const FUEL: u64 = 2;
pub const OPERATIONS: usize = 2;
const SUBROUTINES: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// Read and CASed.
    Atomic,
    /// Read and written.
    Register,
    /// Read, written and CASed.
    Racy,
    /// The same, and allocated at its first use.
    Late,
    /// One of the process's two private cells.
    Private(usize),
}

pub const SHARED: [Place; 4] = [Place::Atomic, Place::Register, Place::Racy, Place::Late];

/// An instruction of a machine with one accumulator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Code {
    Read(Place),
    /// Writes the accumulator plus so much.
    Write(Place, u64),
    /// From the accumulator, to it plus so much. The accumulator becomes 1 on success, else 0.
    Cas(Place, u64),
    Set(u64),
    SkipIfZero,
    /// Jumps to the function's start while there is fuel.
    Loop,
    /// Passes the accumulator to the function with this index, and takes its result.
    Call(usize),
}

/// Subroutines, then each process's operations, then a function that reads all shared places.
#[derive(Clone, Debug)]
pub struct Listing {
    pub processes: usize,
    pub functions: Vec<Vec<Code>>,
}

impl Listing {
    pub fn operation(&self, process: usize, index: usize) -> usize {
        SUBROUTINES + process * OPERATIONS + index
    }

    pub fn observation(&self) -> usize {
        self.functions.len() - 1
    }
}

/// Appends a value to the record of all that a function has seen.
pub fn digest(earlier: u64, value: u64) -> u64 {
    earlier.wrapping_mul(1_000_003).wrapping_add(value).wrapping_add(1)
}

/// A function that calls only those below `callable`.
fn function(callable: usize, len_max: usize) -> impl Strategy<Value = Vec<Code>> {
    use Place::*;
    let among = |places: &[Place]| proptest::sample::select(places.to_vec());
    let code = prop_oneof![
        5 => among(&[Atomic, Register, Racy, Late, Private(0), Private(0), Private(1)])
            .prop_map(Code::Read),
        5 => (among(&[Register, Racy, Late, Private(0), Private(0), Private(1)]), 0..VALUES)
            .prop_map(|(place, add)| Code::Write(place, add)),
        4 => (among(&[Atomic, Atomic, Racy, Late]), 0..VALUES)
            .prop_map(|(place, add)| Code::Cas(place, add)),
        1 => (0..VALUES).prop_map(Code::Set),
        2 => Just(Code::SkipIfZero),
        1 => Just(Code::Loop),
        2 => (0..SUBROUTINES).prop_map(move |callee| match callable {
            0 => Code::Read(Atomic),
            _ => Code::Call(callee % callable),
        }),
    ];
    vec(code, 1..=len_max)
}

pub fn listings() -> impl Strategy<Value = Listing> {
    prop_oneof![3 => Just((2, 4)), 1 => Just((3, 1))].prop_flat_map(|(processes, len_max)| {
        let operations = vec(function(SUBROUTINES, len_max), processes * OPERATIONS);
        (function(0, 2), function(1, 2), operations).prop_map(
            move |(leaf, inner, mut operations)| {
                for last in operations.iter_mut().skip(OPERATIONS - 1).step_by(OPERATIONS) {
                    last.extend([0, 1].map(|cell| Code::Read(Place::Private(cell))));
                }
                let observation = SHARED.map(Code::Read).to_vec();
                let functions = [vec![leaf, inner], operations, vec![observation]].concat();
                Listing { processes, functions }
            },
        )
    })
}

value! {
    struct Machine { pc: usize, accumulator: u64, fuel: u64, seen: u64 }
}

pub struct Interpreter<R> {
    listing: Listing,
    atomic: Cell<Atomic<u64>>,
    register: Cell<Register<u64>>,
    late: Cell<Atomic<Option<Object>>>,
    racy: WritableCas<R>,
    private: Array<Cell<Private<u64>>>,
}

impl<R: Recycling> Interpreter<R> {
    pub fn layout(layout: &mut Layout, listing: Listing) -> Self {
        Self {
            atomic: layout.cell("atomic"),
            register: layout.cell("register"),
            late: layout.cell("late"),
            racy: WritableCas::layout(layout, 1),
            private: layout.array("private", 2 * listing.processes),
            listing,
        }
    }

    pub async fn initialize(&self, memory: &impl Memory) {
        self.racy.initialize(memory).await;
    }

    fn private(&self, cpu: &impl Processor, cell: usize) -> Cell<Private<u64>> {
        self.private.at(2 * cpu.process().index() + cell)
    }

    async fn object(&self, cpu: &mut impl Processor, place: Place) -> Object {
        if place == Place::Racy {
            return self.racy.objects().at(0usize);
        }
        cpu.retry(async |cpu| {
            let object = cpu.read(self.late).await;
            if object.is_none() {
                let fresh = self.racy.allocate(cpu, 0).await;
                cpu.cas(self.late, None, Some(fresh)).await;
            }
            object
        })
        .await
    }

    async fn read(&self, cpu: &mut impl Processor, place: Place) -> u64 {
        match place {
            Place::Atomic => cpu.read(self.atomic).await,
            Place::Register => cpu.read(self.register).await,
            Place::Private(cell) => cpu.read(self.private(cpu, cell)).await,
            Place::Racy | Place::Late => {
                let object = self.object(cpu, place).await;
                self.racy.read(cpu, object).await
            }
        }
    }

    async fn write(&self, cpu: &mut impl Processor, place: Place, value: u64) {
        match place {
            Place::Register => cpu.write(self.register, value).await,
            Place::Private(cell) => cpu.write(self.private(cpu, cell), value).await,
            _ => {
                let object = self.object(cpu, place).await;
                self.racy.write(cpu, object, value).await;
            }
        }
    }

    async fn cas(&self, cpu: &mut impl Processor, place: Place, old: u64, new: u64) -> bool {
        if place == Place::Atomic {
            return cpu.cas(self.atomic, old, new).await;
        }
        let object = self.object(cpu, place).await;
        self.racy.cas(cpu, object, old, new).await
    }

    /// Runs two instructions, so that boundaries fall both between rounds and within them.
    async fn round(
        &self,
        cpu: &mut impl Processor<Program = Self>,
        function: usize,
        mut now: Machine,
    ) -> ControlFlow<(u64, u64), Machine> {
        for _ in 0..2 {
            let Some(&code) = self.listing.functions[function].get(now.pc) else {
                return Break((now.accumulator, now.seen));
            };
            now.pc += 1;
            let held = now.accumulator;
            match code {
                Code::Read(place) => now.accumulator = self.read(cpu, place).await,
                Code::Write(place, add) => self.write(cpu, place, (held + add) % VALUES).await,
                Code::Cas(place, add) => {
                    let won = self.cas(cpu, place, held, (held + add) % VALUES).await;
                    now.accumulator = won.into();
                }
                Code::Set(value) => now.accumulator = value,
                Code::SkipIfZero => now.pc += usize::from(held == 0),
                Code::Loop if now.fuel > 0 => (now.pc, now.fuel) = (0, now.fuel - 1),
                Code::Loop => {}
                Code::Call(callee) => {
                    let (result, seen) = cpu.call((callee, held)).await;
                    (now.accumulator, now.seen) = (result, digest(now.seen, seen));
                }
            }
            now.seen = digest(now.seen, now.accumulator);
        }
        Continue(now)
    }
}

impl<R: Recycling> Program for Interpreter<R> {
    /// A function, and its first accumulator.
    type Call = (usize, u64);
    /// The last accumulator, and a digest of all earlier ones.
    type Output = (u64, u64);

    const DEPTH: usize = SUBROUTINES + 1;

    async fn run(
        &self,
        cpu: &mut impl Processor<Program = Self>,
        (function, accumulator): Self::Call,
    ) -> Self::Output {
        let start = Machine { pc: 0, accumulator, fuel: FUEL, seen: 0 };
        cpu.repeat(start, async |cpu, now| self.round(cpu, function, now).await).await
    }
}
