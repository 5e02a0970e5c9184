//! System calls: a few of Linux's, and those that the runtime's `runtime.c` lists.

use super::thread::{Processor, Thread};
use crate::driver::program::Allocation;
use crate::driver::space::SHARED;
use crate::driver::trap::{Trap, TrapKind};
use crashbed_memory::{Address, Cell, Instruction, LINE_BYTES, Layout, Memory, Request, Shape};
use crashbed_x86::{Gpr, PAGE_BYTES};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

const SCHED_YIELD: u64 = 24;
const NANOSLEEP: u64 = 35;
const GETPID: u64 = 39;
const KILL: u64 = 62;
const GETTID: u64 = 186;
const FUTEX: u64 = 202;

const ALLOCATE: u64 = 0x1000;
const FREE: u64 = 0x1001;
const MEASURE: u64 = 0x1002;
const CLOCK: u64 = 0x1003;
const RANDOM: u64 = 0x1004;
const SAY: u64 = 0x1005;
const ABORT: u64 = 0x1006;
const REFUSE: u64 = 0x1007;
const SEQUENCE: u64 = 0x1008;
const MATH: u64 = 0x1009;

const ESRCH: u64 = 3;
const EAGAIN: u64 = 11;
const ETIMEDOUT: u64 = 110;

/// The first process's id.
const FIRST_PID: u64 = 1000;

const BLOCK_BYTES_MAX: u64 = 128 << 30;

/// Four bytes of a block that were never written. A size that is a multiple of this, with at most
/// a page more, was read from such bytes.
const RUBBISH: u64 = 0xa5a5_a5a5;

/// The registers of a system call's first four arguments.
const ARGUMENTS: [Gpr; 4] = [Gpr::Rdi, Gpr::Rsi, Gpr::Rdx, Gpr::R10];

/// The size of the instruction `syscall`.
const SYSCALL_BYTES: u64 = 2;

/// Time is simulated: after `n` readings the clock shows `n * n` times this. Its steps grow, so loops
/// that wait for a deadline end quickly, but slowly enough that a long run does not overflow it.
const TICK_NANOSECONDS: u64 = 100_000;

pub(super) struct Kernel {
    processes: u64,
    pub clock: Cell<u64>,
    /// A cache of the program's shapes, which are behind a lock.
    shapes: RefCell<FxHashMap<Allocation, &'static Shape>>,
}

fn perform(
    memory: &impl Memory,
    thread: &mut Thread,
    instruction: Instruction,
    address: u64,
    operand: u64,
) -> impl Future<Output = u128> {
    let request =
        Request::on(instruction, Cell::<u64>::at(Address::new(address)), 0, operand.into());
    memory.perform(request.at(thread.site()))
}

/// The time after so many readings of the clock.
pub(super) fn nanoseconds(ticks: u128) -> u64 {
    (ticks * ticks * u128::from(TICK_NANOSECONDS)) as u64
}

impl Kernel {
    pub fn new(layout: &mut Layout) -> Self {
        let processes = layout.processes() as u64;
        Self { processes, clock: layout.cell("clock"), shapes: RefCell::default() }
    }

    /// Reads the clock in nanoseconds, after setting it forward to a time if it is behind that.
    async fn now(&self, memory: &impl Memory, thread: &mut Thread<'_>, at_least: u64) -> u64 {
        const TICKS_MAX: u64 = 1 << 23;
        let ticks = (at_least / TICK_NANOSECONDS).isqrt().min(TICKS_MAX) + 1;
        let ticks =
            perform(memory, thread, Instruction::Tick, self.clock.address().get(), ticks).await;
        nanoseconds(ticks)
    }

    /// Serves the system call that a thread has just made.
    pub async fn serve(&self, memory: &impl Memory, thread: &mut Thread<'_>) -> Result<(), Trap> {
        let registers = &mut thread.processor().cpu.registers;
        // Its steps and its traps are shown at the instruction itself.
        registers.rip -= SYSCALL_BYTES;
        let (number, arguments) = (registers[Gpr::Rax], ARGUMENTS.map(|it| registers[it]));
        let rip = registers.rip;
        let result = self.result(memory, thread, number, arguments).await?;
        let Processor { cpu, loops, .. } = thread.processor();
        (cpu.registers[Gpr::Rax], cpu.registers.rip) = (result, rip + SYSCALL_BYTES);
        match number {
            KILL => loops.note_step(),
            ALLOCATE..=RANDOM | FUTEX => loops.progress(),
            _ => {}
        }
        if matches!(number, KILL | ALLOCATE..=RANDOM | FUTEX) {
            cpu.watch_for_loop();
        }
        loops.note_call(
            rip,
            number,
            arguments[0],
            (!matches!(number, CLOCK | RANDOM | MATH)).then_some(result),
        );
        loops.take_laps().inspect(|&laps| memory.note_futile_laps(laps));
        Ok(())
    }

    async fn result(
        &self,
        memory: &impl Memory,
        thread: &mut Thread<'_>,
        number: u64,
        [first, second, third, fourth]: [u64; 4],
    ) -> Result<u64, Trap> {
        let trap = |kind, why: &str| Err(Trap::new(kind, why));
        Ok(match number {
            ABORT => return trap(TrapKind::Abort, if first == 0 { "aborts" } else { "exits" }),
            REFUSE => return trap(TrapKind::Refusal, "asks for more than is simulated"),
            ALLOCATE if first >= RUBBISH && first % RUBBISH < PAGE_BYTES => {
                let why = format!(
                    "allocates {first} bytes, a size that was never written, or never persisted,"
                );
                return trap(TrapKind::HeapFull, &why);
            }
            ALLOCATE if first.saturating_add(second) > BLOCK_BYTES_MAX => {
                return trap(
                    TrapKind::HeapFull,
                    &format!("allocates {first} bytes, past the limit of 128 GiB,"),
                );
            }
            FREE | MEASURE if !SHARED.contains(&first) => {
                return Err(Trap::at(first, "frees", &thread.program.image, thread.process));
            }
            SCHED_YIELD | NANOSLEEP => 0,
            GETPID | GETTID => FIRST_PID + thread.process.index() as u64,
            SEQUENCE => thread.sequence.get(),
            MATH => math(first, f64::from_bits(second), f64::from_bits(third)).to_bits(),
            SAY => {
                thread.write_stderr(first as u8);
                0
            }
            KILL if second as u32 == 0 => {
                let process = u64::from(first as u32).wrapping_sub(FIRST_PID);
                let is_gone = process >= self.processes
                    || perform(memory, thread, Instruction::IsDead, 0, process).await != 0;
                if is_gone { ESRCH.wrapping_neg() } else { 0 }
            }
            ALLOCATE => self.allocate(memory, thread, first, second, third).await,
            FREE => perform(memory, thread, Instruction::Free, first, u64::MAX).await as u64,
            MEASURE => perform(memory, thread, Instruction::Measure, first, 0).await as u64,
            CLOCK => self.now(memory, thread, first).await,
            RANDOM => perform(memory, thread, Instruction::Random, 0, first.max(1)).await as u64,
            FUTEX => futex(memory, thread, first, second, third as u32, fourth != 0).await?,
            _ => return trap(TrapKind::Refusal, &format!("makes system call {number}")),
        })
    }

    /// `kind` is 1 for zeroed and 3 for volatile.
    async fn allocate(
        &self,
        memory: &impl Memory,
        thread: &mut Thread<'_>,
        bytes: u64,
        alignment: u64,
        kind: u64,
    ) -> u64 {
        let (bytes, alignment) = (bytes.max(1), alignment.next_power_of_two().max(16));
        // Offsets at which the block fits in one cache line are equivalent, so only 0 is tried.
        let places = (0..LINE_BYTES).step_by(alignment as usize);
        let mut places = places.filter(|&it| it == 0 || it + bytes > LINE_BYTES && kind & 2 == 0);
        let (count, site) = (places.clone().count() as u128, thread.site());
        let choice = Request::raw(Instruction::Random, Address::NULL, false, 1, count, site);
        let nth = if count > 1 { memory.perform(choice).await } else { 0 };
        let origin = places.nth(nth as usize).expect("it is one of them");
        let (caller, is_zeroed, is_volatile) =
            (thread.processor().cpu.landmark, kind & 1 != 0, kind & 2 != 0);
        let allocation = Allocation { caller, bytes, origin, is_zeroed, is_volatile };
        let shape = *(self.shapes.borrow_mut().entry(allocation))
            .or_insert_with(|| thread.program.shape(allocation, site));
        let slack = alignment.saturating_sub(LINE_BYTES);
        let start = memory.reserve_at(shape, (origin + bytes + slack) as usize, site).await;
        (start.get() + origin).next_multiple_of(alignment)
    }
}

async fn futex(
    memory: &impl Memory,
    thread: &mut Thread<'_>,
    address: u64,
    operation: u64,
    value: u32,
    is_timed: bool,
) -> Result<u64, Trap> {
    const WAITS: [u64; 2] = [0, 9];
    const WAKES: [u64; 2] = [1, 10];
    let (operation, site) = (operation & 0x7f, thread.site());
    let request = |instruction, expected: u32, operand: u32| {
        Request::on_bytes(instruction, Address::new(address), 4, expected.into(), operand.into())
            .at(site)
    };
    if WAKES.contains(&operation) {
        let is_shared = SHARED.contains(&address);
        return Ok(if is_shared {
            memory.perform(request(Instruction::Wake, 0, value)).await as u64
        } else {
            0
        });
    } else if !WAITS.contains(&operation) || !SHARED.contains(&address) {
        let why = format!("makes futex operation {operation} on {address:#x}");
        return Err(Trap::new(TrapKind::Refusal, why));
    } else if memory.perform(request(Instruction::Wait, value, 0)).await != value.into() {
        return Ok(EAGAIN.wrapping_neg());
    }
    let has_timed_out =
        memory.perform(request(Instruction::Sleep, value, is_timed.into())).await != 0;
    Ok(if has_timed_out { ETIMEDOUT.wrapping_neg() } else { 0 })
}

/// The functions of `runtime.c`, in its order.
fn math(function: u64, x: f64, y: f64) -> f64 {
    let unary = [
        f64::sqrt,
        f64::floor,
        f64::ceil,
        f64::round,
        f64::trunc,
        f64::ln,
        f64::log2,
        f64::log10,
        f64::exp,
        f64::exp2,
    ];
    match unary.get(function as usize) {
        Some(unary) => unary(x),
        None if function == unary.len() as u64 => x.powf(y),
        None => x % y,
    }
}
