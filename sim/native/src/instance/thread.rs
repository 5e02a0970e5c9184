//! One call in progress.

use crate::program::Program;
use crate::x86::{Block, Cpu, Halt, RAX, RETURN, Stop, out_slot};
use crashbed_memory::{ProcessId, Sequence, Site};

/// How much of the end of its standard error a call keeps.
const SAID_BYTES_MAX: usize = 600;

/// What a function gave.
#[derive(Clone, Debug)]
pub struct Returned {
    /// Its result's register. Only as many bits as its type has mean anything.
    pub value: u64,
    /// What it left at [`out_pointer`](crate::out_pointer).
    pub out: u64,
    /// The last that it printed to standard error.
    pub said: String,
}

pub(super) struct Thread<'a> {
    pub program: &'a Program,
    pub cpu: Box<Cpu>,
    pub process: ProcessId,
    pub sequence: Sequence,
    /// The block that it is in, and the next instruction there.
    block: Option<&'a Block>,
    index: usize,
    /// The last of the user's own instructions to run, as far as stops and jumps tell.
    pub caller: Option<(u64, Site)>,
    said: Vec<u8>,
}

impl<'a> Thread<'a> {
    pub fn new(
        program: &'a Program,
        cpu: Box<Cpu>,
        process: ProcessId,
        sequence: Sequence,
    ) -> Self {
        Self {
            program,
            cpu,
            process,
            sequence,
            block: None,
            index: 0,
            caller: None,
            said: Vec::new(),
        }
    }

    /// Runs until it needs something, or has returned.
    pub fn run(&mut self) -> Option<Stop> {
        let cpu = &mut *self.cpu;
        loop {
            let steps = self.block.map_or(&[][..], |block| &block.steps);
            for (index, (run, op)) in steps.iter().enumerate().skip(self.index) {
                let ran = run(cpu, op);
                if let Err(stop) = ran {
                    self.caller = op.site.map(|site| (op.address, site)).or(self.caller);
                    self.index = index + usize::from(stop != Stop::Access);
                    if stop != Stop::Access {
                        cpu.space.retire();
                    }
                    return Some(stop);
                }
                cpu.space.retire();
            }
            if let Some(last) = self.block.and_then(|block| block.last_site) {
                self.caller = Some(last);
            }
            let next = cpu.registers.next;
            let Some(block) = self.program.block(next) else {
                return (next != RETURN).then(|| cpu.space.fault(next, "jumps"));
            };
            (self.block, self.index, cpu.registers.next) = (Some(block), 0, block.end);
        }
    }

    /// The line that its present step is shown at.
    #[inline]
    pub fn site(&self) -> Site {
        self.caller.map_or_else(|| Site::compiled("library", 0, ""), |caller| caller.1)
    }

    pub fn say(&mut self, byte: u8) {
        if self.said.len() == 2 * SAID_BYTES_MAX {
            self.said.drain(..SAID_BYTES_MAX);
        }
        self.said.push(byte);
    }

    fn said(&self) -> String {
        if self.said.is_empty() {
            return String::new();
        }
        let last = &self.said[self.said.len().saturating_sub(SAID_BYTES_MAX)..];
        String::from_utf8_lossy(last).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub fn returned(&mut self) -> Returned {
        let out = self.cpu.space.load(out_slot(self.process), 8).expect("it is on the stack");
        Returned { value: self.cpu.registers.general[RAX], out, said: self.said() }
    }

    /// The halt that it has stopped with, as a whole sentence.
    #[cold]
    pub fn halted(&mut self) -> Halt {
        let Halt { kind, why } = self.cpu.space.halt.take().expect("it has halted");
        let (site, said) = (self.site(), self.said());
        let function = site.function().map_or(String::new(), |name| format!(" in {name}"));
        let end = if said.is_empty() { ".".into() } else { format!(": {said}") };
        Halt { kind, why: format!("{} {why} at {site}{function}{end}", self.process) }
    }
}
