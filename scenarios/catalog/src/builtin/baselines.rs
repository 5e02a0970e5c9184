//! The rival queues, with faulty variants.

use crate::QueueSubject;
use crashbed_algorithms::any::AnySlip;
use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_algorithms::faulty::flushing::{
    ClaimNotPersisted, CommitNotLast, ConstructorNotFlushed, DirtyRead, FlagBeforeData,
    LastLineMissed, LockSurvives, LockedQueue, OldTailNotFlushed, RecoveryFlushesSource,
    RootNotFlushed, Tampered,
};
use crashbed_algorithms::{Queue, Structure};
use crashbed_checker::Property::Detectable;
use crashbed_engine::machine::MachineKind::{Ppm, SharedCache, X86};
use crashbed_harness::Entry;

pub(super) fn entries() -> Vec<Entry> {
    [correct(), planted(), slips()].concat()
}

fn queue<Q: Queue>(name: &str, summary: &str) -> Entry {
    Entry::new::<QueueSubject<Q>>(name, summary)
}

/// For a fault that needs a cache to show.
fn cached(entry: Entry) -> Entry {
    entry.machines(&[SharedCache, X86]).system_crashes_only().crashes(1)
}

fn faulty<Q: Queue>(name: &str, summary: &str) -> Entry {
    cached(queue::<Q>(name, summary))
}

fn slip<S>(name: &str, summary: &str) -> Entry
where
    LockedQueue<S>: Structure,
    AnySlip: From<S>,
{
    cached(Entry::laid_out_by(name, summary, |layout| {
        QueueSubject(LockedQueue::<S>::layout(layout).widen::<AnySlip>())
    }))
}

fn correct() -> Vec<Entry> {
    vec![
        queue::<DurableQueue>("durable-queue", "Friedman and others' lock-free durable queue"),
        queue::<LogQueue>("log-queue", "Friedman and others' lock-free detectable queue")
            .property(Detectable),
        queue::<RomulusQueue>("romulus-queue", "A sequential queue in RomulusLR transactions")
            .property(Detectable),
        queue::<PbQueue>("pb-queue", "Fatourou and others' persistent combining queue")
            .property(Detectable),
    ]
}

fn planted() -> Vec<Entry> {
    vec![
        faulty::<Tampered<ClaimNotPersisted>>(
            "log-queue/claim-not-persisted",
            "A helper writes a dequeue's result without persisting its claim",
        )
        .property(Detectable),
        faulty::<Tampered<RecoveryFlushesSource>>(
            "romulus-queue/recovery-flushes-source",
            "Recovery flushes the copy that it read, which only a second crash shows",
        )
        .property(Detectable)
        .processes(2)
        .crashes(2),
        faulty::<Tampered<OldTailNotFlushed>>(
            "pb-queue/old-tail-not-flushed",
            "A batch flushes its nodes but not the link to them",
        )
        .property(Detectable),
    ]
}

fn slips() -> Vec<Entry> {
    let entries = [
        slip::<DirtyRead>(
            "locked-queue/dirty-read",
            "A dequeue answers from a root that is not durable",
        )
        .ops(5),
        slip::<RootNotFlushed>(
            "locked-queue/root-not-flushed",
            "Durable entries hang from a root that is not durable",
        ),
        slip::<ConstructorNotFlushed>(
            "locked-queue/constructor-not-flushed",
            "The constructor never flushes, so recovery constructs again",
        ),
        slip::<LastLineMissed>(
            "locked-queue/last-line-missed",
            "A range flush misses the last line of an entry",
        ),
        slip::<LockSurvives>(
            "locked-queue/lock-survives",
            "The lock is persistent, and stays held after a crash",
        )
        .machines(&[SharedCache, X86, Ppm]),
        slip::<CommitNotLast>(
            "locked-queue/commit-not-last",
            "An entry is committed before its value is written",
        )
        .machines(&[SharedCache, X86, Ppm]),
        slip::<FlagBeforeData>(
            "locked-queue/flag-before-data",
            "A valid flag can be evicted before its data",
        ),
    ];
    entries.map(|entry| entry.processes(2)).into()
}
