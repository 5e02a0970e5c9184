//! One copy of a program's shared state, and calls into it.

mod kernel;
mod port;
mod private;
mod thread;

pub use thread::{Local, Modes, Returned, out_pointer};

use crate::driver::image::GLOBALS;
use crate::driver::program::{Decoded, Function, Lines, Program};
use crate::driver::trap::{Trap, TrapKind};
use crate::loops::Board;
use crashbed_memory::{Address, Cell, Instruction, Layout, Memory, ProcessId, Request, Sequence};
use crashbed_x86::{Access, Bus, Fault, Stop, Target, Touch};
use kernel::Kernel;
use port::Port;
use private::Private;
use std::cell::RefCell;
use std::pin::pin;
use std::sync::Arc;
use thread::{Home, Processor, Thread};

/// A *pulse* comes after every so many jumps. There the memory may stop a long computation.
const PULSE_JUMPS: u64 = 4_096;

/// The most jumps of a function that is asked before any run.
const ASKED_JUMPS_MAX: u64 = 1 << 24;

/// A program with its cells laid out.
pub struct Instance {
    program: Arc<Program>,
    decoded: RefCell<Decoded>,
    kernel: Kernel,
    processors: Vec<Home>,
    board: Board,
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.program.give_back(self.decoded.take());
    }
}

impl Instance {
    /// Lays out the globals, which must come first, and a clock.
    pub fn new(program: Arc<Program>, layout: &mut Layout) -> Self {
        layout.globals(program.globals, program.image.globals_bytes);
        let processors = (0..layout.processes()).map(|_| Home::default()).collect();
        let (decoded, kernel) = (program.lend().into(), Kernel::new(layout));
        Self { decoded, program, kernel, processors, board: Board::default() }
    }

    /// Gives the globals their first values, and runs their constructors.
    ///
    /// # Errors
    /// If a constructor terminates the process.
    pub async fn initialize(&self, memory: &impl Memory, local: &mut Local) -> Result<(), Trap> {
        let image = &self.program.image;
        let words = image.bytes[(GLOBALS - image.base) as usize..].as_chunks().0;
        for (address, &word) in (GLOBALS..).step_by(8).zip(words).filter(|it| *it.1 != [0; 8]) {
            memory.store(Cell::at(Address::new(address)), u64::from_le_bytes(word)).await;
        }
        for &constructor in &image.constructors {
            let caller = (&mut *local, Modes::default(), Sequence::ZERO);
            self.call(memory, caller, Function(constructor), [0; 4]).await?;
        }
        Ok(())
    }

    /// Calls a function as the memory's process. The caller is what that process keeps, the modes
    /// that it started with, and the number of the operation that the call serves.
    ///
    /// # Errors
    /// If it terminates the process.
    pub async fn call(
        &self,
        memory: &impl Memory,
        (local, modes, sequence): (&mut Local, Modes, Sequence),
        function: Function,
        arguments: [u64; 4],
    ) -> Result<Returned, Trap> {
        let (process, code) = (memory.process(), (&*self.program, &self.decoded));
        let mut thread =
            Thread::new(code, (&self.processors[process.index()], &self.board), process, sequence);
        thread.enter(function, arguments, local, modes);
        match self.run(memory, &mut thread).await {
            Ok(()) => Ok(thread.leave(local, modes)),
            Err(trap) => Err(thread.locate(trap)),
        }
    }

    /// Runs a call until it returns.
    async fn run(&self, memory: &impl Memory, thread: &mut Thread<'_>) -> Result<(), Trap> {
        let (mut future, mut asked, mut jumps) = (pin!(None), None, 0);
        thread.processor().cpu.jumps_left = PULSE_JUMPS;
        loop {
            let Processor { cpu, loops, private } = thread.processor();
            let stop = {
                let Decoded { code, lines } = &mut *self.decoded.borrow_mut();
                let (perform, program, clock) =
                    (|it| memory.perform(it), &*self.program, self.kernel.clock);
                let (future, asked) = (future.as_mut(), &mut asked);
                let port =
                    Port { memory, perform, future, asked, program, lines, loops, private, clock };
                port.run(code, cpu)
            };
            match stop {
                Stop::Suspended => {
                    let reply = future.as_mut().as_pin_mut().expect("an access is waiting").await;
                    let (rip, request) = asked.as_ref().expect("an access is waiting");
                    cpu.answer(port::answer(memory, loops, *rip, request, reply));
                }
                Stop::Looped => {
                    memory.perform(Request::bare(Instruction::Spin).at(thread.jump_site())).await;
                }
                Stop::OutOfJumps if private.for_hang(|private| loops.is_hang(cpu, private)) => {
                    let why =
                        "loops for ever without reading shared memory (is a variable not atomic?)";
                    return Err(Trap::new(TrapKind::Hang, why));
                }
                Stop::OutOfJumps => {
                    (jumps, cpu.jumps_left) = (jumps + PULSE_JUMPS, PULSE_JUMPS);
                    memory.note_computing(PULSE_JUMPS, jumps);
                }
                Stop::SystemCall => self.kernel.serve(memory, thread).await?,
                Stop::Fault(fault) => return thread.trap_of(fault).map_or(Ok(()), Err),
            }
        }
    }
}

/// A bus that answers nothing.
struct Unplugged<'a>(&'a Program, &'a mut Lines, &'a mut Private);

impl Bus for Unplugged<'_> {
    fn translate(
        &mut self,
        memory: &mut crashbed_x86::Memory,
        touch: &Touch,
    ) -> Result<Target, Fault> {
        self.2.translate(memory, touch)
    }

    fn fetch(
        &mut self,
        memory: &mut crashbed_x86::Memory,
        address: u64,
        into: &mut [u8],
    ) -> Result<(), Fault> {
        self.2.fetch(memory, address, into)
    }

    fn perform(&mut self, _: &Access, _: u64, _: u64) -> Option<u128> {
        None
    }

    fn is_landmark(&mut self, rip: u64) -> bool {
        self.1.own(self.0, rip).is_some()
    }
}

impl Program {
    /// Calls a function that only computes, with a number and a text of up to 23 bytes.
    ///
    /// # Errors
    /// If it terminates, accesses shared memory, makes a system call or does not return soon.
    pub fn ask(&self, function: Function, number: u64, text: &str) -> Result<u64, Trap> {
        let (decoded, home, local) =
            (RefCell::new(self.lend()), Home::default(), &mut Local::default());
        let mut thread = Thread::new(
            (self, &decoded),
            (&home, &Board::default()),
            ProcessId::new(0),
            Sequence::ZERO,
        );
        thread.enter(function, [number, 0, 0, 0], local, Modes::default());
        thread.pass_text(text);
        let stop = {
            let (Decoded { code, lines }, Processor { cpu, private, .. }) =
                (&mut *decoded.borrow_mut(), thread.processor());
            cpu.jumps_left = ASKED_JUMPS_MAX;
            code.run(cpu, &mut Unplugged(self, lines, private))
        };
        let trap = match stop {
            Stop::Fault(fault) => thread.trap_of(fault),
            Stop::OutOfJumps => {
                Some(Trap::new(TrapKind::Hang, format!("has made {ASKED_JUMPS_MAX} jumps")))
            }
            _ => Some(Trap::new(TrapKind::Refusal, "uses a global or the system")),
        };
        let answer = match trap {
            None => Ok(thread.leave(local, Modes::default()).value),
            Some(trap) => Err(thread.locate(trap)),
        };
        self.give_back(decoded.into_inner());
        answer
    }
}
