//! Futexes, deaths and the locks over them.

use super::*;
use crashbed_memory::sync::{Locked, RobustMutex};
use std::time::Duration;

#[test]
fn a_wait_compares_times_out_and_is_woken() {
    let bed = Bed::new();
    let (pool, count) = (bed.create(), bed.count);
    let (sleeper, waker) = (pool.join(0).unwrap(), pool.join(1).unwrap());
    let times_out = |expected| {
        sleeper.run(sleeper.wait_timeout(count, expected, Duration::from_millis(1))).unwrap()
    };
    assert_eq!((times_out(0), times_out(1)), (true, false));
    assert_eq!(waker.run(waker.wake(count, 1)).unwrap(), 0);
    thread::scope(|scope| {
        scope.spawn(move || sleeper.run(sleeper.wait(count, 0)).unwrap());
        while waker.run(waker.wake(count, 1)).unwrap() == 0 {
            thread::yield_now();
        }
    });
}

#[test]
fn a_robust_mutex_passes_on_from_a_process_that_died_and_from_no_other() {
    let bed = Bed::new();
    let (pool, mutex) = (bed.create(), RobustMutex::at(bed.lock.address()));
    let (holder, heir) = (pool.join(0).unwrap(), pool.join(1).unwrap());
    let process = holder.process();
    assert_eq!(holder.run(mutex.lock(&holder)).unwrap(), Locked::Consistent);
    assert!(!heir.run(heir.is_dead(process)).unwrap());
    let dies = move || {
        let _held = holder;
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(thread::spawn(dies).join().is_err());
    assert_eq!(heir.run(mutex.lock(&heir)).unwrap(), Locked::OwnerDead);
    drop(pool.join(0).unwrap());
    assert!(!heir.run(heir.is_dead(process)).unwrap(), "it has left, and not died");
}
