//! A processor, and its path to memory of either kind.

use crate::bus::{ACCESS_BYTES_MAX, Access, Bus, LINE_BYTES, Operation, Target, Touch, Update};
use crate::memory::{Memory, PAGE_BYTES, pieces};
use crate::registers::Registers;
use crate::stop::{Fault, Step, Stop, Stopped, Use};

/// A processor with its memory.
#[derive(Clone, Debug)]
pub struct Cpu {
    /// The registers of the thread that it runs.
    pub registers: Registers,
    /// What it reaches without the bus.
    pub memory: Memory,
    /// Whether locked and [watched](Bus::is_watched) instructions bypass the translation cache.
    pub watches: bool,
    /// How many more jumps, calls and returns it may take. This bounds its work, on any host alike.
    pub jumps_left: u64,
    /// The address of the last [landmark](Bus::is_landmark) at which it jumped.
    pub landmark: u64,
    /// How many landmarks it has passed.
    pub landmarks: u64,
    /// How many more times it goes on where it would stop as [`Stop::Looped`].
    pub rounds_unwatched: u64,
    /// Whether it has used the bus since it last stopped as [`Stop::Looped`].
    pub(crate) has_used_bus: bool,
    /// Why the last instruction was not completed.
    pub(crate) stop: Stop,
    /// What the present instruction's loads and stores have given. A suspended instruction starts
    /// again, and takes these instead of making an access twice.
    answers: Vec<u128>,
    answers_taken: usize,
    /// Whether the present instruction has made a part of a store.
    has_stored: bool,
    /// Whether the last locked instruction went to the bus. If it is suspended, that stays so.
    is_locked_on_bus: bool,
    /// Whether the present instruction bypasses the translation cache.
    pub(crate) is_watched: bool,
}

impl Default for Cpu {
    /// A processor with the default registers, and no bound on its jumps.
    fn default() -> Self {
        Self {
            registers: Registers::default(),
            memory: Memory::default(),
            watches: false,
            jumps_left: u64::MAX,
            landmark: 0,
            landmarks: 0,
            rounds_unwatched: 0,
            has_used_bus: false,
            stop: Stop::OutOfJumps,
            answers: Vec::new(),
            answers_taken: 0,
            has_stored: false,
            is_locked_on_bus: false,
            is_watched: false,
        }
    }
}

impl Cpu {
    /// Abandons what it was doing, for a thread with these registers.
    #[inline]
    pub fn start(&mut self, registers: Registers) {
        (self.registers, self.landmark, self.has_used_bus) = (registers, 0, false);
        self.rounds_unwatched = 0;
        self.retire();
    }

    /// Gives the answer to the access for which it is [`Stop::Suspended`].
    #[inline]
    pub fn answer(&mut self, bits: u128) {
        self.answers.push(bits);
        self.rewind();
    }

    /// Whether it is suspended in an instruction that has made some of its accesses.
    #[inline(always)]
    pub fn is_amid_instruction(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Prepares to run the present instruction again, with the answers that it has had.
    #[inline(always)]
    pub(crate) fn rewind(&mut self) {
        (self.answers_taken, self.has_stored) = (0, false);
    }

    /// Makes it stop at its next backward jump, as it does after an access on the bus.
    pub fn watch_for_loop(&mut self) {
        self.has_used_bus = true;
    }

    /// Ends an instruction, or one round of a repeated one.
    #[inline(always)]
    pub(crate) fn retire(&mut self) {
        self.answers.clear();
        self.rewind();
    }

    #[inline(always)]
    pub(crate) fn fault(&mut self, fault: Fault) -> Stopped {
        self.stop = Stop::Fault(fault);
        Stopped
    }

    /// The answer that an earlier attempt at the present instruction had to its next access.
    #[inline(always)]
    fn recall(&mut self) -> Option<u128> {
        let answer = *self.answers.get(self.answers_taken)?;
        self.answers_taken += 1;
        Some(answer)
    }

    #[inline(always)]
    fn note(&mut self, answer: u128) -> u128 {
        self.answers.push(answer);
        self.answers_taken += 1;
        answer
    }

    /// Makes an access on the bus, for the instruction at `rip`.
    #[inline(always)]
    pub(crate) fn ask(&mut self, bus: &mut dyn Bus, access: &Access) -> Step<u128> {
        if let Some(answer) = self.recall() {
            return Ok(answer);
        }
        self.has_used_bus = true;
        let Some(answer) = bus.perform(access, self.registers.rip, self.landmark) else {
            self.stop = Stop::Suspended;
            return Err(Stopped);
        };
        Ok(self.note(answer))
    }

    /// Translates the address of some bytes in one page.
    #[inline(always)]
    pub(crate) fn translate(
        &mut self,
        bus: &mut dyn Bus,
        (address, bytes): (u64, usize),
        how: Use,
        is_locked: bool,
    ) -> Step<Target> {
        if self.memory.window.contains(&address) {
            return Ok(Target::Bus);
        }
        let is_watched = self.is_watched || is_locked && self.watches;
        if let Some(place) = self.memory.place(address, bytes, how).filter(|_| !is_watched) {
            return Ok(Target::Frame(place));
        }
        let (rip, landmark) = (self.registers.rip, self.landmark);
        let touch = Touch { address, bytes, how, is_locked, is_watched, rip, landmark };
        bus.translate(&mut self.memory, &touch).map_err(|fault| self.fault(fault))
    }

    /// Faults unless all these bytes allow a use, so that no store is left half done.
    #[inline(always)]
    pub(crate) fn check(
        &mut self,
        bus: &mut dyn Bus,
        address: u64,
        bytes: usize,
        how: Use,
    ) -> Step {
        pieces(address, bytes, PAGE_BYTES, usize::MAX).try_for_each(|(address, piece)| {
            self.translate(bus, (address, piece.len()), how, false).map(drop)
        })
    }

    /// Makes a load or a store of up to 16 bytes in one line, wherever they are.
    #[inline(always)]
    fn access(&mut self, bus: &mut dyn Bus, access: &Access) -> Step<u128> {
        if let Some(answer) = self.recall() {
            return Ok(answer);
        }
        let (bytes, is_load) = (access.bytes.into(), access.operation == Operation::Load);
        let how = if is_load { Use::Read } else { Use::Write };
        let Target::Frame(start) = self.translate(bus, (access.address, bytes), how, false)? else {
            return self.ask(bus, access);
        };
        let held = self.memory.frame(start, bytes);
        let answer = if is_load { number(held) } else { put(held, access.operand) };
        Ok(self.note(answer))
    }

    /// Reads a number of up to 8 bytes.
    #[inline(always)]
    pub(crate) fn load(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8) -> Step<u64> {
        if is_in_one_line(address, bytes) && self.memory.window.contains(&address) {
            return Ok(self.ask(bus, &Access::new(Operation::Load, address, bytes))? as u64);
        }
        self.load_elsewhere(bus, address, bytes)
    }

    #[inline(never)]
    fn load_elsewhere(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8) -> Step<u64> {
        if is_in_one_line(address, bytes) {
            return Ok(self.access(bus, &Access::new(Operation::Load, address, bytes))? as u64);
        }
        let mut word = [0; 8];
        self.load_bytes(bus, address, &mut word[..bytes.into()])?;
        Ok(u64::from_le_bytes(word))
    }

    /// Writes a number that fits in up to 8 bytes.
    #[inline(never)]
    pub(crate) fn store(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8, bits: u64) -> Step {
        if is_in_one_line(address, bytes) {
            let store = Access::new(Operation::Store, address, bytes);
            return self.access(bus, &Access { operand: bits.into(), ..store }).map(drop);
        }
        self.store_bytes(bus, Operation::Store, address, &bits.to_le_bytes()[..bytes.into()])
    }

    #[inline(never)]
    pub(crate) fn load_bytes(&mut self, bus: &mut dyn Bus, address: u64, into: &mut [u8]) -> Step {
        for (address, piece) in pieces(address, into.len(), LINE_BYTES, ACCESS_BYTES_MAX) {
            let bits =
                self.access(bus, &Access::new(Operation::Load, address, piece.len() as u8))?;
            put(&mut into[piece], bits);
        }
        Ok(())
    }

    /// Writes bytes by stores of one kind.
    #[inline(never)]
    pub(crate) fn store_bytes(
        &mut self,
        bus: &mut dyn Bus,
        operation: Operation,
        address: u64,
        from: &[u8],
    ) -> Step {
        if address % PAGE_BYTES + from.len() as u64 > PAGE_BYTES {
            self.check(bus, address, from.len(), Use::Write)?;
        }
        for (address, piece) in pieces(address, from.len(), LINE_BYTES, ACCESS_BYTES_MAX) {
            let (store, is_continuation) =
                (Access::new(operation, address, piece.len() as u8), self.has_stored);
            self.access(bus, &Access { operand: number(&from[piece]), is_continuation, ..store })?;
            self.has_stored = true;
        }
        Ok(())
    }

    /// Makes a locked update, and gives the old value. On a frame it is still a fence, and compilers
    /// use it as one.
    #[inline(never)]
    pub(crate) fn update(
        &mut self,
        bus: &mut dyn Bus,
        (address, bytes): (u64, u8),
        update: Update,
        [expected, operand]: [u128; 2],
    ) -> Step<u128> {
        let (mut places, size) = ([(0, 0); 2], usize::from(bytes));
        for (place, (at, piece)) in places.iter_mut().zip(pieces(address, size, PAGE_BYTES, size)) {
            let target = match self.is_locked_on_bus && self.is_amid_instruction() {
                true => Target::Bus,
                false => self.translate(bus, (at, piece.len()), Use::Write, true)?,
            };
            self.is_locked_on_bus = target == Target::Bus;
            match target {
                Target::Frame(start) => *place = (start, piece.len()),
                Target::Bus if is_in_one_line(address, bytes) => {
                    let locked = Access::new(Operation::Locked(update), address, bytes);
                    return self.ask(bus, &Access { expected, operand, ..locked });
                }
                Target::Bus => return Err(self.fault(Fault::SplitLock)),
            }
        }
        self.ask(bus, &Access::new(Operation::FullFence, 0, 0))?;
        let [(low, split), (high, rest)] = places;
        let mut held = [0; ACCESS_BYTES_MAX];
        held[..split].copy_from_slice(self.memory.frame(low, split));
        held[split..size].copy_from_slice(self.memory.frame(high, rest));
        let old = u128::from_le_bytes(held);
        let new = update.apply(old, expected, operand).to_le_bytes();
        self.memory.frame(low, split).copy_from_slice(&new[..split]);
        self.memory.frame(high, rest).copy_from_slice(&new[split..size]);
        Ok(old)
    }
}

/// Fills some bytes with the low ones of a number. It gives 0, which is a store's answer.
#[inline(always)]
fn put(bytes: &mut [u8], bits: u128) -> u128 {
    match bytes.len() {
        8 => bytes.copy_from_slice(&(bits as u64).to_le_bytes()),
        4 => bytes.copy_from_slice(&(bits as u32).to_le_bytes()),
        size => bytes.copy_from_slice(&bits.to_le_bytes()[..size]),
    }
    0
}

#[inline(always)]
fn is_in_one_line(address: u64, bytes: u8) -> bool {
    address % LINE_BYTES + u64::from(bytes) <= LINE_BYTES
}

/// Up to 16 bytes as a little-endian number.
#[inline(always)]
pub(crate) fn number(bytes: &[u8]) -> u128 {
    // A copy of unknown length is a call, so the common lengths come first.
    if let Ok(word) = bytes.try_into() {
        return u64::from_le_bytes(word).into();
    } else if let Ok(half) = bytes.try_into() {
        return u32::from_le_bytes(half).into();
    }
    let mut all = [0; 16];
    all[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(all)
}
