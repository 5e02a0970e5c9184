//! Runs a case in the interpreter, in each of the ways that must give the same result.

use crate::bus::{Recorder, crosses_line, is_locked};
use crate::layout::*;
use crate::pages::{Backing, PageTable};
use crate::state::{ARITHMETIC, Case, DIRECTION, Ending, LEGACY_BYTES, Outcome, State, X87};
use crashbed_x86::{Access, Code, Cpu, Fault, Flags, Gpr, PAGE_BYTES, Stop, Use};
use std::sync::Arc;

/// The x87 state goes in and out through this page, so that the test needs no other way to reach
/// it.
const IMAGE: u64 = 0x3000_0000;
/// `fxrstor64 [rax]` and `fxsave64 [rax]`, with addresses that no case jumps to.
const RESTORE: (u64, [u8; 4]) = (CODE, [0x48, 0x0f, 0xae, 0x08]);
const SAVE: (u64, [u8; 4]) = (CODE + 8, [0x48, 0x0f, 0xae, 0x00]);

const JUMPS_MAX: u64 = 100_000;

/// Where a case's data lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Memory {
    /// In private pages that the translation cache lacks, so that the general handlers run.
    Cold,
    /// In private pages that it has, so that the specialized handlers run.
    Warm,
    Bus,
    /// On a bus that suspends the processor at every access.
    SlowBus,
    /// On that bus, but for the first page, so that an operand can be of both kinds.
    Mixed,
}

/// What the interpreter has made of a case.
pub struct Run {
    pub outcome: Outcome,
    /// The accesses, and the ending, with the data on the bus.
    pub on_bus: (Vec<Access>, Ending),
    /// Whether it has stopped as [`Stop::Looped`].
    pub has_looped: bool,
}

/// Runs a case in every way. An error says how two of them disagree.
pub fn run(case: &Case) -> Result<Run, String> {
    let pages = Pages::new(case);
    let (expected, ..) = run_once(case, &pages, &mut Code::general(), Memory::Cold);
    let mut run =
        Run { on_bus: (Vec::new(), expected.ending), outcome: expected, has_looped: false };
    if run.outcome.ending == Ending::Refused {
        return Ok(run);
    }
    let mut code = Code::default();
    for memory in [Memory::Cold, Memory::Warm, Memory::Bus, Memory::SlowBus, Memory::Mixed] {
        let (mut outcome, accesses, has_looped) = run_once(case, &pages, &mut code, memory);
        run.has_looped |= has_looped;
        if memory == Memory::Bus {
            run.on_bus = (accesses, outcome.ending);
        } else if memory == Memory::SlowBus && accesses != run.on_bus.0 {
            return Err(format!(
                "    suspended, it makes {accesses:x?}\n    not {:x?}\n",
                run.on_bus.0
            ));
        }
        let is_on_bus = !matches!(memory, Memory::Cold | Memory::Warm);
        if outcome.ending == Ending::SplitLock && is_on_bus && is_split_lock(case) {
            continue;
        }
        // Flags that nothing would have read are not kept for a later instruction's fault.
        if outcome.ending != Ending::Completed && outcome.state.rip != START {
            outcome.state.flags = run.outcome.state.flags;
        }
        if outcome != run.outcome {
            let differences = outcome.differences(&run.outcome, &case.state);
            return Err(format!(
                "    {memory:?} memory against the general handlers:\n{differences}"
            ));
        }
    }
    Ok(run)
}

pub fn is_split_lock(Case { instruction, address, .. }: &Case) -> bool {
    is_locked(instruction)
        && address.is_some_and(|it| crosses_line(it, instruction.memory_size().size()))
}

/// The first contents of a case's pages.
struct Pages {
    code: Arc<[u8]>,
    data: Arc<[u8]>,
}

impl Pages {
    fn new(Case { code: bytes, state, .. }: &Case) -> Self {
        let mut code = [INT3; PAGE_BYTES as usize];
        for (address, bytes) in [(RESTORE.0, &RESTORE.1[..]), (SAVE.0, &SAVE.1), (START, bytes)] {
            code[(address - CODE) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        let mut data = [0; DATA_BYTES as usize];
        data[(state.window - DATA) as usize..][..state.memory.len()].copy_from_slice(&state.memory);
        Self { code: code.into(), data: data.into() }
    }

    fn map(&self, memory: Memory) -> PageTable {
        let mut space = PageTable::default();
        let code = Backing::Private(self.code.clone(), 0);
        space.map(CODE..CODE + PAGE_BYTES, Use::Execute, code);
        space.map(IMAGE..IMAGE + PAGE_BYTES, Use::Write, Backing::zeros());
        let backing = |start| match memory {
            Memory::Bus | Memory::SlowBus => Backing::Bus,
            Memory::Mixed if start != DATA => Backing::Bus,
            _ => Backing::Private(self.data.clone(), (start - DATA) as usize),
        };
        space.map(READ_ONLY..READ_ONLY + PAGE_BYTES, Use::Read, backing(READ_ONLY));
        for page in WRITABLE.into_iter().flat_map(|range| range.step_by(PAGE_BYTES as usize)) {
            space.map(page..page + PAGE_BYTES, Use::Write, backing(page));
        }
        space
    }
}

/// Gives the outcome, the accesses on the bus, and whether the processor has stopped for a loop.
fn run_once(
    case: &Case,
    pages: &Pages,
    code: &mut Code,
    memory: Memory,
) -> (Outcome, Vec<Access>, bool) {
    let (mut cpu, start) = (Cpu::default(), &case.state);
    let is_slow = matches!(memory, Memory::SlowBus | Memory::Mixed);
    let mut bus = Recorder {
        pages: pages.map(memory),
        state: start.clone(),
        accesses: Vec::new(),
        is_slow,
        answer: None,
    };
    if memory == Memory::Warm {
        bus.pages.write(&mut cpu.memory, start.window, &start.memory);
        bus.pages.read(&mut cpu.memory, READ_ONLY, &mut [0], Use::Read).unwrap();
    }
    if start.x87.is_some() {
        bus.pages.write(&mut cpu.memory, IMAGE, &start.image());
        if !move_x87(RESTORE.0, &mut cpu, code, &mut bus) {
            return (Outcome { ending: Ending::Refused, state: bus.state }, Vec::new(), false);
        }
    }
    load(start, &mut cpu);
    let (ending, has_looped) = finish(&mut cpu, code, &mut bus);
    save(&cpu, &mut bus.state);
    // This stops at the first page of the bus, whose contents are there already.
    _ = bus.pages.read(&mut cpu.memory, start.window, &mut bus.state.memory, Use::Read);
    if start.x87.is_some() {
        let mut image = [0; LEGACY_BYTES];
        assert!(move_x87(SAVE.0, &mut cpu, code, &mut bus));
        bus.pages.read(&mut cpu.memory, IMAGE, &mut image, Use::Read).unwrap();
        bus.state.x87 = Some(X87::from_image(&image));
    }
    (Outcome { ending, state: bus.state }, bus.accesses, has_looped)
}

/// Runs [`RESTORE`] or [`SAVE`], and tells whether that has worked.
fn move_x87(rip: u64, cpu: &mut Cpu, code: &mut Code, bus: &mut Recorder) -> bool {
    let mut registers = cpu.registers.clone();
    (registers.rip, registers[Gpr::Rax]) = (rip, IMAGE);
    cpu.start(registers);
    code.run(cpu, bus) == Stop::Fault(Fault::Breakpoint)
}

fn load(state: &State, cpu: &mut Cpu) {
    let registers = &mut cpu.registers;
    for (register, value) in Gpr::ALL.into_iter().zip(state.general) {
        registers[register] = value;
    }
    registers.rip = state.rip;
    registers.flags = Flags::from_bits(state.flags);
    registers.direction = state.flags & DIRECTION != 0;
    (registers.fs_base, registers.gs_base) = (FS_BASE, GS_BASE);
    (registers.vectors, registers.mxcsr) = (state.vectors, state.mxcsr);
    cpu.jumps_left = JUMPS_MAX;
}

fn save(Cpu { registers, .. }: &Cpu, state: &mut State) {
    assert_eq!(registers[Gpr::Zero], 0);
    state.general = Gpr::ALL.map(|register| registers[register]);
    state.rip = registers.rip;
    state.flags = registers.rflags() & (ARITHMETIC | DIRECTION);
    (state.vectors, state.mxcsr) = (registers.vectors, registers.mxcsr);
}

/// Runs until a fault. It also tells whether the processor has stopped for a loop.
fn finish(cpu: &mut Cpu, code: &mut Code, bus: &mut Recorder) -> (Ending, bool) {
    let mut has_looped = false;
    let fault = loop {
        match code.run(cpu, bus) {
            Stop::Suspended => cpu.answer(bus.answer.take().unwrap()),
            Stop::Looped => has_looped = true,
            // The only call that cases make is `sched_yield`.
            Stop::SystemCall => cpu.registers[Gpr::Rax] = 0,
            Stop::OutOfJumps => panic!("the case does not end"),
            Stop::Fault(fault) => break fault,
        }
    };
    let ending = match fault {
        Fault::Breakpoint => Ending::Completed,
        Fault::Page(address, _) => Ending::Page(address / PAGE_BYTES * PAGE_BYTES),
        Fault::Misaligned(..) | Fault::Protection => Ending::Protection,
        Fault::Divide => Ending::Divide,
        Fault::Float => Ending::Float,
        Fault::Undefined => Ending::Undefined,
        Fault::Unsupported(_) => Ending::Refused,
        Fault::SplitLock => Ending::SplitLock,
        Fault::Guarded(..) => panic!("a case has no guarded bytes"),
        Fault::OutOfMemory => panic!("a case has only a few pages"),
    };
    (ending, has_looped)
}
