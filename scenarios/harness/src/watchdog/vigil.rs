//! Tells a hang from a thread that is only kept waiting.
//!
//! Time is counted in the thread's CPU time, or in looks that found it asleep. Neither grows while
//! the process is stopped, in a debugger or short of a core.

use super::host::{Activity, HostThread};
use super::pulse::{Job, Moment, Pulse};
use super::stall::{Cause, Stall};
use std::sync::Arc;
use std::time::Duration;

/// The time between two looks.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(100);

/// One step that computes or sleeps for so long is a hang.
const PATIENCE: Duration = Duration::from_secs(3);

/// The same by the clock alone, which a loaded machine also moves.
const BLIND_PATIENCE: Duration = Duration::from_secs(20);

/// A campaign that is overdue does not wait for a step that has taken this long.
const OVERDUE_PATIENCE: Duration = Duration::from_millis(300);

/// How one step has spent its time so far.
#[derive(Clone, Copy, Default)]
struct Spent {
    /// The thread's CPU time when the step was first seen to last.
    cpu_before: Option<Duration>,
    computing: Duration,
    sleeping: Duration,
    unknown: Duration,
}

impl Spent {
    /// A sleeper is `excused` while it may be waiting for a lock whose holder is only slow.
    fn add(&mut self, activity: Option<&Activity>, excused: bool) {
        let Some(&Activity { cpu, is_asleep }) = activity else {
            return self.unknown += LOOK_EVERY;
        };
        self.computing = cpu.saturating_sub(*self.cpu_before.get_or_insert(cpu));
        if is_asleep && !excused {
            self.sleeping += LOOK_EVERY;
        }
    }

    fn cause(&self, patience: Duration, blind_patience: Duration) -> Option<Cause> {
        match () {
            () if self.computing >= patience => Some(Cause::Loops),
            () if self.sleeping >= patience => Some(Cause::Blocks),
            () => (self.unknown >= blind_patience).then_some(Cause::Lasts),
        }
    }
}

struct Seen {
    pulse: Arc<Pulse>,
    moment: Moment,
    spent: Spent,
}

/// The steps that a job's threads were in at the last look.
#[derive(Default)]
pub(super) struct Vigil(Vec<Seen>);

impl Vigil {
    /// Looks at each thread of the job, and gives the stall that ends it, if there is one.
    pub fn look(&mut self, job: &Arc<Job>, is_overdue: bool) -> Option<Stall> {
        let (before, mut lasting) = (std::mem::take(&mut self.0), Vec::new());
        let is_ours =
            |pulse: &Arc<Pulse>| pulse.job.as_ref().is_some_and(|it| Arc::ptr_eq(it, job));
        for pulse in Pulse::watched().into_iter().filter(is_ours) {
            let Some(moment) = pulse.moment() else { continue };
            let same = |seen: &&Seen| Arc::ptr_eq(&seen.pulse, &pulse) && seen.moment == moment;
            let spent = before.iter().find(same).map(|seen| seen.spent);
            if spent.is_some() {
                lasting.push((self.0.len(), pulse.thread.as_ref().and_then(HostThread::activity)));
            }
            self.0.push(Seen { pulse, moment, spent: spent.unwrap_or_default() });
        }
        let excused = lasting.iter().flat_map(|it| &it.1).any(|activity| !activity.is_asleep);
        for (index, activity) in &lasting {
            self.0[*index].spent.add(activity.as_ref(), excused);
        }
        // Of several, the lowest run counts, whichever thread came to its own first.
        let lasts = |seen: &&Seen| seen.spent.cause(OVERDUE_PATIENCE, OVERDUE_PATIENCE).is_some();
        let seen = self.0.iter().filter(lasts).min_by_key(|seen| seen.pulse.run())?;
        let cause = match seen.pulse.is_too_deep() {
            true => Cause::TooDeep,
            false => {
                seen.spent.cause(PATIENCE, BLIND_PATIENCE).or(is_overdue.then_some(Cause::Unsure))?
            }
        };
        seen.pulse.stall(cause).filter(|_| seen.pulse.moment() == Some(seen.moment))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cause after a minute in which the thread gets so many milliseconds for each look.
    fn after_a_minute(cpu: u64, is_asleep: bool, excused: bool) -> Option<Cause> {
        let mut spent = Spent::default();
        for look in 0..600 {
            let cpu = Duration::from_millis(50_000 + look * cpu);
            spent.add(Some(&Activity { cpu, is_asleep }), excused);
        }
        spent.cause(PATIENCE, BLIND_PATIENCE)
    }

    #[test]
    fn a_thread_that_is_starved_or_stopped_does_not_hang() {
        assert_eq!(after_a_minute(0, false, true), None);
        assert_eq!(after_a_minute(1, false, true), None);
        assert_eq!(after_a_minute(0, true, true), None);
        assert_eq!(after_a_minute(10, false, true), Some(Cause::Loops));
        assert_eq!(after_a_minute(0, true, false), Some(Cause::Blocks));
    }
}
