//! A hash of a run so far, which is the same for runs that differ only in the order of steps that do
//! not bear on each other.
//!
//! A thread's state follows from whose writes it has read. So its hash takes in the hash of each word
//! that it reads, and a word's hash is that of the thread that wrote it. All system calls count as
//! accesses to one further word. The machine's memory orders no other accesses, so there it is enough
//! to follow the values, and the order of a line's writes if a crash can lose some. Hashes have 128
//! bits, so a collision is far less likely than a fault of the host's memory.

use crate::compact::split_mix;
use crate::execution::{Choice, Event, Execution, ProcessSet};
use crashbed_memory::{Address, Instruction, ProcessId, Request};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::hash::{BuildHasher, Hash, Hasher};

/// Memory is followed by the word.
const WORD_BYTES: u64 = 8;

/// A system call that uses more than so many bytes at once is taken to use all memory.
const LISTED_BYTES_MAX: u64 = 128;

/// Mixes numbers into 128 bits.
#[derive(Default)]
struct Wide(u64, u64);

impl Hasher for Wide {
    fn write_u64(&mut self, word: u64) {
        self.0 = split_mix(self.0 ^ word).wrapping_add(self.1);
        self.1 = split_mix(self.1.rotate_left(29).wrapping_add(word) ^ !self.0);
    }

    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(8) {
            self.write_u64(chunk.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
        }
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn hash(value: impl Hash) -> u128 {
    let mut hasher = Wide::default();
    value.hash(&mut hasher);
    u128::from(hasher.0) << 64 | u128::from(hasher.1)
}

/// A hash of each process's results, and of an output.
pub(super) fn of_outcome(history: &[Event], output: &[u8]) -> u64 {
    let results = history.iter().filter_map(|event| match *event {
        Event::Return(process, result) | Event::Late(process, result) => Some((process, result)),
        _ => None,
    });
    let mut results = Vec::from_iter(results);
    results.sort_by_key(|it| it.0);
    FxBuildHasher.hash_one((results, output))
}

/// An entry of a store buffer, with the hash of its thread when it was issued, or else its value.
#[derive(Clone, Copy)]
struct Issued {
    entry: (Instruction, Address, u32),
    bytes: u8,
    about: u128,
}

#[derive(Default)]
pub(super) struct Fingerprint {
    threads: Vec<u128>,
    buffers: Vec<Vec<Issued>>,
    /// Whether a crash can lose writes.
    pub loses_writes: bool,
    /// The hash of each word of a system that has been written, of each byte of the machine, and of
    /// the writes and flushes of each of its lines. Their sum follows.
    cells: FxHashMap<u64, u128>,
    memory: u128,
    /// The hash of the system calls, and of all else that the world answers.
    kernel: u128,
    /// What every later read depends on: crashes, and calls that wrote much.
    epoch: u128,
    /// The hash of the history's first so many events.
    history: (u128, usize),
    /// The step in progress, and who was ready and who had entries buffered before it.
    step: Option<Request>,
    before: (ProcessSet, ProcessSet),
}

/// The words of some bytes of a system, or else the bytes themselves.
fn cells(address: Address, bytes: u64) -> impl Iterator<Item = u64> {
    let size = if address.is_external() { WORD_BYTES } else { 1 };
    (address.get() / size..=(address.get() + bytes.max(1) - 1) / size).map(move |it| it * size)
}

/// Marks the key of a line of the machine, since no address of the machine has this bit.
const LINE: u64 = 1 << 62;

impl Fingerprint {
    pub fn clear(&mut self) {
        self.cells.clear();
        self.buffers.iter_mut().for_each(Vec::clear);
        self.threads.clear();
        (self.memory, self.kernel, self.epoch, self.history) = Default::default();
    }

    /// The hash of the present state, together with something else.
    pub fn of(&self, execution: &Execution, more: impl Hash) -> u128 {
        let control = &execution.world().control;
        let buffers = self.buffers.iter().take(self.threads.len()).map(Vec::len);
        let buffered = buffers.fold(0, |all, it| hash((all, it)));
        // Whether memory has changed matters even to a process that will spin only later.
        hash((
            &self.threads,
            buffered,
            [self.memory, self.kernel, self.epoch, self.history.0],
            control,
            more,
        ))
    }

    fn read(&self, into: u128, address: Address, bytes: u64) -> u128 {
        cells(address, bytes).fold(into, |all, cell| hash((all, self.epoch, self.cells.get(&cell))))
    }

    fn set(&mut self, cell: u64, new: impl FnOnce(u128) -> u128) {
        let held = self.cells.entry(cell).or_default();
        let new = new(*held);
        self.memory = self.memory.wrapping_sub(std::mem::replace(held, new)).wrapping_add(new);
    }

    /// Notes a write of bytes that only their writer's hash tells.
    fn write(&mut self, writer: u128, address: Address, bytes: u64) {
        for cell in cells(address, bytes) {
            let is_whole = !address.is_external()
                || address.get() <= cell && cell + WORD_BYTES <= address.get() + bytes;
            let place = if address.is_external() { cell.wrapping_sub(address.get()) } else { cell };
            self.set(cell, |held| hash((writer, place, if is_whole { 0 } else { held })));
        }
        if !address.is_external() {
            address.lines(bytes).for_each(|line| self.persist(line, (writer, address)));
        }
    }

    /// Notes a write of a value to the machine.
    fn write_value(&mut self, address: Address, bytes: u8, value: u128) {
        for (cell, byte) in cells(address, bytes.into()).zip(value.to_le_bytes()) {
            self.set(cell, |_| hash((cell, byte)));
        }
        self.persist(address, (address, bytes, value));
    }

    /// Adds to what a crash could find of a line.
    fn persist(&mut self, address: Address, change: impl Hash) {
        if self.loses_writes {
            self.set(LINE | address.line().get(), |held| hash((held, address.line(), change)));
        }
    }

    /// Lets an entry take effect. `about` is as in [`Issued`].
    fn take_effect(
        &mut self,
        process: ProcessId,
        (instruction, address): (Instruction, Address),
        bytes: u8,
        about: u128,
    ) {
        match () {
            () if address.is_null() => {}
            () if address.is_external() => self.write(about, address, bytes.into()),
            () if instruction.stores() => self.write_value(address, bytes, about),
            () => self.persist(address, (process, about)),
        }
    }

    pub fn before(&mut self, execution: &Execution, choice: Choice) {
        let world = execution.world();
        if let Choice::Keep(..) = choice {
            self.epoch = hash((self.epoch, choice));
            return;
        } else if choice.stepper().is_none() && !matches!(choice, Choice::Drain(..)) {
            self.epoch = self.of(execution, choice);
        }
        self.step = choice.stepper().and_then(|process| execution.request(process));
        // The step in which a sleeper of the world wakes says all that it depends on.
        let queued = world.control.rare.sleeping.without(world.threads.asleep);
        self.before = (world.control.ready | queued, world.machine.buffered());
    }

    pub fn after(&mut self, execution: &Execution, choice: Choice) {
        let (world, (was_ready, was_buffered)) = (execution.world(), self.before);
        self.threads.resize(self.threads.len().max(world.control.lives.len()), 0);
        self.buffers.resize_with(self.buffers.len().max(self.threads.len()), Vec::new);
        was_buffered.iter().for_each(|process| self.land(execution, process));
        if let Some(process) = choice.stepper() {
            let own = hash((self.threads[process.index()], choice));
            self.threads[process.index()] =
                self.step.map_or(own, |it| self.access(execution, process, &it, own));
        }
        // A thread that has been started or woken depends on whoever did that.
        for process in world.control.ready.without(was_ready) {
            self.threads[process.index()] = hash((self.threads[process.index()], self.kernel));
        }
        self.history = (
            world.history[self.history.1..].iter().fold(self.history.0, |all, it| hash((all, it))),
            world.history.len(),
        );
    }

    /// Lets the entries take effect that have left a buffer.
    fn land(&mut self, execution: &Execution, process: ProcessId) {
        let (mut issued, mut left) = (
            std::mem::take(&mut self.buffers[process.index()]),
            execution.world().machine.buffer(process).peekable(),
        );
        issued.retain(|it| {
            let stays = left.next_if_eq(&it.entry).is_some();
            if !stays {
                self.take_effect(process, (it.entry.0, it.entry.1), it.bytes, it.about);
            }
            stays
        });
        self.buffers[process.index()] = issued;
    }

    /// Gives the hash of a thread after an access.
    fn access(
        &mut self,
        execution: &Execution,
        process: ProcessId,
        request: &Request,
        mut own: u128,
    ) -> u128 {
        let (Request { instruction, address, .. }, bytes) = (*request, request.bytes());
        let newest =
            execution.world().machine.buffer(process).nth(self.buffers[process.index()].len());
        let (is_machines, reply) =
            (!address.is_null() && !address.is_external(), execution.world().reply);
        let about = if is_machines && instruction.stores() { request.operand } else { own };
        if let Some(entry) = newest {
            self.buffers[process.index()].push(Issued { entry, bytes, about });
            return own;
        } else if instruction.stores() || instruction.persists() {
            self.take_effect(process, (instruction, address), bytes, about);
            return own;
        }
        match instruction {
            Instruction::Spin | Instruction::Random | Instruction::FullFence => own,
            Instruction::Allocate | Instruction::Free => {
                // Either may change what a block holds, so it matters which writes have come before.
                self.kernel = hash((self.kernel, own, self.memory));
                hash((own, reply))
            }
            _ if is_machines => {
                let clock = (instruction == Instruction::Tick).then_some(reply);
                let written = instruction.is_locked().then(|| request.written(reply)).flatten();
                written.or(clock).inspect(|&it| self.write_value(address, bytes, it));
                // On `cxl` a read saves another host's writes.
                if execution.world().machine.has_hosts() {
                    self.persist(address, process);
                }
                hash((own, reply))
            }
            _ if address.is_null() => self.call(execution, own),
            _ => {
                own = self.read(own, address, bytes.into());
                if instruction != Instruction::Load {
                    self.write(own, address, bytes.into());
                }
                if instruction.accesses() { own } else { self.call(execution, own) }
            }
        }
    }

    fn call(&mut self, execution: &Execution, own: u128) -> u128 {
        let (used, salt) = super::system(execution).take_footprint();
        let read = |all, &(address, bytes, _): &(Address, u64, bool)| match bytes {
            ..=LISTED_BYTES_MAX => self.read(all, address, bytes),
            _ => hash((all, self.memory, self.epoch)),
        };
        self.kernel = used.iter().fold(hash((self.kernel, own, salt)), read);
        for (address, bytes, _) in used.into_iter().filter(|it| it.2) {
            match bytes {
                ..=LISTED_BYTES_MAX => self.write(self.kernel, address, bytes),
                _ => self.epoch = hash((self.epoch, self.kernel)),
            }
        }
        self.kernel
    }
}
