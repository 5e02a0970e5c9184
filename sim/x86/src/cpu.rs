//! A processor, and its path to memory of either kind.

use crate::bus::{ACCESS_BYTES_MAX, Access, Bus, LINE_BYTES, Operation, Update};
use crate::flags::mask;
use crate::memory::{AddressSpace, PAGE_BYTES, Target, pieces};
use crate::registers::Registers;
use crate::stop::{Fault, Step, Stop, Stopped, Use};

/// A processor with its memory.
#[derive(Clone, Debug)]
pub struct Cpu {
    /// The registers of the thread that it runs.
    pub registers: Registers,
    /// Its address space.
    pub memory: AddressSpace,
    /// How many more jumps, calls and returns it may take. This bounds its work, on any host alike.
    pub jumps_left: u64,
    /// The address of the last [landmark](Bus::is_landmark) at which it jumped.
    pub landmark: u64,
    /// How many more times it goes on where it would stop as [`Stop::Looped`].
    pub rounds_unwatched: u64,
    /// Whether it has used the bus since it last stopped as [`Stop::Looped`].
    pub(crate) has_used_bus: bool,
    /// Why the last instruction was not completed.
    pub(crate) stop: Stop,
    /// The answers that the present instruction has had. A suspended instruction starts again, and
    /// takes these instead of asking twice.
    answers: Vec<u128>,
    answers_taken: usize,
    /// Whether the present instruction has made a part of a store on the bus.
    has_stored: bool,
}

impl Cpu {
    /// A processor with the default registers, and no bound on its jumps.
    pub fn new(memory: AddressSpace) -> Self {
        Self {
            registers: Registers::default(),
            memory,
            jumps_left: u64::MAX,
            landmark: 0,
            rounds_unwatched: 0,
            has_used_bus: false,
            stop: Stop::OutOfJumps,
            answers: Vec::new(),
            answers_taken: 0,
            has_stored: false,
        }
    }

    /// Abandons what it was doing, for a thread with these registers.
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

    /// Makes an access on the bus, for the instruction at `rip`.
    #[inline(always)]
    pub(crate) fn ask(&mut self, bus: &mut dyn Bus, access: &Access) -> Step<u128> {
        if self.answers_taken == self.answers.len() {
            self.has_used_bus = true;
            let Some(answer) = bus.perform(access, self.registers.rip, self.landmark) else {
                self.stop = Stop::Suspended;
                return Err(Stopped);
            };
            self.answers.push(answer);
        }
        self.answers_taken += 1;
        Ok(self.answers[self.answers_taken - 1])
    }

    #[inline(always)]
    pub(crate) fn translate(&mut self, address: u64, how: Use) -> Step<Target> {
        self.memory.translate(address, how).map_err(|fault| self.fault(fault))
    }

    /// Faults unless all these bytes allow a use, so that no store is left half done.
    #[inline(always)]
    pub(crate) fn check(&mut self, address: u64, bytes: usize, how: Use) -> Step {
        pieces(address, bytes, PAGE_BYTES, usize::MAX)
            .try_for_each(|(address, _)| self.translate(address, how).map(drop))
    }

    /// Whether some bytes are the whole of one access on the bus.
    #[inline(always)]
    fn is_one_access(&mut self, address: u64, bytes: u8, how: Use) -> Step<bool> {
        Ok(is_in_one_line(address, bytes) && self.translate(address, how)? == Target::Bus)
    }

    /// Reads a number of up to 8 bytes.
    #[inline(always)]
    pub(crate) fn load(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8) -> Step<u64> {
        if is_in_one_line(address, bytes) && self.memory.is_known_bus(address) {
            return Ok(self.ask(bus, &Access::new(Operation::Load, address, bytes))? as u64);
        }
        self.load_elsewhere(bus, address, bytes)
    }

    #[inline(never)]
    fn load_elsewhere(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8) -> Step<u64> {
        if let Some(word) = self.memory.cached(address, 8) {
            return Ok(number(word) as u64 & mask(bytes));
        }
        let mut word = [0; 8];
        self.load_bytes(bus, address, &mut word[..bytes.into()])?;
        Ok(u64::from_le_bytes(word))
    }

    /// Writes a number that fits in up to 8 bytes.
    #[inline(never)]
    pub(crate) fn store(&mut self, bus: &mut dyn Bus, address: u64, bytes: u8, bits: u64) -> Step {
        if self.is_one_access(address, bytes, Use::Write)? {
            let store = Access::new(Operation::Store, address, bytes);
            return self.ask(bus, &Access { operand: bits.into(), ..store }).map(drop);
        }
        self.store_bytes(bus, Operation::Store, address, &bits.to_le_bytes()[..bytes.into()])
    }

    #[inline(never)]
    pub(crate) fn load_bytes(&mut self, bus: &mut dyn Bus, address: u64, into: &mut [u8]) -> Step {
        if let Some(bytes) = self.memory.cached(address, into.len()) {
            into.copy_from_slice(bytes);
            return Ok(());
        }
        for (address, piece) in pieces(address, into.len(), LINE_BYTES, ACCESS_BYTES_MAX) {
            let (bytes, into) = (piece.len(), &mut into[piece]);
            match self.translate(address, Use::Read)? {
                Target::Private(start) => into.copy_from_slice(self.memory.frame(start, bytes)),
                Target::Bus => {
                    let bits =
                        self.ask(bus, &Access::new(Operation::Load, address, bytes as u8))?;
                    into.copy_from_slice(&bits.to_le_bytes()[..bytes]);
                }
            }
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
        if let Some(bytes) = self.memory.cached_mut(address, from.len()) {
            bytes.copy_from_slice(from);
            return Ok(());
        }
        self.check(address, from.len(), Use::Write)?;
        // Private bytes come last. If the instruction is suspended, it may read them again.
        let mut has_private = false;
        for (address, piece) in pieces(address, from.len(), LINE_BYTES, ACCESS_BYTES_MAX) {
            if self.translate(address, Use::Write)? == Target::Bus {
                let store = Access::new(operation, address, piece.len() as u8);
                let is_continuation = self.has_stored;
                self.ask(bus, &Access { operand: number(&from[piece]), is_continuation, ..store })?;
                self.has_stored = true;
            } else {
                has_private = true;
            }
        }
        for (address, piece) in pieces(address, from.len(), PAGE_BYTES, usize::MAX) {
            if has_private && let Target::Private(start) = self.translate(address, Use::Write)? {
                self.memory.frame(start, piece.len()).copy_from_slice(&from[piece]);
            }
        }
        Ok(())
    }

    /// Makes a locked update, and gives the old value. On private memory it is still a fence, and
    /// compilers use it as one.
    #[inline(never)]
    pub(crate) fn update(
        &mut self,
        bus: &mut dyn Bus,
        (address, bytes): (u64, u8),
        update: Update,
        [expected, operand]: [u128; 2],
    ) -> Step<u128> {
        if self.is_one_access(address, bytes, Use::Write)? {
            let locked = Access::new(Operation::Locked(update), address, bytes);
            return self.ask(bus, &Access { expected, operand, ..locked });
        }
        self.check(address, bytes.into(), Use::Write)?;
        let old = &mut [0; ACCESS_BYTES_MAX][..bytes.into()];
        self.memory.read(address, old).map_err(|_| self.fault(Fault::SplitLock))?;
        self.ask(bus, &Access::new(Operation::FullFence, 0, 0))?;
        let new = update.apply(number(old), expected, operand).to_le_bytes();
        self.store_bytes(bus, Operation::Store, address, &new[..old.len()])?;
        Ok(number(old))
    }
}

#[inline(always)]
fn is_in_one_line(address: u64, bytes: u8) -> bool {
    address % LINE_BYTES + u64::from(bytes) <= LINE_BYTES
}

/// Up to 16 bytes as a little-endian number.
#[inline(always)]
pub(crate) fn number(bytes: &[u8]) -> u128 {
    let mut all = [0; 16];
    all[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(all)
}
