//! The steps that the world answers itself: spins, random numbers, futexes, liveness queries and
//! the heap.

use super::{EARLY_TIMEOUT, Upcoming, World};
use crate::compact::split_mix;
use crate::execution::task::{Fault, Processes};
use crate::machine::Block;
use crate::set::ProcessSet;
use crashbed_memory::{Address, Instruction, ProcessId, Request};
use std::ops::Range;

/// The way in which a sleeper returns although nobody has woken it.
pub const SPURIOUS: u64 = 1;

/// The way in which a sleeper times out.
pub const TIMEOUT: u64 = 2;

/// Compiled code puts the bitset of a sleep or a wake above the futex's value. Without one, any
/// sleep and any wake match.
fn bitset_of(request: &Request) -> u32 {
    Some((request.expected >> 32) as u32)
        .filter(|&it| it != 0 && request.bytes() == 4)
        .unwrap_or(u32::MAX)
}

/// In how many ways `taken` of `all` can be chosen, or `u64::MAX` if there are more.
fn combinations(all: u64, taken: u64) -> u64 {
    let Some(left) = all.checked_sub(taken) else { return 0 };
    let next = |ways: u64, nth: u64| {
        u64::try_from(u128::from(ways) * u128::from(all - nth) / u128::from(nth + 1)).ok()
    };
    // Up to the smaller part the count only grows, so it overflows only if the result does.
    (0..taken.min(left)).try_fold(1, next).unwrap_or(u64::MAX)
}

/// The `nth` choice of `taken` of these processes. The first has the lowest.
fn combination(all: ProcessSet, mut taken: u64, mut nth: u64) -> ProcessSet {
    let (mut chosen, mut rest) = (ProcessSet::EMPTY, all.len() as u64);
    for process in all {
        rest -= 1;
        let with_it = taken.checked_sub(1).map_or(0, |others| combinations(rest, others));
        if nth < with_it {
            (chosen, taken) = (chosen.with(process), taken - 1);
        } else {
            nth -= with_it;
        }
    }
    chosen
}

impl World {
    /// The ways in which a process can make the access that it asks for, if it has a choice: the
    /// values of a random number, the sets of sleepers to wake, the blocks to allocate, or the early
    /// ends of a sleep.
    pub fn ways(&self, process: ProcessId, request: &Request) -> Range<u64> {
        match request.instruction {
            Instruction::Random => 0..request.operand as u64,
            Instruction::Allocate => 0..1 + self.machine.reusable(request.operand as u64) as u64,
            Instruction::Wake => {
                let (sleepers, count) = self.to_wake(request);
                0..combinations(sleepers.len() as u64, count)
            }
            Instruction::Call if self.control.rare.timed.contains(process) => TIMEOUT..TIMEOUT + 1,
            Instruction::Call => 0..0,
            _ if self.control.rare.timed.contains(process) => SPURIOUS..TIMEOUT + 1,
            _ if self.control.rare.sleeping.contains(process) => SPURIOUS..SPURIOUS + 1,
            _ => 0..0,
        }
    }

    /// The way that [`Choice::Step`](crate::execution::Choice::Step) takes: the first, except that
    /// random numbers come from a fixed series.
    pub fn unchosen_way(&self, request: &Request) -> u64 {
        if request.instruction != Instruction::Random {
            return 0;
        }
        split_mix(self.unchosen + 1) % (request.operand as u64).max(1)
    }

    /// The processes that sleep on the futex of `wake`, and how many of them it wakes.
    fn to_wake(&self, wake: &Request) -> (ProcessSet, u64) {
        let sleepers = self.sleepers_on(wake.address, bitset_of(wake));
        (sleepers, wake.operand.min(sleepers.len() as u128) as u64)
    }

    fn sleepers_on(&self, futex: Address, bitset: u32) -> ProcessSet {
        let waits = |it: &ProcessId| matches!(self.futexes[it.index()], (on, bits) if on == futex && bits & bitset != 0);
        self.control.rare.sleeping.without(self.threads.asleep).iter().filter(waits).collect()
    }

    /// Wakes the lowest process that sleeps on a futex.
    pub(super) fn wake_one(&mut self, futex: Address) {
        self.sleepers_on(futex, u32::MAX).lowest().into_iter().for_each(|it| self.awaken(it));
    }

    #[cold]
    pub(super) fn serve_plainly(
        &mut self,
        process: ProcessId,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        let request = processes.request(process);
        let way = self.unchosen_way(&request);
        self.unchosen += u64::from(request.instruction == Instruction::Random);
        self.pick(process, way, processes)
    }

    /// Lets a process make its access in one of its [`ways`](Self::ways).
    pub fn pick(
        &mut self,
        process: ProcessId,
        way: u64,
        processes: &mut impl Processes,
    ) -> Result<(), Fault> {
        let request = processes.request(process);
        let reply = match request.instruction {
            Instruction::Spin => {
                self.control.spinning.remove(process);
                self.control.unchanged.insert(process);
                0
            }
            Instruction::IsDead => {
                let asked = u8::try_from(request.operand).map(ProcessId::thread);
                asked.is_ok_and(|it| self.control.rare.dead.contains(it)).into()
            }
            Instruction::Wait => self.enter_kernel(process, request)?,
            Instruction::Wake => {
                // Linux reads nothing here, so the futex may have been freed.
                match request.expected {
                    0 => drop(self.enter_kernel(process, request)?),
                    _ => self.machine.drain_all(process),
                }
                let (sleepers, count) = self.to_wake(&request);
                combination(sleepers, count, way).iter().for_each(|it| self.awaken(it));
                count.into()
            }
            Instruction::Sleep => {
                self.awaken(process);
                (way == TIMEOUT).into()
            }
            Instruction::Call if self.runnable().is_empty() => way.into(),
            Instruction::Call => EARLY_TIMEOUT.into(),
            Instruction::Allocate => self.take_block(process, way, processes)?.get().into(),
            Instruction::Free => {
                let block = Block { start: request.address, bytes: request.operand as u64 };
                self.machine.free(process, block).map_err(|bad| Fault::BadAccess(process, bad))?;
                0
            }
            Instruction::Measure => {
                let block = self.machine.block_around(request.address);
                let block = block.map_err(|bad| Fault::BadAccess(process, bad))?;
                let before = request.address.get() - block.start.get();
                u128::from(before) << 64 | u128::from(block.bytes.saturating_sub(before))
            }
            Instruction::Tick => {
                self.machine.tick(request.address, request.operand, request.expected != 0)
            }
            _ => way.into(),
        };
        self.answer(process, reply, processes)?;
        // A wait and the start of its sleep are one step, so no wake falls between them.
        if request.instruction == Instruction::Wait && self.upcoming(process) == Upcoming::Access {
            self.fall_asleep(process, &processes.request(process));
        }
        Ok(())
    }

    /// Does what a futex call does first: it empties the store buffer, and reads the futex.
    fn enter_kernel(&mut self, process: ProcessId, mut request: Request) -> Result<u128, Fault> {
        self.machine.drain_all(process);
        request.instruction = Instruction::Load;
        self.machine.execute(process, &request).map_err(|bad| Fault::BadAccess(process, bad))
    }

    /// Puts a process in the queue of a futex, if that is what it asks for.
    pub(crate) fn fall_asleep(&mut self, process: ProcessId, request: &Request) {
        if request.instruction == Instruction::Sleep {
            self.futexes[process.index()] = (request.address, bitset_of(request));
            self.control.ready.remove(process);
            self.control.rare.sleeping.insert(process);
            self.control.rare.timed.insert_if(process, request.operand != 0);
        }
    }

    fn awaken(&mut self, process: ProcessId) {
        self.control.ready.insert(process);
        self.control.rare.dequeue(process);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::set::SmallSet;

    #[test]
    fn combinations_are_every_subset_of_their_size_once() {
        let sets = || (0..64).map(|bits| SmallSet::from_bits(bits).resized());
        for (all, taken) in sets().flat_map(|all| (0..=all.len()).map(move |it| (all, it))) {
            let count = combinations(all.len() as u64, taken as u64);
            let mut listed: Vec<_> =
                (0..count).map(|nth| combination(all, taken as u64, nth)).collect();
            listed.sort_unstable_by_key(|it| it.small().bits());
            let subsets: Vec<_> =
                sets().filter(|it| it.without(all).is_empty() && it.len() == taken).collect();
            assert_eq!(listed, subsets);
        }
    }

    #[test]
    fn combinations_of_many_sleepers_saturate() {
        assert_eq!(combinations(64, 32), 1_832_624_140_942_590_534);
        assert_eq!([1, 127, 254, 255].map(|it| combinations(255, it)), [255, u64::MAX, 255, 1]);
        for taken in 0..=255 {
            for nth in [0, combinations(255, taken) - 1] {
                assert_eq!(combination(ProcessSet::first(255), taken, nth).len() as u64, taken);
            }
        }
    }
}
