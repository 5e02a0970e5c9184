//! Proves that a process can never leave its loop, as long as it reads only what it has read before.
//!
//! This is abstract interpretation, in which each register and each four bytes of private memory
//! either has a known value or may have any. A place that keeps taking new values, such as a counter,
//! is given up as unknown, and so is whatever is computed from it. A jump on an unknown value goes
//! both ways. The proof holds if every path comes back to a state that has been seen. It fails at
//! anything else: a return from the call, a fault, an unknown address, or an access or a system call
//! that the process has not made before.

mod memory;
mod state;

use super::Surroundings;
use super::futility::{Key, Seen};
use crashbed_x86::{Cpu, Gpr, Stop};
use iced_x86::Mnemonic::{Ldmxcsr, Stmxcsr, Vldmxcsr, Vstmxcsr};
use iced_x86::{
    FlowControl, Instruction, InstructionInfo, InstructionInfoFactory, OpAccess, Register,
};
use memory::Memory;
use rustc_hash::FxHashMap;
use state::{State, Visits};

/// Whether there is a proof within so many instructions.
pub(super) fn is_endless(
    cpu: &mut Cpu,
    around: &mut dyn Surroundings,
    seen: &Seen,
    steps: u64,
) -> bool {
    let waiting = vec![State::of(&cpu.registers)];
    let mut prover = Prover {
        real: cpu,
        around,
        scratch: Cpu::default(),
        seen,
        visits: FxHashMap::default(),
        waiting,
    };
    let mut factory = InstructionInfoFactory::new();
    for _ in 0..steps {
        let Some(state) = prover.waiting.pop() else { return true };
        if prover.step(state, &mut factory).is_none() {
            break;
        }
    }
    false
}

struct Prover<'a> {
    real: &'a mut Cpu,
    around: &'a mut dyn Surroundings,
    scratch: Cpu,
    seen: &'a Seen,
    /// The states at the targets of jumps, by address, stack pointer and callers.
    visits: FxHashMap<[u64; 3], Visits>,
    waiting: Vec<State>,
}

fn reads(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Write)
}

fn writes(access: OpAccess) -> bool {
    matches!(
        access,
        OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite
    )
}

/// Whether any register or flag that an instruction reads is unknown. It gives `None` if the
/// instruction cannot be followed.
fn has_unknown_input(
    instruction: &Instruction,
    info: &InstructionInfo,
    state: &State,
) -> Option<bool> {
    let mut registers = info.used_registers().iter().filter(|it| reads(it.access()));
    let is_unknown = registers.any(|it| state.is_unknown(it.register()))
        || instruction.rflags_read() & state.unknown_flags != 0;
    let is_in_doubt = info.used_memory().iter().any(|it| {
        let is_conditional = matches!(it.access(), OpAccess::CondRead | OpAccess::CondWrite);
        state.is_unknown(it.base()) || state.is_unknown(it.index()) || is_conditional && is_unknown
    });
    // Nothing is known to be unknown about x87, MXCSR or the saved images of registers.
    let is_untracked = instruction.is_save_restore_instruction()
        || matches!(instruction.mnemonic(), Stmxcsr | Vstmxcsr | Ldmxcsr | Vldmxcsr)
        || info.used_registers().iter().any(|it| it.register().is_st());
    (!is_in_doubt && !is_untracked).then_some(is_unknown)
}

/// Notes which of the registers and flags that an instruction has written are unknown.
fn mark_outputs(
    instruction: &Instruction,
    info: &InstructionInfo,
    is_unknown: bool,
    state: &mut State,
) {
    for used in info.used_registers().iter().filter(|it| writes(it.access())) {
        let register = used.register();
        let is_whole =
            used.access() == OpAccess::Write && (register.is_gpr64() || register.size() >= 32);
        let is_pushed = register == Register::RSP && instruction.is_stack_instruction();
        if !is_pushed && (is_unknown || is_whole) {
            state.set_unknown(register, is_unknown);
        }
    }
    // A shift by zero leaves the flags as they were.
    if is_unknown {
        state.unknown_flags |= instruction.rflags_modified();
    } else if info.used_registers().iter().all(|it| it.register() != Register::CL)
        && !instruction.is_string_instruction()
    {
        state.unknown_flags &= !instruction.rflags_modified();
    }
}

impl Prover<'_> {
    /// Runs one instruction in each way that it can go. It gives `None` if the proof fails.
    fn step(&mut self, before: State, factory: &mut InstructionInfoFactory) -> Option<()> {
        let instruction = self.real.instruction_at(self.around, before.registers.rip).ok()?;
        let info = factory.info(&instruction);
        let is_unknown = has_unknown_input(&instruction, info, &before)?;
        let (mut way, mut ways) = (0, 1);
        while way < ways {
            let (mut state, real, around) = (before.clone(), &mut *self.real, &mut *self.around);
            self.scratch.start(state.registers.clone());
            let mut memory = Memory {
                real,
                around,
                seen: self.seen,
                state: &mut state,
                is_unknown,
                way,
                ways: 1,
            };
            let stop = self.scratch.step(&instruction, &mut memory);
            let is_unknown = memory.is_unknown;
            (way, ways) = (way + 1, memory.ways);
            state.registers.clone_from(&self.scratch.registers);
            mark_outputs(&instruction, info, is_unknown, &mut state);
            match stop {
                None => self.follow(&instruction, is_unknown, state)?,
                Some(Stop::SystemCall) => self.follow_call(instruction.ip(), state)?,
                Some(_) => return None,
            }
        }
        Some(())
    }

    /// Goes on to wherever an instruction may lead.
    fn follow(
        &mut self,
        instruction: &Instruction,
        is_unknown: bool,
        mut state: State,
    ) -> Option<()> {
        match instruction.flow_control() {
            _ if state.is_unknown(Register::RSP) => return None,
            FlowControl::Next if !instruction.is_string_instruction() => {
                self.waiting.push(state);
                return Some(());
            }
            FlowControl::ConditionalBranch if is_unknown => {
                state.registers.rip = instruction.next_ip();
                self.arrive(state.clone());
                state.registers.rip = instruction.near_branch_target();
            }
            _ if is_unknown => return None,
            FlowControl::Call | FlowControl::IndirectCall => state.callers.push(instruction.ip()),
            FlowControl::Return => drop(state.callers.pop()),
            _ => {}
        }
        self.arrive(state);
        Some(())
    }

    /// Goes on with each result that a system call has had.
    fn follow_call(&mut self, rip: u64, mut state: State) -> Option<()> {
        // Only a call that has been seen with very many first arguments can have an unknown one.
        let (number, subject) = (state.registers[Gpr::Rax], state.registers[Gpr::Rdi]);
        let subjects = self
            .seen
            .get(Key::Subject { rip, number })
            .filter(|_| !state.is_unknown(Register::RAX))?;
        let is_old = !state.is_unknown(Register::RDI) && subjects.contains(&subject.into());
        let results =
            self.seen.get(Key::Result { rip, number }).filter(|_| is_old || subjects.is_empty())?;
        state.set_unknown(Register::RAX, results.is_empty());
        for &result in if results.is_empty() { &[0] } else { results } {
            state.registers[Gpr::Rax] = result as u64;
            self.waiting.push(state.clone());
        }
        Some(())
    }

    fn arrive(&mut self, mut state: State) {
        let callers =
            state.callers.iter().fold(state.last_shared, |hash, it| hash.rotate_left(17) ^ it);
        let key = [state.registers.rip, state.registers[Gpr::Rsp], callers];
        if self.visits.entry(key).or_default().is_new(&mut state) {
            self.waiting.push(state);
        }
    }
}
