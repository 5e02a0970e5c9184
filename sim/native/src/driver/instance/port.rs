//! A simulated memory as the bus of a processor.

use super::private::Private;
use crate::driver::program::{Lines, Program};
use crate::loops::Loops;
use crate::operations::instruction;
use crashbed_memory::{Address, Cell, Instruction, Memory, Request, Site};
use crashbed_x86::{Access, Bus, Code, Cpu, Fault, Operation, Stop, Target, Touch};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

/// It lasts while the processor runs. `perform` is the memory's method, whose future has no name.
pub(super) struct Port<'a, M, F, P> {
    pub memory: &'a M,
    pub perform: P,
    /// The access that was not answered at once: its future, and its instruction and request.
    pub future: Pin<&'a mut Option<F>>,
    pub asked: &'a mut Option<(u64, Request)>,
    pub program: &'a Program,
    pub lines: &'a mut Lines,
    pub loops: &'a mut Loops,
    pub private: &'a mut Private,
    pub clock: Cell<u64>,
}

/// Notes the reply to a request of the instruction at `rip`, and gives the processor's answer.
#[inline(always)]
pub(super) fn answer(
    memory: &impl Memory,
    loops: &mut Loops,
    rip: u64,
    request: &Request,
    reply: u128,
) -> u128 {
    loops.note(rip, request, reply);
    if let Some(laps) = loops.take_laps() {
        memory.note_futile_laps(laps);
    }
    if request.instruction == Instruction::Tick {
        loops.progress();
        return super::kernel::nanoseconds(reply).into();
    }
    reply
}

impl<M: Memory, F: Future<Output = u128>, P: Fn(Request) -> F> Port<'_, M, F, P> {
    /// Runs a processor until it stops. It stops for a loop only if that is a wait.
    #[inline]
    pub fn run(mut self, code: &mut Code, cpu: &mut Cpu) -> Stop {
        loop {
            let stop = code.run(cpu, &mut self);
            if stop != Stop::Looped {
                return stop;
            }
            let is_wait = self.loops.is_wait(cpu, self.private);
            self.loops.take_laps().inspect(|&laps| self.memory.note_futile_laps(laps));
            if is_wait {
                return stop;
            }
        }
    }

    /// Makes any access, or leaves it waiting. The most common kind has a copy of the code in which
    /// its instruction is a constant.
    #[inline(never)]
    fn ask(&mut self, access: &Access, rip: u64, site: Site) -> Option<u128> {
        match access.operation {
            Operation::Store => self.ask_for(Instruction::Store, access, rip, site),
            operation => self.ask_for(instruction(operation), access, rip, site),
        }
    }

    #[inline(always)]
    fn ask_for(
        &mut self,
        instruction: Instruction,
        access: &Access,
        rip: u64,
        site: Site,
    ) -> Option<u128> {
        let (address, operands) = (Address::new(access.address), [access.expected, access.operand]);
        let request = match instruction {
            Instruction::Tick => Request::on(instruction, self.clock, 0, 1).at(site),
            _ if !instruction.accesses() => Request::raw(instruction, address, false, 0, 0, site),
            _ => Request::of_machine_code(instruction, address, access.bytes, operands)
                .continuing(access.is_continuation)
                .at(site),
        };
        self.future.set(Some((self.perform)(request)));
        let future = self.future.as_mut().as_pin_mut().expect("it has just been set");
        match future.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reply) => Some(answer(self.memory, self.loops, rip, &request, reply)),
            Poll::Pending => {
                *self.asked = Some((rip, request));
                None
            }
        }
    }
}

impl<M: Memory, F: Future<Output = u128>, P: Fn(Request) -> F> Bus for Port<'_, M, F, P> {
    fn translate(
        &mut self,
        memory: &mut crashbed_x86::Memory,
        touch: &Touch,
    ) -> Result<Target, Fault> {
        self.private.translate(memory, touch)
    }

    fn fetch(
        &mut self,
        memory: &mut crashbed_x86::Memory,
        address: u64,
        into: &mut [u8],
    ) -> Result<(), Fault> {
        self.private.fetch(memory, address, into)
    }

    fn perform(&mut self, access: &Access, rip: u64, landmark: u64) -> Option<u128> {
        let site = self.lines.site(self.program, rip, landmark);
        if access.operation == Operation::Load
            && self.loops.skips_loads()
            && let Some(seen) =
                self.memory.try_load(Address::new(access.address), access.bytes, site)
        {
            self.loops.note_step();
            return Some(seen);
        }
        self.ask(access, rip, site)
    }

    fn is_landmark(&mut self, rip: u64) -> bool {
        self.lines.own(self.program, rip).is_some()
    }
}
