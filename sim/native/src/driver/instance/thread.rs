//! One call in progress.

use super::private::Private;
use crate::driver::program::{Decoded, Function, Program};
use crate::driver::space::{self, RETURN, STACK_BYTES};
use crate::driver::trap::Trap;
use crate::loops::{Board, Loops};
use crashbed_memory::{ProcessId, Sequence, Site};
use crashbed_x86::{Cpu, Fault, Gpr, Registers, Use};
use std::cell::{Cell, RefCell};
use std::ops::Range;

/// How much of the end of its standard error a call keeps.
const STDERR_BYTES_MAX: usize = 600;

/// The registers of a function's first four arguments.
const ARGUMENTS: [Gpr; 4] = [Gpr::Rdi, Gpr::Rsi, Gpr::Rdx, Gpr::Rcx];

/// The bits of MXCSR that record exceptions. No call keeps them.
const EXCEPTION_FLAGS: u32 = 0x3f;

/// What a function returned.
#[derive(Clone, Debug)]
pub struct Returned {
    /// Its result's register. Only as many bits as its type has mean anything.
    pub value: u64,
    /// What it left at [`out_pointer`].
    pub out: u64,
    /// The end of what it printed to standard error.
    pub stderr: String,
}

/// The address of the word that a call of this process gives back as [`Returned::out`].
pub fn out_pointer(process: ProcessId) -> u64 {
    space::stack_end(process) - 8
}

/// The modes of floating-point arithmetic, which a thread inherits from the one that starts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Modes(pub u64);

impl Modes {
    fn of(registers: &Registers) -> Self {
        Self(
            u64::from(registers.x87.control()) << 32
                | u64::from(registers.mxcsr & !EXCEPTION_FLAGS),
        )
    }

    fn set(self, registers: &mut Registers) {
        registers.mxcsr = self.0 as u32;
        registers.x87.set_control((self.0 >> 32) as u16);
    }
}

impl Default for Modes {
    fn default() -> Self {
        Self::of(&Registers::default())
    }
}

/// What a process keeps between calls. It is the default while that is as it was at its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Local {
    thread_locals: Vec<u8>,
    modes: Option<Modes>,
}

impl Local {
    /// Its modes, if it started with those.
    pub fn modes(&self, first: Modes) -> Modes {
        self.modes.unwrap_or(first)
    }
}

/// A process's processor, which is used again for each of its calls.
pub(super) struct Processor {
    pub cpu: Cpu,
    pub loops: Loops,
    pub private: Private,
}

/// Where a processor waits while no call is using it.
pub(super) type Home = Cell<Option<Box<Processor>>>;

pub(super) struct Thread<'a> {
    pub program: &'a Program,
    pub decoded: &'a RefCell<Decoded>,
    pub process: ProcessId,
    pub sequence: Sequence,
    /// It goes home when the call ends, even by a crash.
    processor: Option<Box<Processor>>,
    home: &'a Home,
    stderr: Vec<u8>,
}

impl Drop for Thread<'_> {
    fn drop(&mut self) {
        self.processor().loops.leave();
        self.home.set(self.processor.take());
    }
}

impl<'a> Thread<'a> {
    pub fn new(
        (program, decoded): (&'a Program, &'a RefCell<Decoded>),
        (home, board): (&'a Home, &Board),
        process: ProcessId,
        sequence: Sequence,
    ) -> Self {
        let processor = home.take().unwrap_or_else(|| {
            let locals = space::thread_locals(&program.image, process);
            let pages = space::pages(&program.image, process);
            let private = Private::new(pages, locals.start - STACK_BYTES..locals.end);
            Box::new(Processor {
                cpu: Cpu::default(),
                loops: Loops::new(board.clone(), process),
                private,
            })
        });
        Self {
            program,
            decoded,
            process,
            sequence,
            processor: Some(processor),
            home,
            stderr: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn processor(&mut self) -> &mut Processor {
        self.processor.as_mut().expect("it leaves only at the end")
    }

    fn thread_locals(&self) -> Range<u64> {
        space::thread_locals(&self.program.image, self.process)
    }

    /// Sets up a call. Nothing is left of earlier ones but `local`.
    pub fn enter(&mut self, function: Function, arguments: [u64; 4], local: &Local, modes: Modes) {
        let (locals, mut registers) = (self.thread_locals(), Registers::default());
        let top = locals.start - 24;
        (registers.rip, registers[Gpr::Rsp], registers.fs_base) = (function.0, top, locals.end);
        ARGUMENTS.into_iter().zip(arguments).for_each(|(register, it)| registers[register] = it);
        local.modes(modes).set(&mut registers);
        let Processor { cpu, loops, private } = self.processor();
        cpu.start(registers);
        private.restore(&mut cpu.memory);
        let (pages, memory) = (&mut private.pages, &mut cpu.memory);
        pages.write(memory, top, &RETURN.to_le_bytes()).expect("it is on the stack");
        pages
            .write(memory, locals.start, &local.thread_locals)
            .expect("they are the process's own");
        loops.start();
    }

    /// Makes a short text the second argument of the call that has been set up.
    pub fn pass_text(&mut self, text: &str) {
        let Processor { cpu: Cpu { registers, memory, .. }, private, .. } = self.processor();
        let top = registers[Gpr::Rsp] - 32;
        (registers[Gpr::Rsp], registers[Gpr::Rsi]) = (top, top + 8);
        let frame = [&RETURN.to_le_bytes(), text.as_bytes(), &[0]].concat();
        private.pages.write(memory, top, &frame).expect("it is on the stack");
    }

    /// Ends a call that has returned.
    pub fn leave(mut self, local: &mut Local, modes: Modes) -> Returned {
        let (locals, first, mut out) =
            (self.thread_locals(), &self.program.image.thread_locals, [0; 8]);
        let (slot, stderr) = (out_pointer(self.process), self.stderr());
        let Processor { cpu: Cpu { registers, memory, .. }, private, .. } = self.processor();
        if private.pages.is_written(locals.clone()) {
            local.thread_locals.resize(first.len(), 0);
            private
                .pages
                .read(memory, locals.start, &mut local.thread_locals, Use::Read)
                .expect("they are the process's own");
            if local.thread_locals == *first {
                local.thread_locals.clear();
            }
        }
        local.modes = Some(Modes::of(registers)).filter(|&it| it != modes);
        private.pages.read(memory, slot, &mut out, Use::Read).expect("it is on the stack");
        Returned { value: registers[Gpr::Rax], out: u64::from_le_bytes(out), stderr }
    }

    /// The line that its present step is shown at.
    pub fn site(&mut self) -> Site {
        let cpu = &self.processor().cpu;
        let (rip, landmark) = (cpu.registers.rip, cpu.landmark);
        self.decoded.borrow_mut().lines.site(self.program, rip, landmark)
    }

    /// The line of the jump that it has just made, or else of the user's last one.
    pub fn jump_site(&mut self) -> Site {
        let landmark = self.processor().cpu.landmark;
        self.decoded.borrow_mut().lines.site(self.program, landmark, landmark)
    }

    pub fn write_stderr(&mut self, byte: u8) {
        if self.stderr.len() == 2 * STDERR_BYTES_MAX {
            self.stderr.drain(..STDERR_BYTES_MAX);
        }
        self.stderr.push(byte);
    }

    fn stderr(&self) -> String {
        if self.stderr.is_empty() {
            return String::new();
        }
        let last = &self.stderr[self.stderr.len().saturating_sub(STDERR_BYTES_MAX)..];
        String::from_utf8_lossy(last).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// The trap for a fault of the present instruction, unless that fault is the call's return.
    pub fn trap_of(&mut self, fault: Fault) -> Option<Trap> {
        let Processor { cpu, private, .. } = self.processor();
        let rip = Some(cpu.registers.rip).filter(|&rip| rip != RETURN)?;
        let mnemonic = cpu.instruction_at(private, rip).unwrap_or_default().mnemonic();
        Some(Trap::of_fault(fault, mnemonic, &self.program.image, self.process))
    }

    /// Completes a trap's reason to a whole sentence, with who and where.
    #[cold]
    pub fn locate(mut self, Trap { kind, why }: Trap) -> Trap {
        let (site, stderr) = (self.site(), self.stderr());
        let function = site.function().map_or(String::new(), |name| format!(" in {name}"));
        let end = if stderr.is_empty() { ".".into() } else { format!(": {stderr}") };
        Trap { kind, why: format!("{} {why} at {site}{function}{end}", self.process) }
    }
}
