//! Small made-up algorithms, as real futures and as states that can be copied.

use crate::execution::{
    Completion, Execution, Filter, Live, Next, OpId, Processes, ResultId, Script, Sim, Task, Tasks,
};
use crate::machine::MachineConfig;
use crashbed_memory::{
    Address, Array, Cell, Fate, Instruction, Layout, Memory, ProcessId, Record, Request, Shape,
};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// The cells. A process has one register, which holds what it read last.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    X,
    /// On the line of `X`.
    Y,
    Z,
    /// `X` and `Y` as one cell.
    Both,
    /// The second byte of `X`.
    Byte,
    /// The last byte of `X` and the first two of `Y`.
    Across,
    Volatile,
    /// One for each process.
    Own,
}

#[derive(Clone, Copy, Debug)]
pub enum Code {
    /// A CAS expects zero. The number is what is written.
    Do(Instruction, Place, u8),
    StoreRegister(Place),
    /// Skips the next instruction if the register is zero.
    SkipIfZero,
    /// Spins until the cell is not zero.
    Await(Place),
    /// Sleeps on the cell if it is zero, perhaps with a timeout.
    Wait(Place, bool),
    /// Puts a fresh address in the register.
    Allocate,
    /// Allocates a cell, writes 1 to it and publishes it in `Z`.
    Publish,
    /// Takes the cell that `Z` points to, if any, by a swap or else with a race, and frees it.
    Retire(bool),
    /// Reads the cell that `Z` points to, if any.
    Follow,
    /// Goes outside memory if the register holds this.
    FailOn(u8),
}

#[derive(Clone, Debug)]
pub struct Program {
    pub machine: MachineConfig,
    /// Stores of the constructor, which it does not flush.
    pub initialize: Vec<Code>,
    /// Each process's operations.
    pub operations: Vec<Vec<Vec<Code>>>,
    pub repair: Vec<Code>,
    pub restart: Vec<Code>,
    /// Whether there is a fresh process, so that the others can be killed.
    pub kills: bool,
    pub reads_freed: bool,
    pub leaks: bool,
}

const NODE: &Shape = &<Cell<u64>>::SHAPE.unzeroed();

/// The final observation.
pub const OBSERVE: OpId = OpId(u32::MAX);
const READ_ALL: [Code; 3] = [
    Code::Do(Instruction::Load, Place::X, 0),
    Code::Do(Instruction::Load, Place::Y, 0),
    Code::Do(Instruction::Load, Place::Z, 0),
];

/// A program with its cells laid out.
pub struct Loaded {
    pub program: Program,
    layout: Layout,
    pair: Array<Cell<u64>>,
    z: Cell<u64>,
    volatile: Cell<u64>,
    own: Array<Cell<u64>>,
}

/// The whole state of a process.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Thread {
    task: Option<Task>,
    counter: usize,
    is_spinning: bool,
    register: u32,
    /// How far a code of several accesses has come, and the cell that it works on.
    stage: u8,
    pointer: Address,
    /// A digest of all that the task has read, which is also its result.
    digest: u32,
}

impl Thread {
    fn begin(self, task: Task) -> Self {
        Self { task: Some(task), register: self.register, ..Self::default() }
    }
}

impl Loaded {
    pub fn new(program: Program) -> Rc<Self> {
        let mut layout = Layout::new(program.operations.len() + usize::from(program.kills));
        let (pair, z) = (layout.packed("pair", 2), layout.cell("z"));
        let (volatile, own) = (layout.volatile(|it| it.cell("v")), layout.per_process("own"));
        Rc::new(Self { program, layout, pair, z, volatile, own })
    }

    /// An execution of real futures, ready to be explored.
    pub fn execution(self: &Rc<Self>) -> Execution {
        let processes = self.layout.processes();
        let memories = Sim::for_processes(processes);
        let tasks = Futures {
            loaded: self.clone(),
            memories: memories.clone(),
            futures: memories.iter().map(|_| None).collect(),
            registers: vec![0; processes],
        };
        let filter = Filter::new(Default::default(), Vec::new());
        let live = Live::new(Box::new(tasks), memories, filter);
        let mut execution = Execution::new(self.program.machine, &self.layout, live);
        if self.program.kills {
            execution.set_one_aside();
        }
        if self.program.reads_freed {
            execution.parts().0.machine.allow_freed_reads();
        }
        execution.parts().0.ending.leaks = self.program.leaks;
        execution.initialize().unwrap();
        let numbered = |ops: &Vec<_>| (0..ops.len() as u32).map(OpId).collect();
        let operations = self.program.operations.iter().map(numbered).collect();
        *execution.script_mut() = Script { operations, recovery: None };
        execution.reset();
        execution
    }

    fn code(&self, process: ProcessId, thread: &Thread) -> Option<Code> {
        let body: &[Code] = match thread.task? {
            Task::Initialize => &self.program.initialize,
            Task::Check => &[],
            Task::Repair => &self.program.repair,
            Task::Restart(_) => &self.program.restart,
            Task::Apply(call) if call.op == OBSERVE => &READ_ALL,
            Task::Apply(call) => &self.program.operations[process.index()][call.op.0 as usize],
            Task::Thread => unreachable!("only a system starts threads"),
        };
        body.get(thread.counter).copied()
    }

    /// Runs up to the next access, allocation or end.
    fn pause(&self, process: ProcessId, thread: &mut Thread) -> Next {
        loop {
            thread.counter += match self.code(process, thread) {
                Some(Code::SkipIfZero) => 1 + usize::from(thread.register == 0),
                Some(Code::FailOn(value)) if thread.register != value.into() => 1,
                Some(Code::Allocate | Code::Publish) if thread.stage == 0 => {
                    return Next::Reserve(NODE, 1);
                }
                Some(_) => return Next::Access,
                None => break,
            };
        }
        let result = ResultId(thread.digest);
        Next::Done(match thread.task {
            Some(Task::Apply(_)) => Completion::Returned(result),
            Some(Task::Restart(Some(_))) => Completion::Recovered(Fate::TookEffect(result)),
            _ => Completion::Finished,
        })
    }

    fn request(&self, process: ProcessId, thread: &Thread) -> Request {
        let (node, pointer) = (<Cell<u64>>::at(thread.pointer), thread.pointer.get().into());
        let staged = match (self.code(process, thread), thread.stage) {
            (Some(Code::Allocate | Code::Publish), 0) => Some((Instruction::Allocate, node, 8)),
            (Some(Code::Publish), 1) => Some((Instruction::FetchAdd, node, 1)),
            (Some(Code::Publish), _) => Some((Instruction::Store, self.z, pointer)),
            (Some(Code::Retire(true)), 0) => Some((Instruction::Swap, self.z, 0)),
            (Some(Code::Retire(_) | Code::Follow), 0) => Some((Instruction::Load, self.z, 0)),
            (Some(Code::Retire(_)), _) => Some((Instruction::Free, node, 8)),
            (Some(Code::Follow), _) => Some((Instruction::Load, node, 0)),
            _ => None,
        };
        if let Some((instruction, cell, operand)) = staged {
            return Request::on(instruction, cell, 0, operand);
        }
        let (instruction, place, value) = match self.code(process, thread) {
            Some(Code::Wait(place, is_timed)) if thread.is_spinning => {
                (Instruction::Sleep, place, is_timed.into())
            }
            Some(Code::Wait(place, _)) => (Instruction::Wait, place, 0),
            Some(Code::Do(Instruction::IsDead, _, other)) => {
                return Request::on(
                    Instruction::IsDead,
                    <Cell<u64>>::at(Default::default()),
                    0,
                    other.into(),
                );
            }
            _ if thread.is_spinning => return Request::bare(Instruction::Spin),
            Some(Code::Do(fence @ (Instruction::Fence | Instruction::FullFence), ..)) => {
                return Request::bare(fence);
            }
            Some(Code::Do(Instruction::Random, ..)) => {
                return Request::on(Instruction::Random, <Cell<u64>>::at(Default::default()), 0, 2);
            }
            Some(Code::Do(instruction, place, value)) => (instruction, place, value.into()),
            Some(Code::StoreRegister(place)) => (Instruction::Store, place, thread.register.into()),
            Some(Code::Await(place)) => (Instruction::Load, place, 0),
            _ => return Request::on(Instruction::Load, <Cell<u64>>::at(Default::default()), 0, 0),
        };
        let cell = match place {
            Place::Both if instruction != Instruction::FetchAdd => {
                let wide = <Cell<u128>>::at(self.pair.address());
                return Request::on(instruction, wide, 0, value << 64 | value);
            }
            Place::Byte => {
                let byte = <Cell<u8>>::at(self.pair.address().offset(1));
                return Request::on(instruction, byte, 0, value % 256);
            }
            Place::Across => {
                let (address, value) = (self.pair.address().offset(7), value % 256 * 0x01_0101);
                return Request::of_machine_code(instruction, address, 3, [0, value]);
            }
            Place::X | Place::Both => self.pair.at(0usize),
            Place::Y => self.pair.at(1usize),
            Place::Z => self.z,
            Place::Volatile => self.volatile,
            Place::Own => self.own.at(process),
        };
        Request::on(instruction, cell, 0, value)
    }

    fn answer(&self, process: ProcessId, thread: &mut Thread, reply: u128) {
        let read = (reply % 1009) as u32;
        match self.code(process, thread) {
            Some(Code::Publish | Code::Retire(_) | Code::Follow)
                if thread.stage == 0 && reply >> 32 != 0 =>
            {
                return (thread.stage, thread.pointer) = (1, Address::new(reply as u64));
            }
            Some(Code::Publish) if thread.stage == 1 => {
                return (thread.stage, thread.digest) = (2, thread.digest * 2 + read);
            }
            Some(Code::Await(_)) if read == 0 => return thread.is_spinning = !thread.is_spinning,
            Some(Code::Wait(..)) if read == 0 && !thread.is_spinning => {
                return thread.is_spinning = true;
            }
            Some(Code::StoreRegister(_)) => {}
            Some(Code::Do(instruction, ..)) if instruction.persists() || instruction.stores() => {}
            _ => (thread.register, thread.digest) = (read, (thread.digest * 31 + read) % 1_000_003),
        }
        (thread.stage, thread.pointer) = (0, Address::NULL);
        (thread.counter, thread.is_spinning) = (thread.counter + 1, false);
    }
}

type Running = Pin<Box<dyn Future<Output = (Completion, u32)>>>;

struct Futures {
    loaded: Rc<Loaded>,
    memories: Vec<Sim>,
    futures: Vec<Option<Running>>,
    registers: Vec<u32>,
}

impl Tasks for Futures {
    fn begin(&mut self, process: ProcessId, task: Task) {
        let (loaded, memory) = (self.loaded.clone(), self.memories[process.index()].clone());
        let register = self.registers[process.index()];
        let mut thread = Thread { register, ..Thread::default() }.begin(task);
        self.futures[process.index()] = Some(Box::pin(async move {
            loop {
                let reply = match loaded.pause(process, &mut thread) {
                    Next::Access => memory.perform(loaded.request(process, &thread)).await,
                    Next::Reserve(shape, count) => memory.reserve(shape, count).await.get().into(),
                    Next::Done(completion) => return (completion, thread.register),
                };
                loaded.answer(process, &mut thread, reply);
            }
        }));
    }

    fn poll(&mut self, process: ProcessId) -> Option<Completion> {
        let future = self.futures[process.index()].as_mut().unwrap();
        let Poll::Ready((completion, register)) =
            future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        else {
            return None;
        };
        self.registers[process.index()] = register;
        Some(completion)
    }

    fn crash(&mut self, process: ProcessId) {
        self.load_local(process, 0);
    }

    fn observation(&mut self, index: usize, _: Option<ResultId>) -> Option<OpId> {
        (index == 0).then_some(OBSERVE)
    }

    fn save_local(&mut self, process: ProcessId) -> u32 {
        self.registers[process.index()]
    }

    fn load_local(&mut self, process: ProcessId, local: u32) {
        (self.futures[process.index()], self.registers[process.index()]) = (None, local);
    }
}

/// The processes of a program, without futures.
#[derive(Clone)]
pub struct Threads<'a> {
    pub loaded: &'a Loaded,
    pub threads: Vec<Thread>,
}

impl Processes for Threads<'_> {
    fn begin(&mut self, process: ProcessId, task: Task) -> Next {
        let thread = &mut self.threads[process.index()];
        *thread = thread.begin(task);
        self.loaded.pause(process, thread)
    }

    fn resume(&mut self, process: ProcessId, reply: u128) -> Next {
        let thread = &mut self.threads[process.index()];
        self.loaded.answer(process, thread, reply);
        self.loaded.pause(process, thread)
    }

    fn request(&self, process: ProcessId) -> Request {
        self.loaded.request(process, &self.threads[process.index()])
    }

    fn reservation(&self, _: ProcessId) -> (&'static Shape, usize) {
        (NODE, 1)
    }

    fn crash(&mut self, process: ProcessId) {
        self.threads[process.index()] = Thread::default();
    }

    fn observation(&mut self, index: usize, _: Option<ResultId>) -> Option<OpId> {
        (index == 0).then_some(OBSERVE)
    }
}
