//! The threads of a [`System`], as processes of the world.

use super::{Life, Upcoming, World};
use crate::execution::live::Live;
use crate::execution::system::{Census, System};
use crate::execution::task::{Fault, Processes, Task};
use crate::set::ProcessSet;
use crashbed_memory::{Address, ProcessId};

/// The reply to a sleep in a system that has timed out while another process could step.
pub const EARLY_TIMEOUT: u64 = super::TIMEOUT + 1;

/// What a world knows of its system.
#[derive(Clone, Debug, Default)]
pub struct Threads {
    /// The threads that live, apart from the processes of the script.
    pub live: ProcessSet,
    /// The processes and threads that sleep in the system.
    pub asleep: ProcessSet,
    /// As in the last [`Census`].
    pub(super) mortal: Option<ProcessSet>,
    timed: Option<ProcessId>,
    may_time_out_early: bool,
}

impl World {
    /// Whether only threads could still step, and no process of the script.
    #[inline]
    pub fn is_winding_up(&self) -> bool {
        let busy = self.control.ready | self.control.rare.sleeping;
        !self.threads.live.is_empty() && busy.without(self.threads.live).is_empty()
    }

    /// Takes in what the last choice has done to a system.
    #[inline(never)]
    pub(in crate::execution) fn settle(
        &mut self,
        system: &dyn System,
        live: &mut Live,
    ) -> Result<(), Fault> {
        loop {
            self.land(system);
            if let Some(census) = system.census() {
                self.take_census(census, live)?;
                continue;
            }
            self.control.unchanged.clear_if(system.take_changed());
            let is_idle = (self.runnable() | self.machine.buffered()).is_empty();
            let Threads { asleep, timed, may_time_out_early, .. } = self.threads;
            let timed = timed.filter(|_| is_idle || may_time_out_early);
            self.control.rare.timed =
                self.control.rare.timed.without(asleep) | timed.into_iter().collect();
            let is_over = self.is_winding_up() || self.can_observe();
            if !is_idle || !self.control.rare.timed.is_empty() || is_over || !system.idle() {
                return Ok(());
            }
        }
    }

    /// Hands the system the stores to its memory that have left their buffers.
    pub(in crate::execution) fn land(&mut self, system: &dyn System) {
        self.machine
            .landed()
            .drain(..)
            .for_each(|(process, address)| system.land(process, address));
    }

    fn take_census(&mut self, census: Census, live: &mut Live) -> Result<(), Fault> {
        for thread in census.ended & self.threads.live {
            self.machine.crash_process(thread);
            self.stop(thread, Upcoming::Nothing, live);
        }
        let (control, threads) = (&mut self.control, &mut self.threads);
        threads.live = threads.live.without(census.ended);
        let woken = threads.asleep.without(census.sleeping) & control.rare.sleeping;
        control.ready = (control.ready | woken).without(census.sleeping);
        control.rare.sleeping = control.rare.sleeping.without(woken) | census.sleeping;
        control.rare.timed = control.rare.timed.without(woken);
        (threads.asleep, threads.mortal) = (census.sleeping, census.mortal);
        (threads.timed, threads.may_time_out_early) = (census.timed, census.may_time_out_early);
        census.woken.into_iter().for_each(|futex| self.wake_one(futex));
        for thread in census.started {
            self.admit(thread);
            self.threads.live.insert(thread);
            self.control.ready.set(thread, !census.sleeping.contains(thread));
            self.begin(thread, Task::Thread, live)?;
        }
        Ok(())
    }

    fn admit(&mut self, thread: ProcessId) {
        let count = self.control.lives.len().max(thread.index() + 1);
        self.control.lives.resize(count, Life { invoked: 0, upcoming: Upcoming::Nothing });
        self.futexes.resize(self.futexes.len().max(count), (Address::NULL, 0));
        self.machine.admit(count);
    }

    /// Ends every thread, as a loss of power does.
    pub(super) fn stop_threads(&mut self, processes: &mut impl Processes) {
        for thread in std::mem::take(&mut self.threads).live {
            self.stop(thread, Upcoming::Nothing, processes);
        }
    }
}
