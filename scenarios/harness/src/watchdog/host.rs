//! What Linux tells of a thread, in `/proc`. Elsewhere nothing is known.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The unit of CPU time in `/proc`.
const CLOCK_TICK: Duration = Duration::from_millis(10);

pub(super) struct HostThread(PathBuf);

pub(super) struct Activity {
    pub cpu: Duration,
    /// Whether it waits for a lock or a timer: not for a core, a debugger, a disk or a full pipe.
    pub is_asleep: bool,
}

impl HostThread {
    pub fn current() -> Option<Self> {
        Some(Self(Path::new("/proc").join(fs::read_link("/proc/thread-self").ok()?)))
    }

    fn read(&self, name: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.0.join(name)).ok()?).into_owned())
    }

    pub fn activity(&self) -> Option<Activity> {
        Activity::parse(&self.read("stat")?, &self.read("wchan").unwrap_or_default())
    }

    /// Whether it blocks this signal, as it does while it handles one.
    #[cfg(target_os = "linux")]
    pub fn blocks(&self, signal: i32) -> bool {
        let status = self.read("status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:"));
        let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
        mask.is_some_and(|mask| mask >> (signal - 1) & 1 != 0)
    }
}

impl Activity {
    /// `channel` is the kernel function in which the thread waits, or 0 if that is kept secret.
    fn parse(stat: &str, channel: &str) -> Option<Self> {
        // The thread's name comes first, in parentheses, and may hold anything.
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let time = |index: usize| Some(CLOCK_TICK * fields.get(index)?.parse().ok()?);
        let is_idle = ["", "0"].contains(&channel.trim())
            || ["futex", "nanosleep"].iter().any(|word| channel.contains(word));
        Some(Self { cpu: time(11)? + time(12)?, is_asleep: fields[0] == "S" && is_idle })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wait_for_a_lock_or_a_timer_is_sleep() {
        let activity = |state, channel| {
            let stat = format!("7 (a) S b) {state} 1 7 7 0 -1 64 90 0 0 0 120 30 0 0 20 0 1");
            Activity::parse(&stat, channel).unwrap()
        };
        assert_eq!(activity("R", "0").cpu, Duration::from_millis(1_500));
        for channel in ["futex_do_wait", "hrtimer_nanosleep", "0"] {
            assert!(activity("S", channel).is_asleep, "{channel}");
        }
        for (state, channel) in [("R", "0"), ("T", "0"), ("t", "0"), ("S", "anon_pipe_write")] {
            assert!(!activity(state, channel).is_asleep, "{state} {channel}");
        }
    }
}
