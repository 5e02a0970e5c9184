//! The time of a shared space. It is a count of readings in the machine, which no crash sets back.

use super::user::Outcome;
use crate::system::Simulation;
use crashbed_engine::execution::Sim;
use crashbed_linux::{BOOT, UPTIME};
use crashbed_memory::{Instruction, Request};
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::*;

const SECOND: u64 = 1_000_000_000;

/// After `n` readings, `n * n` times this has passed. The steps grow, so loops that wait for a
/// deadline end quickly, but slowly enough that a long run does not overflow the clock.
const TICK_NANOSECONDS: u64 = 100_000;
const TICKS_MAX: u64 = 1 << 23;

/// The time that has passed after so many readings.
pub(super) fn nanoseconds(ticks: u128) -> u64 {
    (ticks * ticks * u128::from(TICK_NANOSECONDS)) as u64
}

/// What a clock shows before any time has passed, if it is one of those that are served here.
pub(super) fn start_of(clock: u64) -> Option<u64> {
    match clock as u32 {
        CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_TAI => Some(BOOT + UPTIME),
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE | CLOCK_BOOTTIME => {
            Some(UPTIME)
        }
        CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID => Some(0),
        _ => None,
    }
}

/// The end of a wait, as the time that will have passed.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    time: u64,
    pub has_passed: bool,
    /// Whether anyone could tell if the clock did not reach it.
    is_measured: bool,
}

impl Simulation {
    async fn tick(&self, sim: &Sim, only_looks: bool, at_least: u64) -> u64 {
        let clock = self.state().common.driven.clock;
        let request =
            Request::on_bytes(Instruction::Tick, clock, 8, only_looks.into(), at_least.into());
        nanoseconds(self.perform(sim, request).await)
    }

    /// Reads the time that has passed, after setting it forward to a time if it is behind that.
    pub(super) async fn read_clock(&self, sim: &Sim, at_least: u64) -> u64 {
        let at_least = at_least.max(self.state().common.kernel.now() - UPTIME);
        self.tick(sim, false, (at_least / TICK_NANOSECONDS).isqrt().min(TICKS_MAX) + 1).await
    }

    /// Reads a clock, and writes its seconds and their parts of so many nanoseconds, unless the
    /// address is null. It gives the seconds.
    pub(super) async fn tell_time(
        &self,
        sim: &Sim,
        start: u64,
        address: u64,
        unit: Option<u64>,
    ) -> Outcome<u64> {
        let now = start + self.read_clock(sim, 0).await;
        let words = [Some(now / SECOND), unit.map(|it| now % SECOND / it)];
        let bytes = words.into_iter().flatten().flat_map(u64::to_le_bytes).filter(|_| address != 0);
        self.store(sim, address, &Vec::from_iter(bytes)).await?;
        Ok(now / SECOND)
    }

    /// Reads a `timespec` that is a time on the clock with this start, or else a duration.
    pub(super) async fn deadline(
        &self,
        sim: &Sim,
        address: u64,
        start: Option<u64>,
    ) -> Outcome<Deadline> {
        let mut words = [[0; 8]; 2];
        self.load(sim, address, words.as_flattened_mut()).await?;
        let [seconds, fraction] = words.map(u64::from_le_bytes);
        if (seconds as i64) < 0 || fraction >= SECOND {
            return Err(EINVAL);
        }
        let given = seconds.saturating_mul(SECOND).saturating_add(fraction);
        let now = self.tick(sim, true, 0).await;
        let time = start.map_or(now.saturating_add(given), |start| given.saturating_sub(start));
        Ok(Deadline { time, has_passed: time <= now, is_measured: now > 0 || start.is_some() })
    }

    /// Lets time pass until a deadline. That takes none of the scheduler's time, which can already
    /// delay any process anywhere.
    pub(super) async fn reach(&self, sim: &Sim, deadline: Deadline) {
        if deadline.is_measured && !deadline.has_passed {
            self.read_clock(sim, deadline.time).await;
        }
    }
}
