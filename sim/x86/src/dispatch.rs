//! Handlers, which run decoded instructions one after another.
//!
//! Each handler ends by calling the next one, and the optimizer turns that call into a jump. Where it
//! does not, the stack stays small all the same, because the handlers return to their caller at the
//! end of a block and after every few jumps.

use crate::bus::Bus;
use crate::cpu::Cpu;
use crate::exec::{Any, Exec, Flow, Form};
use crate::flags::Condition;
use crate::op::Op;
use crate::stop::{Step, Stop};

/// The handlers return after at most so many jumps.
const CHAINED_JUMPS: u64 = 32;

const RECENT_BLOCKS: usize = 4096;

/// Runs the first of some instructions, and those that follow it.
pub(crate) type Handler = fn(&mut Cpu, &[Decoded], &Blocks, &mut dyn Bus) -> Exit;

/// An instruction that is ready to run.
#[derive(Clone)]
pub(crate) struct Decoded {
    pub handler: Handler,
    /// What it does, in any form.
    pub general: fn(&mut Exec) -> Step,
    pub op: Op,
    /// Where in [`Blocks::all`] the target of a direct jump is, once that is known.
    pub link: u32,
    pub is_landmark: bool,
    /// Whether it is a jump, and neither a call nor a return.
    pub may_loop: bool,
}

pub(crate) const UNLINKED: u32 = u32::MAX;

/// Runs of decoded instructions. Each ends with [`end_block`].
pub(crate) struct Blocks {
    pub all: Vec<Decoded>,
    /// Some addresses that were jumped to, with their places in `all`.
    recent: Box<[(u64, u32); RECENT_BLOCKS]>,
}

impl Default for Blocks {
    fn default() -> Self {
        Self { all: Vec::new(), recent: Box::new([(0, UNLINKED); RECENT_BLOCKS]) }
    }
}

impl Blocks {
    /// The place of the block at an address if it was used lately, or else [`UNLINKED`].
    #[inline(always)]
    pub fn recent(&self, address: u64) -> u32 {
        let (held, place) = self.recent[address as usize % RECENT_BLOCKS];
        if held == address { place } else { UNLINKED }
    }

    pub fn note_recent(&mut self, address: u64, place: u32) {
        self.recent[address as usize % RECENT_BLOCKS] = (address, place);
    }
}

/// Why the handlers have returned. `rip` is then up to date.
#[derive(Clone, Copy)]
pub(crate) enum Exit {
    /// For no reason of the program's.
    Paused,
    /// The direct jump at this place in [`Blocks::all`] has been taken, and has no link.
    Unlinked(u32),
    /// For the reason in [`Cpu::stop`].
    Stopped,
}

/// An instruction's meaning as a type, so that it can be compiled for several forms.
pub(crate) trait Meaning {
    fn run<F: Form>(exec: &mut Exec<F>) -> Step;
}

/// The handlers that were compiled for one form of an instruction.
#[derive(Clone, Copy)]
pub(crate) struct Special {
    pub whole: Handler,
    /// This one leaves the flags as they were, for when nothing will read them.
    pub flagless: Handler,
    /// Gives one that also runs the conditional jump after it, for a test of the flags.
    pub fused: fn(u8) -> Option<Handler>,
}

impl Special {
    /// For an instruction that sets no flag.
    pub fn flagless<M: Meaning, F: Form>() -> Self {
        Self { whole: known::<M, F, false>, flagless: known::<M, F, false>, fused: |_| None }
    }

    /// For one that sets flags.
    pub fn flagged<M: Meaning, F: Form>() -> Self {
        Self { whole: known::<M, F, true>, ..Self::flagless::<M, F>() }
    }

    /// For one after which code often asks whether the result is zero.
    pub fn counting<M: Meaning, F: Form>() -> Self {
        let fused = |test| {
            (test == Condition::EQUAL).then_some(fused::<M, F, { Condition::EQUAL }> as Handler)
        };
        Self { fused, ..Self::flagged::<M, F>() }
    }

    /// For one that is there only for the flags that it sets.
    pub fn comparing<M: Meaning, F: Form>() -> Self {
        let fused = |test| {
            Some(match test {
                Condition::BELOW => fused::<M, F, { Condition::BELOW }> as Handler,
                Condition::EQUAL => fused::<M, F, { Condition::EQUAL }>,
                Condition::BELOW_OR_EQUAL => fused::<M, F, { Condition::BELOW_OR_EQUAL }>,
                Condition::SIGN => fused::<M, F, { Condition::SIGN }>,
                Condition::LESS => fused::<M, F, { Condition::LESS }>,
                Condition::LESS_OR_EQUAL => fused::<M, F, { Condition::LESS_OR_EQUAL }>,
                _ => return None,
            })
        };
        Self { whole: known::<M, F, true>, flagless: known::<M, F, true>, fused }
    }
}

/// The ways to run one instruction.
#[derive(Clone, Copy)]
pub(crate) struct Handlers {
    pub general: fn(&mut Exec) -> Step,
    pub special: Option<Special>,
}

impl Handlers {
    /// For an instruction that is too rare to need more than the general handler.
    pub fn general(general: fn(&mut Exec) -> Step) -> Self {
        Self { general, special: None }
    }
}

/// The [`Handlers`] of an [`Op`], given its meaning, the constructor of [`Special`] that suits it,
/// and the forms that are common enough for handlers of their own.
macro_rules! specialized {
    ($op:expr, $meaning:expr, $kind:ident, $([$($shape:ident)*])+) => {{
        use $crate::dispatch::{Handlers, Meaning, Special};
        use $crate::exec::{Any, Exec, Form, Known};
        struct This;
        impl Meaning for This {
            #[inline(always)]
            fn run<F: Form>(exec: &mut Exec<F>) -> $crate::stop::Step {
                $meaning(exec)
            }
        }
        let special = $(
            if $op.shapes == <Known<$({ $crate::op::shape::$shape }),*>>::SHAPES {
                Some(Special::$kind::<This, Known<$({ $crate::op::shape::$shape }),*>>())
            } else
        )+ { None };
        Handlers { general: This::run::<Any>, special }
    }};
}
pub(crate) use specialized;

/// The handler of a known form.
fn known<M: Meaning, F: Form, const SETS_FLAGS: bool>(
    cpu: &mut Cpu,
    code: &[Decoded],
    blocks: &Blocks,
    bus: &mut dyn Bus,
) -> Exit {
    let [this, _, ..] = code else { return general(cpu, code, blocks, bus) };
    let mut exec = Exec::<F>::new(cpu, &this.op, bus);
    if M::run(&mut exec).is_err() {
        return general(cpu, code, blocks, bus);
    }
    let Exec { flags, flow, .. } = exec;
    if SETS_FLAGS {
        cpu.registers.flags = flags;
    }
    go_on(flow, cpu, code, blocks, bus)
}

/// The handler of a known form and the conditional jump after it, when nothing else reads the flags.
fn fused<M: Meaning, F: Form, const TEST: u8>(
    cpu: &mut Cpu,
    code: &[Decoded],
    blocks: &Blocks,
    bus: &mut dyn Bus,
) -> Exit {
    let [this, jump, _, ..] = code else { return general(cpu, code, blocks, bus) };
    let mut exec = Exec::<F>::new(cpu, &this.op, bus);
    if M::run(&mut exec).is_err() {
        return general(cpu, code, blocks, bus);
    }
    let is_taken = exec.flags.pass(TEST) != jump.op.condition.is_negated;
    go_on(if is_taken { Flow::Direct } else { Flow::Next }, cpu, &code[1..], blocks, bus)
}

/// The handler of any instruction, with any memory.
#[inline(never)]
pub(crate) fn general(cpu: &mut Cpu, code: &[Decoded], blocks: &Blocks, bus: &mut dyn Bus) -> Exit {
    match run_general(cpu, &code[0].op, code[0].general, bus) {
        Ok(flow) => go_on(flow, cpu, code, blocks, bus),
        Err(_) => {
            // Only a suspended instruction takes its answers up again.
            if cpu.stop != Stop::Suspended {
                cpu.retire();
            }
            Exit::Stopped
        }
    }
}

/// It has a frame of its own, since a function that lends out its variables cannot end in a jump.
#[inline(never)]
pub(crate) fn run_general(
    cpu: &mut Cpu,
    op: &Op,
    meaning: fn(&mut Exec) -> Step,
    bus: &mut dyn Bus,
) -> Step<Flow> {
    cpu.registers.rip = op.address;
    let mut exec = Exec::<Any>::new(cpu, op, bus);
    meaning(&mut exec)?;
    let Exec { flags, flow, .. } = exec;
    cpu.registers.flags = flags;
    cpu.retire();
    Ok(flow)
}

/// The handler that stands at the address after a block.
pub(crate) fn end_block(cpu: &mut Cpu, code: &[Decoded], _: &Blocks, _: &mut dyn Bus) -> Exit {
    cpu.registers.rip = code[0].op.address;
    Exit::Paused
}

/// Runs what comes after the first instruction of `code`.
#[inline(always)]
fn go_on(flow: Flow, cpu: &mut Cpu, code: &[Decoded], blocks: &Blocks, bus: &mut dyn Bus) -> Exit {
    let this = &code[0];
    let (target, place) = match flow {
        Flow::Next => return (code[1].handler)(cpu, &code[1..], blocks, bus),
        Flow::Direct => (this.op.immediate, this.link),
        Flow::To(target) => (target, blocks.recent(target)),
    };
    cpu.jumps_left = cpu.jumps_left.wrapping_sub(1);
    if this.is_landmark {
        cpu.landmark = this.op.address;
    }
    match blocks.all.get(place as usize..) {
        Some(next @ [first, ..])
            if !cpu.jumps_left.is_multiple_of(CHAINED_JUMPS) && !cpu.has_used_bus =>
        {
            (first.handler)(cpu, next, blocks, bus)
        }
        _ => leave(cpu, code, blocks, target),
    }
}

/// Returns from the handlers after a jump.
#[inline(never)]
fn leave(cpu: &mut Cpu, code: &[Decoded], blocks: &Blocks, target: u64) -> Exit {
    let this = &code[0];
    cpu.registers.rip = target;
    if cpu.has_used_bus && this.may_loop && target <= this.op.address {
        (cpu.has_used_bus, cpu.stop) = (false, Stop::Looped);
        Exit::Stopped
    } else if this.link == UNLINKED && target == this.op.immediate {
        Exit::Unlinked((blocks.all.len() - code.len()) as u32)
    } else {
        Exit::Paused
    }
}
