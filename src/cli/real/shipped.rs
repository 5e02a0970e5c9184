//! The catalog's queues as `bench` and `torture` see them: on pools, with their types hidden.

use crate::pmem::{Call, Counts, FlushPolicy, Handle, Options, Pool, PoolError, Sequence};
use crashbed_algorithms::Queue;
use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_algorithms::faulty::flushing::{CommitNotLast, LockSurvives, LockedQueue};
use crashbed_algorithms::faulty::general::TornFrame;
use crashbed_algorithms::faulty::normalized::CrashedAskedTwice;
use crashbed_algorithms::general::{
    LowComputationDelay, MichaelScottQueue, Msq, MsqGeneral, MsqGeneralOpt, MsqIzraelevitz,
    MsqSingle,
};
use crashbed_algorithms::normalized::{NormalizedOptQueue, NormalizedQueue};
use crashbed_algorithms::rcas::PaperCas;
use crashbed_checker::Property::{self, Detectable, Durable};
use crashbed_harness::Error;
use std::path::Path;
use std::time::Duration;

type Open = fn(&Options, &Path) -> Result<Box<dyn AnyPool>, PoolError>;

/// A queue that can be put in a pool.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    /// The catalog's name, with `+izraelevitz` if it runs under that policy.
    pub name: &'static str,
    /// What holds when processes are killed. No cache line is lost then, so even `msq` is durable.
    pub property: Property,
    pub policy: FlushPolicy,
    pub system_crashes_only: bool,
    /// Whether each process keeps nodes for the largest share of the queue that it has ever had.
    pub hoards_nodes: bool,
    create: Open,
    open: Open,
}

/// Each of these is compiled for real memory, so a faulty one is here only if a kill can show it.
const TARGETS: &[Target] = &[
    Target::new::<Msq>("msq", Durable),
    Target::new::<MsqIzraelevitz>("msq-izraelevitz", Durable),
    Target::new::<MsqGeneral>("msq-general+izraelevitz", Detectable).under_izraelevitz(),
    Target::new::<NormalizedQueue>("msq-normalized+izraelevitz", Detectable).under_izraelevitz(),
    Target::new::<MsqSingle>("msq-single", Detectable),
    Target::new::<MsqGeneral>("msq-general", Detectable),
    Target::new::<MsqGeneralOpt>("msq-general-opt", Detectable),
    Target::new::<NormalizedQueue>("msq-normalized", Detectable),
    Target::new::<NormalizedOptQueue>("msq-normalized-opt", Detectable),
    Target::new::<DurableQueue>("durable-queue", Durable).hoarding(),
    Target::new::<LogQueue>("log-queue", Detectable).hoarding(),
    Target::new::<RomulusQueue>("romulus-queue", Detectable),
    Target::new::<PbQueue>("pb-queue", Detectable).hoarding(),
    Target::new::<MichaelScottQueue<LowComputationDelay<PaperCas, TornFrame>>>(
        "msq-general/torn-boundary",
        Detectable,
    ),
    Target::new::<NormalizedQueue<CrashedAskedTwice>>("msq-normalized/crashed-twice", Detectable),
    Target::new::<LockedQueue<CommitNotLast>>("locked-queue/commit-not-last", Durable),
    Target::new::<LockedQueue<LockSurvives>>("locked-queue/lock-survives", Durable),
];

impl Target {
    const fn new<Q: Queue>(name: &'static str, property: Property) -> Self {
        Self {
            name,
            property,
            policy: FlushPolicy::Hand,
            system_crashes_only: Q::SYSTEM_CRASHES_ONLY,
            hoards_nodes: false,
            create: |options, path| Ok(Box::new(options.create::<Q>(path)?)),
            open: |options, path| Ok(Box::new(options.open::<Q>(path)?)),
        }
    }

    const fn under_izraelevitz(self) -> Self {
        Self { policy: FlushPolicy::Izraelevitz, ..self }
    }

    const fn hoarding(self) -> Self {
        Self { hoards_nodes: true, ..self }
    }

    pub fn find(name: &str) -> Result<Self, Error> {
        TARGETS.iter().copied().find(|target| target.name == name).ok_or_else(|| {
            let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
            Error::new(format!("{name:?} is not a queue for real memory; use {}", names.join(", ")))
        })
    }

    /// The targets with these names, or every correct one if there are none.
    pub fn select(names: &[String]) -> Result<Vec<Self>, Error> {
        match names {
            [] => Ok(TARGETS.iter().copied().filter(|target| !target.is_faulty()).collect()),
            names => names.iter().map(|name| Self::find(name)).collect(),
        }
    }

    pub fn is_faulty(&self) -> bool {
        self.name.contains('/')
    }

    pub fn options(&self, processes: usize) -> Options {
        Options::new(self.name, processes).flush(self.policy)
    }

    pub fn create(&self, options: &Options, path: &Path) -> Result<Box<dyn AnyPool>, PoolError> {
        (self.create)(options, path)
    }

    pub fn open(&self, options: &Options, path: &Path) -> Result<Box<dyn AnyPool>, PoolError> {
        (self.open)(options, path)
    }
}

/// A [`Pool`] of some queue.
pub(crate) trait AnyPool {
    fn join(&self, process: usize) -> Result<Box<dyn AnyHandle>, PoolError>;
    fn used_bytes(&self) -> u64;
    fn repair_time(&self) -> Duration;
}

/// A [`Handle`] on some queue.
pub(crate) trait AnyHandle: Send {
    fn enqueue(&mut self, value: u64) -> Result<(), PoolError>;
    fn dequeue(&mut self) -> Result<Option<u64>, PoolError>;
    fn last_call(&self) -> Option<Call>;
    fn next_sequence(&self) -> Sequence;
    fn counts(&self) -> Counts;
    fn recovery_time(&self) -> Duration;
    fn measure(&mut self, policy: FlushPolicy, records_calls: bool);
}

impl<Q: Queue> AnyPool for Pool<Q> {
    fn join(&self, process: usize) -> Result<Box<dyn AnyHandle>, PoolError> {
        Ok(Box::new(self.join(process)?))
    }

    fn used_bytes(&self) -> u64 {
        self.used_bytes()
    }

    fn repair_time(&self) -> Duration {
        self.repair_time()
    }
}

impl<Q: Queue> AnyHandle for Handle<Q> {
    fn enqueue(&mut self, value: u64) -> Result<(), PoolError> {
        self.enqueue(value)
    }

    fn dequeue(&mut self) -> Result<Option<u64>, PoolError> {
        self.dequeue()
    }

    fn last_call(&self) -> Option<Call> {
        self.last_call()
    }

    fn next_sequence(&self) -> Sequence {
        self.next_sequence()
    }

    fn counts(&self) -> Counts {
        self.counts()
    }

    fn recovery_time(&self) -> Duration {
        self.recovery_time()
    }

    fn measure(&mut self, policy: FlushPolicy, records_calls: bool) {
        self.measure(policy, records_calls);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_is_in_the_catalog_and_as_detectable_as_it_says() {
        let catalog = crashbed_catalog::Catalog::builtin();
        for target in TARGETS {
            let entry = catalog.find(target.name.trim_end_matches("+izraelevitz")).unwrap();
            let detectable = entry.settings().property == Detectable;
            assert_eq!(target.property == Detectable, detectable, "{}", target.name);
        }
    }
}
