//! Ctrl-C, and the SIGTERM and SIGHUP that CI runners and closing terminals send.

use crashbed_harness::Progress;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{process, thread};

/// Signals that fall between two looks count as one: `timeout` sends each of its own twice.
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// What a shell reports for a process that a signal ended is this plus the signal.
const SIGNALLED: usize = 128;

/// A count that the first signal stops. A second one ends the process.
pub(super) fn stoppable() -> Progress {
    let (progress, caught) = (Progress::default(), Arc::new(AtomicUsize::new(0)));
    for signal in hangup().into_iter().chain([SIGINT, SIGTERM]) {
        // Should this fail, the signal ends the process at once.
        let _ = signal_hook::flag::register_usize(signal, caught.clone(), signal as usize);
    }
    let shared = progress.clone();
    thread::spawn(move || {
        let next = || loop {
            match caught.swap(0, SeqCst) {
                0 => thread::sleep(LOOK_EVERY),
                signal => break signal,
            }
        };
        next();
        shared.stop();
        let signal = next();
        #[cfg(feature = "pmem")]
        super::real::swept::sweep_before_exit();
        process::exit((SIGNALLED + signal) as i32)
    });
    progress
}

/// SIGHUP, if it is known not to be ignored. Catching it would undo `nohup`.
fn hangup() -> Option<i32> {
    const SIGHUP: i32 = 1;
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    (u128::from_str_radix(ignored.trim(), 16).ok()? >> (SIGHUP - 1) & 1 == 0).then_some(SIGHUP)
}
