//! The blocking API.

use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_algorithms::general::{MsqGeneral, MsqGeneralOpt, StackGeneral};
use crashbed_algorithms::memory::{Cell, Layout, Memory};
use crashbed_algorithms::normalized::{NormalizedList, NormalizedOptQueue, NormalizedQueue};
use crashbed_algorithms::pmem::*;
use crashbed_algorithms::rcas::PerObjectCas;
use crashbed_algorithms::{Last, Queue, Stack, Structure};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::{fs, thread};

const BYTES: u64 = 512 << 10;

fn scratch() -> (tempfile::TempDir, PathBuf, Options) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    (folder, path, Options::new("test", 2).bytes(BYTES))
}

fn drain<Q: Queue>(handle: &mut Handle<Q>) -> Vec<u64> {
    std::iter::from_fn(|| handle.dequeue().unwrap()).collect()
}

fn last_call<S: Structure>(handle: &Handle<S>) -> Option<(Sequence, Operation, Fate<Outcome>)> {
    handle.last_call().map(|call| (call.sequence, call.operation, call.fate))
}

/// Enqueues 0, 1, ... until the pool is full, and says how many fitted.
fn fill<Q: Queue>(handle: &mut Handle<Q>) -> u64 {
    let refused = |value| Some((value, handle.enqueue(value).err()?));
    let (count, error) = (0..).find_map(refused).unwrap();
    assert!(matches!(error.kind(), PoolErrorKind::Full), "{error}");
    count
}

#[test]
fn a_full_pool_loses_nothing_and_fills_again_once_drained() {
    fn check<Q: Queue>() {
        let (_folder, path, options) = scratch();
        let pool = options.create::<Q>(&path).unwrap();
        let (mut producer, mut consumer) = (pool.join(0).unwrap(), pool.join(1).unwrap());
        let capacity = fill(&mut producer);
        assert!(capacity > 2000, "{capacity}");
        assert!(drain(&mut consumer).into_iter().eq(0..capacity));
        for _ in 0..2 {
            let again = fill(&mut producer);
            assert!(again >= capacity, "{again} of {capacity} in {}", std::any::type_name::<Q>());
            assert!(drain(&mut consumer).into_iter().eq(0..again));
        }
    }
    check::<NormalizedOptQueue>();
    check::<MsqGeneralOpt>();
    check::<MsqGeneral<PerObjectCas>>();
    check::<LogQueue>();
    check::<RomulusQueue>();
    check::<PbQueue>();
}

#[test]
fn a_full_pool_grows_only_when_opened_alone() {
    let (_folder, path, options) = scratch();
    let mut handle = options.create::<NormalizedOptQueue>(&path).unwrap().join(0).unwrap();
    let capacity = fill(&mut handle);
    let larger = || options.clone().bytes(2 * BYTES).open::<NormalizedOptQueue>(&path).unwrap();
    assert_eq!(larger().bytes(), BYTES);
    drop(handle);
    let mut handle = larger().join(0).unwrap();
    let more = fill(&mut handle);
    assert!(more > capacity);
    assert!(drain(&mut handle).into_iter().eq((0..capacity).chain(0..more)));
}

#[test]
fn a_call_cut_off_at_any_step_has_the_fate_that_the_next_handle_tells() {
    cut_off_at_each_step::<NormalizedOptQueue>();
    cut_off_at_each_step::<NormalizedQueue<PerObjectCas>>();
}

fn cut_off_at_each_step<Q: Queue>() {
    let (_folder, path, options) = scratch();
    let fuse = Arc::new(AtomicI64::new(-1));
    let burning = fuse.clone();
    let watch = move |_, _| {
        if burning.fetch_sub(1, Relaxed) == 0 {
            std::panic::resume_unwind(Box::new("cut off"));
        }
    };
    let pool = options.watch(Arc::new(watch)).create::<Q>(&path).unwrap();
    let mut handle = pool.join(0).unwrap();
    assert_eq!((handle.last_call(), handle.next_sequence()), (None, Sequence::new(1)));
    let mut fates = Vec::new();
    for step in 0.. {
        let sequence = handle.next_sequence();
        fuse.store(step, Relaxed);
        if catch_unwind(AssertUnwindSafe(|| handle.enqueue(7))).is_ok() {
            break;
        }
        assert!(matches!(handle.dequeue().unwrap_err().kind(), PoolErrorKind::NeedsRecovery(_)));
        drop(handle);
        let shown = pool.join(0).unwrap().next_sequence();
        handle = pool.join(0).unwrap();
        assert!(sequence < shown && shown < handle.next_sequence());
        let fate = handle.fate(sequence);
        let call = (sequence, Operation::Enqueue(7), fate);
        assert_eq!(last_call(&handle) == Some(call), step > 0, "the first step records the call");
        assert_eq!(handle.fate(shown), Fate::NoEffect);
        assert_eq!(handle.fate(handle.next_sequence()), Fate::Unknown);
        match fate {
            Fate::TookEffect(Outcome::Added) => assert_eq!(drain(&mut handle), [7]),
            Fate::NoEffect => assert!(drain(&mut handle).is_empty()),
            _ => panic!("{fate:?} at step {step}"),
        }
        fates.push(fate);
    }
    assert!(fates.contains(&Fate::NoEffect) && fates.contains(&Fate::TookEffect(Outcome::Added)));
}

#[test]
fn threads_that_race_to_create_share_one_queue() {
    race::<MsqGeneralOpt>();
    race::<MsqGeneral<PerObjectCas>>();
}

fn race<Q: Queue>() {
    let (_folder, path, options) = scratch();
    let pairs = |process: u64| {
        let pool = options.open_or_create::<Q>(&path).unwrap();
        let mut handle = pool.join(process as usize).unwrap();
        let pair = |count: u64| {
            handle.enqueue(2 * count + process).unwrap();
            handle.dequeue().unwrap().unwrap()
        };
        (0..20_000).map(pair).collect::<Vec<_>>()
    };
    let mut taken = thread::scope(|scope| {
        [0, 1]
            .map(|process| scope.spawn(move || pairs(process)))
            .map(|it| it.join().unwrap())
            .concat()
    });
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..40_000));
}

#[test]
fn stacks_and_sets_survive_reopening() {
    let (folder, path, options) = scratch();
    let last = |call: Option<Call>| call.map(|call| (call.operation, call.fate)).unwrap();
    let mut stack = options.create::<StackGeneral>(&path).unwrap().join(1).unwrap();
    (1..=3).for_each(|value| stack.push(value).unwrap());
    assert_eq!(stack.pop().unwrap(), Some(3));
    drop(stack);
    let mut stack = options.open::<StackGeneral>(&path).unwrap().join(1).unwrap();
    assert_eq!(
        last(stack.last_call()),
        (Operation::Pop, Fate::TookEffect(Outcome::Taken(Some(3))))
    );
    assert_eq!([(); 3].map(|()| stack.pop().unwrap()), [Some(2), Some(1), None]);

    let path = folder.path().join("set");
    let mut set = options.create::<NormalizedList>(&path).unwrap().join(0).unwrap();
    assert_eq!([4, 9, 4].map(|key| set.insert(key).unwrap()), [true, true, false]);
    assert!(set.remove(9).unwrap());
    drop(set);
    let mut set = options.open::<NormalizedList>(&path).unwrap().join(0).unwrap();
    assert_eq!(
        last(set.last_call()),
        (Operation::Remove(9), Fate::TookEffect(Outcome::Answered(true)))
    );
    assert_eq!([4, 9].map(|key| set.contains(key).unwrap()), [true, false]);
}

#[test]
fn a_queue_that_is_not_detectable_says_so() {
    let (_folder, path, options) = scratch();
    let pool = options.create::<DurableQueue>(&path).unwrap();
    pool.join(0).unwrap().enqueue(5).unwrap();
    assert_eq!(pool.join(0).unwrap().last_call().unwrap().fate, Fate::Unknown);
}

#[test]
fn a_blocking_queue_is_rejoined_only_after_everyone_has_left() {
    let (_folder, path, options) = scratch();
    let pool = options.create::<RomulusQueue>(&path).unwrap();
    pool.join(0).unwrap().enqueue(5).unwrap();
    assert!(matches!(pool.join(0).unwrap_err().kind(), PoolErrorKind::NeedsRestart(_)));
    drop(pool);
    assert_eq!(drain(&mut options.open::<RomulusQueue>(&path).unwrap().join(0).unwrap()), [5]);
}

#[test]
fn bad_options_are_errors_that_name_the_file() {
    let (_folder, path, _) = scratch();
    for options in [Options::new("", 0), Options::new("", 65), Options::new(&"n".repeat(105), 1)] {
        let error = options.create::<Pile>(&path).unwrap_err();
        assert!(matches!(error.kind(), PoolErrorKind::Invalid(_)) && error.path() == path);
    }
    assert!(!path.exists());
}

crashbed_algorithms::memory::record! {
    struct Link { value: u64, below: Option<Link> }
}

/// A stack for one process, whose layout never changes. Recovery knows only of pushes.
struct Pile {
    top: Cell<(Option<Link>, Sequence)>,
}

impl Structure for Pile {
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self { top: layout.cell("top") }
    }

    async fn recover(&self, memory: &impl Memory, (): &mut ()) -> Fate<Last> {
        Fate::TookEffect(Last { sequence: memory.load(self.top).await.1, outcome: Outcome::Added })
    }
}

impl Stack for Pile {
    async fn push(&self, memory: &impl Memory, (): &mut (), sequence: Sequence, value: u64) {
        let link: Link = memory.allocate().await;
        memory.store(link.value(), value).await;
        memory.store(link.below(), memory.load(self.top).await.0).await;
        memory.store(self.top, (Some(link), sequence)).await;
    }

    async fn pop(&self, memory: &impl Memory, (): &mut (), _: Sequence) -> Option<u64> {
        let (top, pushed) = memory.load(self.top).await;
        memory.store(self.top, (memory.load(top?.below()).await, pushed)).await;
        Some(memory.load(top?.value()).await)
    }
}

/// The pool of format version 1 in which process 1 has pushed 10, 20 and 30 onto a `Pile`.
fn frozen_pool() -> Vec<u8> {
    crate::released::unpack(include_str!("released/format-1.txt"))
}

#[test]
fn a_pool_of_format_version_1_still_opens() {
    let (_folder, path, options) = scratch();
    fs::write(&path, frozen_pool()).unwrap();
    let mut pile = options.open::<Pile>(&path).unwrap().join(1).unwrap();
    let (operation, fate) = (Operation::Push(30), Fate::TookEffect(Outcome::Added));
    assert_eq!(last_call(&pile), Some((Sequence::new(3), operation, fate)));
    assert_eq!(pile.next_sequence(), Sequence::new(5));
    pile.push(40).unwrap();
    assert!(std::iter::from_fn(|| pile.pop().unwrap()).eq([40, 30, 20, 10]));
}

#[test]
fn sequence_numbers_run_out_rather_than_wrap() {
    let (_folder, path, options) = scratch();
    let mut bytes = frozen_pool();
    // The body, two restart pointers, process 0's line, and the call before `first`.
    let first_of_process_1 = 8192 + 3 * 64 + 16;
    bytes[first_of_process_1..][..8].copy_from_slice(&(Sequence::MAX.get() - 1).to_le_bytes());
    fs::write(&path, bytes).unwrap();
    let pool = options.open::<Pile>(&path).unwrap();
    pool.join(1).unwrap().push(40).unwrap();
    let mut spent = pool.join(1).unwrap();
    assert_eq!(spent.last_call().unwrap().sequence, Sequence::MAX);
    assert!(matches!(spent.pop().unwrap_err().kind(), PoolErrorKind::SequenceExhausted(_)));
    assert_eq!(pool.join(0).unwrap().pop().unwrap(), Some(40));
}

/// What the disk holds if every page reaches it and the machine then goes down.
fn after_a_reboot(path: &Path) -> Vec<u8> {
    const BOOT: usize = 256;
    let mut bytes = fs::read(path).unwrap();
    assert_ne!(bytes[BOOT..][..8], [0; 8], "an open pool is marked");
    bytes[BOOT] ^= 0xff;
    bytes
}

#[test]
fn a_synced_pool_is_refused_after_a_reboot_and_salvaged_whole() {
    let (folder, path, options) = scratch();
    let mut handle = options.create::<NormalizedOptQueue>(&path).unwrap().join(0).unwrap();
    (0..500).for_each(|value| handle.enqueue(value).unwrap());
    handle.sync().unwrap();
    let copy = folder.path().join("copy");
    fs::write(&copy, after_a_reboot(&path)).unwrap();
    let error = options.open_or_create::<NormalizedOptQueue>(&copy).unwrap_err();
    assert!(matches!(error.kind(), PoolErrorKind::Torn));
    assert!(error.to_string().contains("Options::salvage"), "{error}");
    drop(options.salvage::<NormalizedOptQueue>(&copy).unwrap());
    let mut handle = options.open::<NormalizedOptQueue>(&copy).unwrap().join(0).unwrap();
    assert!(drain(&mut handle).into_iter().eq(0..500));
}
