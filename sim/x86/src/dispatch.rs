//! Handlers, which run decoded instructions one after another.
//!
//! Each handler ends by calling the next one, and the optimizer turns that call into a jump. Where it
//! does not, the stack stays small all the same, because the handlers return to their caller at the
//! end of a block and after every few jumps.

use crate::bus::Bus;
use crate::cpu::Cpu;
use crate::exec::{Anywhere, Exec, Flow, Form};
use crate::flags::Condition;
use crate::op::{Op, shape};
use crate::stop::{Step, Stop};

/// The handlers return after at most so many jumps.
const CHAINED_JUMPS: u64 = 32;

const RECENT_BLOCKS: usize = 4096;
const TARGETS_KEPT: usize = 8;

/// Runs the first of some instructions, and those that follow it.
pub(crate) type Handler = fn(&mut Cpu, &[Decoded], &mut Context) -> Exit;

/// What few handlers need. As one argument, it leaves them more of the host's registers.
pub(crate) struct Context<'a> {
    pub blocks: &'a Blocks,
    pub bus: &'a mut dyn Bus,
}

/// An instruction that is ready to run.
#[derive(Clone)]
pub(crate) struct Decoded {
    pub handler: Handler,
    /// What it does, in any form.
    pub general: fn(&mut Exec) -> Step,
    pub op: Op,
    /// For a direct jump, where its target is in [`Blocks::all`]. For an indirect one, where its
    /// first targets are in [`Blocks::targets`]. Until it has been taken, [`UNLINKED`].
    pub link: u32,
    pub is_landmark: bool,
    /// Whether it bypasses the translation cache while the processor watches. Its handler is then
    /// [`watched`], and `unwatched` serves at other times.
    pub is_watched: bool,
    pub unwatched: Handler,
    /// Whether it is a jump, and neither a call nor a return.
    pub may_loop: bool,
}

pub(crate) const UNLINKED: u32 = u32::MAX;

/// Runs of decoded instructions. Each ends with [`end_block`].
pub(crate) struct Blocks {
    pub all: Vec<Decoded>,
    /// The first few addresses that each indirect jump has led to, with their places in `all`.
    targets: Vec<[(u64, u32); TARGETS_KEPT]>,
    /// Some addresses that were jumped to, with their places in `all`.
    recent: Box<[(u64, u32); RECENT_BLOCKS]>,
}

impl Default for Blocks {
    fn default() -> Self {
        Self {
            all: Vec::new(),
            targets: Vec::new(),
            recent: Box::new([(0, UNLINKED); RECENT_BLOCKS]),
        }
    }
}

impl Blocks {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.all[..]) + size_of_val(&self.targets[..]) + size_of_val(&*self.recent)
    }

    /// The place of the block at an address if it was used lately, or else [`UNLINKED`].
    #[inline(always)]
    pub fn recent(&self, address: u64) -> u32 {
        let (held, place) = self.recent[address as usize % RECENT_BLOCKS];
        if held == address { place } else { UNLINKED }
    }

    /// The place of the target of an indirect jump, or [`UNLINKED`]. The host predicts which
    /// comparison will succeed, and so runs on before the address has been computed.
    #[inline(always)]
    fn target(&self, link: u32, address: u64) -> u32 {
        let Some(kept) = self.targets.get(link as usize) else { return UNLINKED };
        for &(held, place) in kept {
            if held == address {
                return place;
            }
        }
        if kept[TARGETS_KEPT - 1].1 == UNLINKED { UNLINKED } else { self.recent(address) }
    }

    /// Notes that the jump at one place has led to an address, whose block is at another.
    pub fn link(&mut self, jump: u32, address: u64, place: u32) {
        let Decoded { link, op, .. } = &mut self.all[jump as usize];
        if op.is_direct {
            *link = place;
            return;
        } else if *link == UNLINKED {
            *link = self.targets.len() as u32;
            self.targets.push([(0, UNLINKED); TARGETS_KEPT]);
        }
        let is_free = |it: &&mut (u64, u32)| it.1 == UNLINKED || it.0 == address;
        if let Some(kept) = self.targets[*link as usize].iter_mut().find(is_free) {
            *kept = (address, place);
        }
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
    /// The jump at this place in [`Blocks::all`] has been taken, and has no link to its target.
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
    context: &mut Context,
) -> Exit {
    let [this, _, ..] = code else { return general(cpu, code, context) };
    let mut exec = Exec::<F>::new(cpu, &this.op, context.bus);
    if M::run(&mut exec).is_err() {
        return missed::<M, F>(cpu, code, context);
    }
    let Exec { flags, flow, .. } = exec;
    if SETS_FLAGS {
        cpu.registers.flags = flags;
    }
    go_on(flow, cpu, code, context)
}

/// The handler of a known form and the conditional jump after it, when nothing else reads the flags.
fn fused<M: Meaning, F: Form, const TEST: u8>(
    cpu: &mut Cpu,
    code: &[Decoded],
    context: &mut Context,
) -> Exit {
    let [this, jump, _, ..] = code else { return general(cpu, code, context) };
    let mut exec = Exec::<F>::new(cpu, &this.op, context.bus);
    if M::run(&mut exec).is_err() {
        return missed::<M, F>(cpu, code, context);
    }
    let is_taken = exec.flags.pass(TEST) != jump.op.condition.is_negated;
    go_on(if is_taken { Flow::Direct } else { Flow::Next }, cpu, &code[1..], context)
}

/// Takes over from the handler of a known form that has given up.
#[inline(always)]
fn missed<M: Meaning, F: Form>(cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    if const { shape::have_number_in_memory(F::SHAPES) } {
        anywhere::<M, F>(cpu, code, context)
    } else {
        general(cpu, code, context)
    }
}

/// The handler of a known form on the bus. The general one would do, but the host cannot predict
/// the jumps that all instructions share there.
#[inline(never)]
fn anywhere<M: Meaning, F: Form>(cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    // No instruction stops for this reason, so it stays if the meaning gives up here too.
    cpu.stop = Stop::OutOfJumps;
    let flow = run_fully(cpu, &code[0].op, M::run::<Anywhere<F>>, context.bus);
    if flow.is_err() && cpu.stop == Stop::OutOfJumps {
        cpu.rewind();
        return general(cpu, code, context);
    }
    go_on_or_stop(flow, cpu, code, context)
}

/// The handler of any instruction, with any memory.
#[inline(never)]
pub(crate) fn general(cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    cpu.is_watched = cpu.watches & code[0].is_watched;
    let flow = run_fully(cpu, &code[0].op, code[0].general, context.bus);
    cpu.is_watched = false;
    go_on_or_stop(flow, cpu, code, context)
}

/// The handler of an instruction that the bus wants to see.
pub(crate) fn watched(cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    (if cpu.watches { general } else { code[0].unwatched })(cpu, code, context)
}

#[inline(always)]
fn go_on_or_stop(flow: Step<Flow>, cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    match flow {
        Ok(flow) => go_on(flow, cpu, code, context),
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
pub(crate) fn run_fully<F: Form>(
    cpu: &mut Cpu,
    op: &Op,
    meaning: impl FnOnce(&mut Exec<F>) -> Step,
    bus: &mut dyn Bus,
) -> Step<Flow> {
    cpu.registers.rip = op.address;
    let mut exec = Exec::<F>::new(cpu, op, bus);
    meaning(&mut exec)?;
    let Exec { flags, flow, .. } = exec;
    cpu.registers.flags = flags;
    cpu.retire();
    Ok(flow)
}

/// The handler that stands at the address after a block.
pub(crate) fn end_block(cpu: &mut Cpu, code: &[Decoded], _: &mut Context) -> Exit {
    cpu.registers.rip = code[0].op.address;
    Exit::Paused
}

/// Runs what comes after the first instruction of `code`.
#[inline(always)]
fn go_on(flow: Flow, cpu: &mut Cpu, code: &[Decoded], context: &mut Context) -> Exit {
    let (this, blocks) = (&code[0], context.blocks);
    let (target, place) = match flow {
        Flow::Next => return (code[1].handler)(cpu, &code[1..], context),
        Flow::Direct => (this.op.immediate, this.link),
        Flow::To(target) => (target, blocks.target(this.link, target)),
    };
    cpu.jumps_left = cpu.jumps_left.wrapping_sub(1);
    if this.is_landmark {
        (cpu.landmark, cpu.landmarks) = (this.op.address, cpu.landmarks.wrapping_add(1));
    }
    match blocks.all.get(place as usize..) {
        Some(next @ [first, ..])
            if !cpu.jumps_left.is_multiple_of(CHAINED_JUMPS) && !cpu.has_used_bus =>
        {
            (first.handler)(cpu, next, context)
        }
        _ => jump_slowly(cpu, code, context, target, place),
    }
}

/// Ends a jump that may close a loop on the bus, has no link, or is the last of a chain.
#[inline(never)]
fn jump_slowly(
    cpu: &mut Cpu,
    code: &[Decoded],
    context: &mut Context,
    target: u64,
    place: u32,
) -> Exit {
    let (this, all) = (&code[0], &context.blocks.all);
    cpu.registers.rip = target;
    if cpu.has_used_bus && this.may_loop && target <= this.op.address {
        cpu.has_used_bus = false;
        if cpu.rounds_unwatched == 0 {
            cpu.stop = Stop::Looped;
            return Exit::Stopped;
        }
        cpu.rounds_unwatched -= 1;
    }
    match all.get(place as usize..) {
        None => Exit::Unlinked((all.len() - code.len()) as u32),
        Some(_) if cpu.jumps_left.is_multiple_of(CHAINED_JUMPS) => Exit::Paused,
        Some(next) => (next[0].handler)(cpu, next, context),
    }
}
