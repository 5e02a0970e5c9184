//! The back end on real files. Kills are tested through `crashbed torture`.

mod data;
mod fork;
mod freeing;
mod reboot;
mod waits;

use crate::*;
use crashbed_memory::{Address, Cell, FlushPolicy, Instruction, Layout, Memory, Record};
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::{fs, io, thread};

const BYTES: u64 = 512 << 10;

struct Bed {
    folder: tempfile::TempDir,
    path: PathBuf,
    settings: Settings,
    layout: Layout,
    count: Cell<u64>,
    pair: Cell<(u64, u64)>,
    lock: Cell<u64>,
    repairs: Cell<u64>,
}

impl Bed {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut layout = Layout::new(2);
        Self {
            path: folder.path().join("pool"),
            folder,
            settings: Settings { name: "test".into(), bytes: Some(BYTES), ..Settings::default() },
            count: layout.cell("count"),
            pair: layout.cell("pair"),
            lock: layout.volatile(|layout| layout.cell("lock")),
            repairs: layout.cell("repairs"),
            layout,
        }
    }

    fn create(&self) -> Pool {
        Pool::create(&self.path, &self.settings, &self.layout, &|_| Ok(())).unwrap()
    }

    fn open(&self) -> Result<Pool, PoolError> {
        let repair = |memory: &Mapped| memory.run(memory.fetch_add(self.repairs, 1)).map(drop);
        Pool::open(&self.path, &self.settings, &self.layout, &repair)
    }

    /// The reason for refusing the file, which must be left as it was.
    fn refusal(&self) -> String {
        let before = fs::read(&self.path).unwrap();
        let error = self.open().err().expect("the file must be refused");
        assert!(before == fs::read(&self.path).unwrap(), "a refused file was changed");
        assert_eq!(error.path(), self.path);
        error.kind().to_string()
    }

    fn record_steps(&mut self) -> impl Fn() -> Vec<(Instruction, Address)> + use<> {
        let steps = Arc::new(Mutex::new(Vec::new()));
        let log = steps.clone();
        let watch = move |instruction, address| log.lock().unwrap().push((instruction, address));
        self.settings.watch = Some(Arc::new(watch));
        move || std::mem::take(&mut *steps.lock().unwrap())
    }
}

fn read(memory: &Mapped, cell: Cell<u64>) -> u64 {
    memory.run(memory.load(cell)).unwrap()
}

fn allocate(memory: &Mapped, words: usize) -> Result<Address, PoolError> {
    memory.run(memory.reserve(Cell::<u64>::SHAPE, words))
}

#[test]
fn every_policy_and_instruction_computes_the_same_and_counts_its_flushes() {
    let policies =
        [(FlushPolicy::None, 0, 1), (FlushPolicy::Hand, 2, 2), (FlushPolicy::Izraelevitz, 9, 10)];
    for &instruction in FlushInstruction::ALL.iter().filter(|it| it.is_supported()) {
        for (policy, flushes, fences) in policies {
            let mut bed = Bed::new();
            (bed.settings.instruction, bed.settings.policy) = (instruction, policy);
            let memory = bed.create().join(1).unwrap();
            let steps = async {
                memory.store(bed.count, u64::MAX).await;
                assert_eq!(memory.fetch_add(bed.count, 3).await, u64::MAX);
                assert_eq!(memory.compare_exchange(bed.count, 1, 5).await, Err(2));
                assert!(memory.cas(bed.count, 2, 5).await);
                assert_eq!(memory.load(bed.count).await, 5);
                memory.store(bed.pair, (1, 2)).await;
                assert_eq!(memory.compare_exchange(bed.pair, (1, 3), (0, 0)).await, Err((1, 2)));
                assert!(memory.cas(bed.pair, (1, 2), (3, 4)).await);
                assert_eq!(memory.load(bed.pair).await, (3, 4));
                memory.persist(bed.pair).await;
                // A hint may name any address, and is not counted.
                [bed.pair.address(), Address::NULL].into_iter().for_each(|it| memory.prefetch(it));
                memory.flush_ordered(bed.count).await;
                memory.full_fence().await;
            };
            memory.run(steps).unwrap();
            assert_eq!(memory.counts(), Counts { flushes, fences }, "{policy}");
        }
    }
}

#[test]
fn cpuid_agrees_with_the_kernel() {
    let listed = fs::read_to_string("/proc/cpuinfo").unwrap();
    for instruction in FlushInstruction::ALL {
        let present = listed.split_whitespace().any(|flag| flag == instruction.name());
        assert_eq!(instruction.is_supported(), present, "{instruction}");
    }
}

#[test]
fn a_pinned_thread_has_one_core() {
    let pinned = thread::spawn(|| {
        pin_thread(0).unwrap();
        (thread::available_parallelism().unwrap().get(), pin_thread(1).is_err())
    });
    assert_eq!(pinned.join().unwrap(), (1, true));
}

#[test]
fn a_range_flush_covers_exactly_the_lines_of_its_bytes() {
    let mut bed = Bed::new();
    let steps = bed.record_steps();
    let memory = bed.create().join(0).unwrap();
    let base = allocate(&memory, 64).unwrap();
    for offset in 0..128 {
        for bytes in 0..=260 {
            let start = base.offset(offset);
            memory.run(memory.flush_range(start, bytes)).unwrap();
            let lines: BTreeSet<_> =
                (0..bytes).map(|byte| (start.get() + byte) / 64 * 64).collect();
            let expected = lines.into_iter().map(|line| (Instruction::Flush, Address::new(line)));
            assert_eq!(steps(), expected.collect::<Vec<_>>(), "{bytes} bytes at {offset}");
        }
    }
}

#[test]
fn stray_addresses_panic_and_the_last_cell_works() {
    let bed = Bed::new();
    let memory = bed.create().join(0).unwrap();
    let (start, end) = (Layout::START.get(), control::end(BYTES).get());
    let panics = |access: &dyn Fn()| catch_unwind(AssertUnwindSafe(access)).is_err();
    for address in [0, start - 8, start + 4, end, u64::MAX - 7].map(Address::new) {
        assert!(panics(&|| drop(memory.run(memory.store(Cell::<u64>::at(address), 1)))));
    }
    for address in [start - 16, start + 8, end - 8, end].map(Address::new) {
        assert!(panics(&|| drop(memory.run(memory.load(Cell::<u128>::at(address))))));
    }
    assert!(panics(&|| drop(memory.run(memory.flush_range(Address::new(end - 1), 2)))));
    memory.run(memory.store(Cell::at(Address::new(end - 16)), (1u64, 2u64))).unwrap();
    assert_eq!(read(&memory, Cell::at(Address::new(end - 8))), 2);
}

#[test]
fn wide_cells_are_atomic_across_two_mappings() {
    let bed = Bed::new();
    let pools = [bed.create(), bed.open().unwrap()];
    let add = async |memory: &Mapped| {
        let mut done = 0;
        while done < 100_000 {
            let (low, high) = memory.load(bed.pair).await;
            assert_eq!(low, high);
            done += u32::from(memory.cas(bed.pair, (low, high), (low + 1, high + 1)).await);
        }
    };
    thread::scope(|scope| {
        for (process, pool) in pools.iter().enumerate() {
            let memory = pool.join(process).unwrap();
            scope.spawn(move || memory.run(add(&memory)).unwrap());
        }
    });
    let memory = pools[0].join(0).unwrap();
    assert_eq!(memory.run(memory.load(bed.pair)).unwrap(), (200_000, 200_000));
}

#[test]
fn allocation_is_zero_aligned_and_never_repeats_through_restarts_and_growth() {
    let mut bed = Bed::new();
    drop(bed.create());
    let mut words = BTreeSet::new();
    for life in 0..12 {
        bed.settings.bytes = Some(if life < 10 { BYTES } else { 2 * BYTES });
        let pool = bed.open().unwrap();
        let memory = pool.join(life % 2).unwrap();
        for size in (1..40).cycle().take(300) {
            let Ok(start) = allocate(&memory, size) else { break };
            assert_eq!(start, start.line());
            for cell in (0..size as u64).map(|word| Cell::at(start.offset(8 * word))) {
                assert!(words.insert(cell.address()) && read(&memory, cell) == 0);
                memory.run(memory.store(cell, 1)).unwrap();
            }
        }
        match life {
            9 => assert!(memory.is_heap_spent() && memory.spare_bytes() < 320),
            11 => assert!(!memory.is_heap_spent() && memory.spare_bytes() == SPARE_BYTES),
            _ => {}
        }
    }
}

#[test]
fn allocation_seldom_flushes_and_a_short_life_wastes_nothing() {
    let mut bed = Bed::new();
    bed.settings.bytes = Some(8 << 20);
    let pool = bed.create();
    let before = pool.used_bytes();
    (0..10).for_each(|_| drop(allocate(&pool.join(0).unwrap(), 1)));
    assert_eq!(pool.used_bytes() - before, 10 * 64);
    let memory = pool.join(0).unwrap();
    (0..50_000).for_each(|_| drop(allocate(&memory, 1)));
    assert!((49..70).contains(&memory.counts().flushes), "{:?}", memory.counts());
    assert!(matches!(allocate(&memory, usize::MAX).unwrap_err().kind(), PoolErrorKind::Exhausted));
}

#[test]
fn nested_code_that_cannot_go_on_stops_its_caller_too() {
    let bed = Bed::new();
    let memory = bed.create().join(0).unwrap();
    let count_around = |records| {
        memory.run(async {
            let inner = async {
                memory.fetch_add(bed.count, 1).await;
                memory.reserve(Cell::<u64>::SHAPE, records).await;
                memory.fetch_add(bed.count, 10).await
            };
            memory.store(bed.count, 100 + memory.nest(inner).await).await;
        })
    };
    count_around(1).unwrap();
    assert_eq!(read(&memory, bed.count), 101);
    assert!(matches!(count_around(usize::MAX).unwrap_err().kind(), PoolErrorKind::Exhausted));
    assert_eq!(read(&memory, bed.count), 102);
}

#[test]
fn only_an_opener_that_is_alone_resets_volatile_cells_and_repairs() {
    let bed = Bed::new();
    let state = |memory: &Mapped| [bed.count, bed.lock, bed.repairs].map(|cell| read(memory, cell));
    let first = bed.create().join(0).unwrap();
    first.run(first.store(bed.count, 7)).unwrap();
    first.run(first.store(bed.lock, 1)).unwrap();
    assert_eq!(state(&bed.open().unwrap().join(1).unwrap()), [7, 1, 0]);
    drop(first);
    let cut_off = |memory: &Mapped| {
        memory.run(memory.store(bed.lock, 1))?;
        allocate(memory, usize::MAX).map(drop)
    };
    assert!(Pool::open(&bed.path, &bed.settings, &bed.layout, &cut_off).is_err());
    let pools = thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| bed.open().unwrap())).map(|it| it.join().unwrap())
    });
    assert_eq!(state(&pools[0].join(0).unwrap()), [7, 0, 1]);
}

#[test]
fn an_id_has_one_live_holder() {
    let bed = Bed::new();
    let (one, other) = (bed.create(), bed.open().unwrap());
    let held = one.join(1).unwrap();
    for pool in [&one, &other] {
        assert!(matches!(pool.join(1).err().unwrap().kind(), PoolErrorKind::InUse(_)));
    }
    assert!(one.join(2).err().unwrap().to_string().contains("the ids are 0 to 1"));
    drop(held);
    other.join(1).unwrap();
}

#[test]
fn a_structure_for_system_crashes_is_not_rejoined_or_awaited_for_ever() {
    let mut bed = Bed::new();
    bed.settings.system_crashes_only = true;
    let needs_restart = |error: PoolError| matches!(error.kind(), PoolErrorKind::NeedsRestart(_));
    let pool = bed.create();
    drop(pool.join(0).unwrap());
    assert!(needs_restart(pool.join(0).err().unwrap()));
    pool.join(1).expect("a process that left cleanly stops nobody else");
    drop(pool);

    let waiter = bed.open().unwrap().join(0).unwrap();
    let victim = bed.open().unwrap().join(1).unwrap();
    allocate(&victim, usize::MAX).unwrap_err();
    drop(victim);
    let wait = async {
        while read(&waiter, bed.count) == 0 {
            waiter.spin().await;
        }
    };
    assert!(needs_restart(waiter.run(wait).unwrap_err()));
}

#[test]
fn creation_shows_nothing_until_it_is_complete_and_replaces_nothing() {
    let bed = Bed::new();
    let files = || fs::read_dir(bed.folder.path()).unwrap().count();
    let cut_off = |memory: &Mapped| {
        assert!(!bed.path.exists());
        allocate(memory, usize::MAX).map(drop)
    };
    assert!(Pool::create(&bed.path, &bed.settings, &bed.layout, &cut_off).is_err());
    assert_eq!(files(), 0);
    for start in [host::Draft::new, host::Draft::named] {
        let ((file, winner), (other, loser)) =
            (start(&bed.path).unwrap(), start(&bed.path).unwrap());
        file.set_len(3).unwrap();
        winner.publish(&file, &bed.path).unwrap();
        assert_eq!(
            loser.publish(&other, &bed.path).unwrap_err().kind(),
            io::ErrorKind::AlreadyExists
        );
        assert_eq!((files(), fs::read(&bed.path).unwrap().len()), (1, 3));
        fs::remove_file(&bed.path).unwrap();
    }
}

#[test]
fn space_is_reserved_up_front_or_refused() {
    use std::os::unix::fs::MetadataExt;
    let mut bed = Bed::new();
    drop(bed.create());
    assert!(bed.path.metadata().unwrap().blocks() * 512 >= BYTES);
    let file = tempfile::tempfile().unwrap();
    assert_eq!(host::reserve(&file, 1 << 62).unwrap_err().kind(), io::ErrorKind::StorageFull);
    for bytes in [0, 8192, 1 << 40, u64::MAX] {
        bed.settings.bytes = Some(bytes);
        assert!(bed.refusal().starts_with("the size must be from"));
    }
}

#[test]
fn foreign_truncated_and_damaged_files_are_refused_untouched() {
    let bed = Bed::new();
    drop(bed.create());
    let whole = fs::read(&bed.path).unwrap();
    let refusal = |bytes: &[u8]| {
        fs::write(&bed.path, bytes).unwrap();
        bed.refusal()
    };
    for foreign in [&b""[..], b"CRASH", b"{\"some\": \"json\"}", &[0; 20_000]] {
        assert_eq!(refusal(foreign), "the file is not a crashbed pool");
    }
    for len in [8, 127, 128, 135, 136, 8192, whole.len() - 1] {
        assert!(refusal(&whole[..len]).starts_with("the file is truncated"), "{len}");
    }
    for place in (0..136).chain([192, 195, 199, 4096, 4103]) {
        let mut damaged = whole.clone();
        damaged[place] ^= 0x22;
        let expected = match place {
            0..8 => "the file is not a crashbed pool",
            8..12 => "the file has format version",
            _ => "the file is damaged",
        };
        assert!(refusal(&damaged).starts_with(expected), "byte {place}");
    }
}

#[test]
fn a_pool_of_something_else_is_refused_untouched() {
    let mut bed = Bed::new();
    drop(bed.create());
    bed.layout.cell::<u64>("extra");
    assert_eq!(bed.refusal(), "it was made for a structure with another layout");
    bed.layout = Layout::new(3);
    assert_eq!(bed.refusal(), "it was made for 2 processes, not 3");
    bed.settings.name = "other".into();
    assert_eq!(bed.refusal(), r#"it holds "test", not "other""#);
    bed.path = bed.folder.path().to_owned();
    assert!(matches!(bed.open().err().unwrap().kind(), PoolErrorKind::Foreign));
}
