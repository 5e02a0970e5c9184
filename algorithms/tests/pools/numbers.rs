//! A process that has used up its capsule numbers gets an error, and nothing is lost.

use crashbed_algorithms::Queue;
use crashbed_algorithms::general::{MsqGeneral, MsqGeneralOpt, MsqSingle};
use crashbed_algorithms::memory::{Layout, Memory};
use crashbed_algorithms::normalized::{NormalizedOptQueue, NormalizedQueue};
use crashbed_algorithms::pmem::{Fate, Options, Pool, PoolError, PoolErrorKind, Sequence};
use crashbed_algorithms::{Last, Structure};
use std::fs;

const LAST: u64 = Sequence::MAX.get();
/// The last capsule after which a process may start an operation.
const LAST_TO_START: u64 = LAST - (1 << 40);

/// An empty queue, whose process 1 has come to the capsule `number`.
fn aged<Q: Queue>(number: u64) -> (tempfile::TempDir, Pool<Q>) {
    let (folder, options) = (tempfile::tempdir().unwrap(), Options::new("aged", 2).bytes(1 << 20));
    let path = folder.path().join("pool");
    options.create::<Q>(&path).unwrap().join(1).unwrap().dequeue().unwrap();
    let layout = &mut Layout::new(2);
    Q::layout(layout);
    let frames = layout.regions().iter().find(|region| region.name == "frame").unwrap();
    // The pool's own pages and three lines of callers come before the structure.
    let frame = 8192 + 3 * 64 + frames.start.get() - Layout::START.get() + frames.stride;
    let mut bytes = fs::read(&path).unwrap();
    let fields = frames.shape.fields.iter().enumerate();
    let headers = fields.filter(|(_, field)| field.name.starts_with("header"));
    let places = headers.map(|(index, _)| (frame + frames.shape.offset(index)) as usize);
    let newest = places.max_by_key(|&place| bytes[place]).unwrap();
    bytes[newest..][..6].copy_from_slice(&number.to_le_bytes()[..6]);
    fs::write(&path, bytes).unwrap();
    (folder, options.open(&path).unwrap())
}

fn is_exhausted<T>(result: Result<T, PoolError>) -> bool {
    result.is_err_and(|error| matches!(error.kind(), PoolErrorKind::SequenceExhausted(_)))
}

#[test]
fn a_call_that_might_run_out_is_not_started() {
    fn check<Q: Queue>() {
        let (_folder, pool) = aged::<Q>(LAST_TO_START);
        let mut spent = pool.join(1).unwrap();
        spent.enqueue(7).unwrap();
        assert!(is_exhausted(spent.enqueue(8)) && is_exhausted(spent.dequeue()));
        drop(spent);
        let mut spent = pool.join(1).unwrap();
        assert!(matches!(spent.last_call().unwrap().fate, Fate::TookEffect(_)));
        assert!(is_exhausted(spent.dequeue()));
        let mut other = pool.join(0).unwrap();
        assert_eq!([other.dequeue().unwrap(), other.dequeue().unwrap()], [Some(7), None]);
        assert!(is_exhausted(aged::<Q>(LAST).1.join(1).unwrap().enqueue(7)));
    }
    check::<MsqSingle>();
    check::<MsqGeneral>();
    check::<MsqGeneralOpt>();
    check::<NormalizedQueue>();
    check::<NormalizedOptQueue>();
}

/// A queue that gives no warning, as a structure of one's own may not.
struct Heedless<Q>(Q);

impl<Q: Queue> Structure for Heedless<Q> {
    type Local = Q::Local;

    fn layout(layout: &mut Layout) -> Self {
        Self(Q::layout(layout))
    }

    async fn initialize(&self, memory: &impl Memory) {
        self.0.initialize(memory).await;
    }

    async fn recover(&self, memory: &impl Memory, local: &mut Q::Local) -> Fate<Last> {
        self.0.recover(memory, local).await
    }
}

impl<Q: Queue> Queue for Heedless<Q> {
    async fn enqueue(&self, memory: &impl Memory, local: &mut Q::Local, n: Sequence, value: u64) {
        self.0.enqueue(memory, local, n, value).await;
    }

    async fn dequeue(
        &self,
        memory: &impl Memory,
        local: &mut Q::Local,
        n: Sequence,
    ) -> Option<u64> {
        self.0.dequeue(memory, local, n).await
    }
}

#[test]
fn a_call_that_does_run_out_is_cut_off_as_by_a_crash() {
    fn check<Q: Queue>() {
        let (_folder, pool) = aged::<Heedless<Q>>(LAST);
        let mut other = pool.join(0).unwrap();
        other.enqueue(7).unwrap();
        assert!(is_exhausted(pool.join(1).unwrap().dequeue()));
        assert_eq!(pool.join(1).unwrap().last_call().unwrap().fate, Fate::NoEffect);
        assert_eq!([other.dequeue().unwrap(), other.dequeue().unwrap()], [Some(7), None]);
    }
    check::<MsqGeneral>();
    check::<NormalizedQueue>();
    check::<NormalizedOptQueue>();
}
