//! The steps that the world answers itself: spins, random numbers, futexes, liveness queries and
//! the heap.

use super::{Upcoming, World, bit, members};
use crate::compact::split_mix;
use crate::execution::task::{Fault, Processes};
use crate::machine::Block;
use crashbed_memory::{Instruction, ProcessId, Request};
use std::ops::Range;

/// The way in which a sleeper returns although nobody has woken it.
pub const SPURIOUS: u64 = 1;

/// The way in which a sleeper times out.
pub const TIMEOUT: u64 = 2;

/// In how many ways `taken` of `all` can be chosen.
fn combinations(all: u64, taken: u64) -> u64 {
    let next =
        |ways: u128, nth: u64| ways * u128::from(all.saturating_sub(nth)) / u128::from(nth + 1);
    (0..taken).fold(1, next) as u64
}

/// The `nth` choice of `taken` bits of a mask. The first has the lowest.
fn combination(mask: u64, mut taken: u64, mut nth: u64) -> u64 {
    let (mut chosen, mut rest) = (0, u64::from(mask.count_ones()));
    for process in members(mask) {
        rest -= 1;
        let with_it = taken.checked_sub(1).map_or(0, |others| combinations(rest, others));
        if nth < with_it {
            (chosen, taken) = (chosen | bit(process), taken - 1);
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
                0..combinations(sleepers.count_ones().into(), count)
            }
            _ if self.control.rare.timed & bit(process) != 0 => SPURIOUS..TIMEOUT + 1,
            _ if self.control.rare.sleeping & bit(process) != 0 => SPURIOUS..SPURIOUS + 1,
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
    fn to_wake(&self, wake: &Request) -> (u64, u64) {
        let on_it = members(self.control.rare.sleeping)
            .filter(|it| self.futexes[it.index()] == wake.address);
        let sleepers = on_it.map(bit).sum::<u64>();
        (sleepers, wake.operand.min(sleepers.count_ones().into()) as u64)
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
                self.control.spinning &= !bit(process);
                self.control.unchanged |= bit(process);
                0
            }
            Instruction::IsDead => {
                u128::from(self.control.rare.dead).checked_shr(request.operand as u32).unwrap_or(0)
                    & 1
            }
            Instruction::Wait => self.enter_kernel(process, request)?,
            Instruction::Wake => {
                self.enter_kernel(process, request)?;
                let (sleepers, count) = self.to_wake(&request);
                self.awaken(combination(sleepers, count, way));
                count.into()
            }
            Instruction::Sleep => {
                self.awaken(bit(process));
                (way == TIMEOUT).into()
            }
            Instruction::Allocate => self.take_block(process, way, processes)?.get().into(),
            Instruction::Free => {
                let block = Block { start: request.address, bytes: request.operand as u64 };
                self.machine.free(process, block).map_err(|bad| Fault::BadAccess(process, bad))?;
                0
            }
            Instruction::Measure => {
                let block = self.machine.block_around(request.address);
                let block = block.map_err(|bad| Fault::BadAccess(process, bad))?;
                (block.end().get() - request.address.get()).into()
            }
            Instruction::Tick => self.machine.tick(request.address, request.operand),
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
            self.futexes[process.index()] = request.address;
            self.control.ready &= !bit(process);
            self.control.rare.sleeping |= bit(process);
            self.control.rare.timed |= if request.operand == 0 { 0 } else { bit(process) };
        }
    }

    fn awaken(&mut self, processes: u64) {
        self.control.ready |= processes;
        self.control.rare.dequeue(processes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn combinations_are_every_subset_of_their_size_once() {
        for (mask, taken) in
            (0..64u64).flat_map(|mask| (0..=mask.count_ones()).map(move |it| (mask, it)))
        {
            let count = combinations(mask.count_ones().into(), taken.into());
            let mut listed: Vec<_> =
                (0..count).map(|nth| combination(mask, taken.into(), nth)).collect();
            listed.sort_unstable();
            let subsets: Vec<_> =
                (0..64u64).filter(|it| it & !mask == 0 && it.count_ones() == taken).collect();
            assert_eq!(listed, subsets);
        }
    }
}
