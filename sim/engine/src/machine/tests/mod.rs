//! The machines against a second implementation, on made-up programs and on chosen ones.

mod plain;

use super::MachineKind::{self, Cxl, Ppm, SharedCache, X86};
use super::{Machine, MachineConfig, Ordering, Persistence};
use crate::litmus::{Location, Statement, durable_states};
use crate::set::ProcessSet;
use crashbed_memory::Instruction::{
    self, Cas, Fence, FetchAdd, FetchAnd, FetchOr, FetchXor, Flush, FullFence, Load,
    NonTemporalStore, OrderedFlush, Store, Swap,
};
use crashbed_memory::{Layout, ProcessId, Request};
use plain::LINE_WORDS;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

/// `X` and `Y` share a line.
const X: Location = Location { line: 0, offset: 0, bytes: 8 };
const Y: Location = Location { offset: 8, ..X };
const Z: Location = Location { line: 1, ..X };
const BOTH: Location = Location { bytes: 16, ..X };

const fn part(offset: usize, bytes: usize) -> Location {
    Location { line: 0, offset, bytes }
}

const WORDS: &[Location] = &[X, Y, Z];
const MIXED: &[Location] =
    &[X, Y, Z, Z, BOTH, BOTH, part(0, 1), part(1, 1), part(0, 2), part(4, 4), part(14, 2)];
const CACHED: &[Instruction] =
    &[Store, Store, Store, Store, Load, Cas, FetchAdd, Flush, Flush, OrderedFlush];
const OTHERS: &[Instruction] =
    &[NonTemporalStore, NonTemporalStore, NonTemporalStore, Swap, FetchAnd, FetchOr, FetchXor];

/// `byte` in each of the location's bytes.
fn filled(at: Location, byte: u8) -> u128 {
    u128::from_le_bytes([byte; 16]) >> (128 - 8 * at.bytes)
}

fn programs(
    places: &'static [Location],
    others: u32,
) -> impl Strategy<Value = Vec<Vec<Statement>>> {
    let access = move |instructions: &'static [Instruction]| {
        (select(instructions), select(places), 0..2u8, select(&[1, 1, 2, 255][..])).prop_map(
            |(how, at, old, new)| {
                vec![Statement::Run(how, Some(at), filled(at, old), filled(at, new))]
            },
        )
    };
    let test = |(at, byte)| vec![run(Load, at, 0), Statement::StopUnless(filled(at, byte))];
    let piece = prop_oneof![
        10 => access(CACHED),
        others => access(OTHERS),
        2 => Just(vec![Statement::Run(Fence, None, 0, 0)]),
        1 => Just(vec![Statement::Run(FullFence, None, 0, 0)]),
        1 => (0..2u128).prop_map(|value| vec![Statement::StopUnless(value)]),
        2 => (select(places), 0..2u8).prop_map(test),
    ];
    vec(vec(piece, 2..6).prop_map(|pieces| pieces.concat()), 1..3)
}

fn config(
    kind: MachineKind,
    failed_cas_fences: bool,
    lines_persist_in_order: bool,
) -> MachineConfig {
    MachineConfig { failed_cas_fences, lines_persist_in_order, ..kind.into() }
}

proptest! {
    #![proptest_config(Config { cases: 1_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn crashes_leave_what_stepwise_eviction_can(
        programs in prop_oneof![programs(WORDS, 1), programs(MIXED, 5)],
        kind in select(&[SharedCache, X86, Cxl][..]),
        (fences, in_order, wide_writes_tear) in any::<(bool, bool, bool)>(),
    ) {
        let config = MachineConfig { wide_writes_tear, ..config(kind, fences, in_order) };
        prop_assert_eq!(durable_states(config, &LINE_WORDS, &programs).unwrap(), plain::states(config, &programs));
    }
}

fn run(instruction: Instruction, at: Location, value: u128) -> Statement {
    Statement::Run(instruction, Some(at), 7, value)
}

/// Whether a crash can leave `state`, on the machine and by the plain rules alike.
fn can_leave(
    config: impl Into<MachineConfig>,
    programs: &[Vec<Statement>],
    state: [u64; 3],
) -> bool {
    let config = config.into();
    let states = durable_states(config, &LINE_WORDS, programs).unwrap();
    assert_eq!(states, plain::states(config, programs));
    states.contains(&state[..])
}

#[test]
fn a_failed_cas_fences_unless_the_option_says_not() {
    let program = [vec![run(Store, X, 1), run(Flush, X, 0), run(Cas, Z, 8), run(Store, Z, 1)]];
    assert!(!can_leave(SharedCache, &program, [0, 0, 1]));
    assert!(can_leave(config(SharedCache, false, true), &program, [0, 0, 1]));
}

#[test]
fn a_line_persists_in_order_unless_the_option_says_not() {
    let program = [vec![run(Store, X, 1), run(Store, Y, 1)]];
    assert!(!can_leave(X86, &program, [0, 1, 0]));
    assert!(can_leave(config(X86, true, false), &program, [0, 1, 0]));
}

#[test]
fn words_that_persist_apart_keep_their_bytes_in_order_and_a_wide_write_whole() {
    let apart = config(X86, true, false);
    let bytes = [vec![run(Store, part(0, 1), 1), run(Store, part(1, 1), 1)]];
    assert!(!can_leave(apart, &bytes, [0x100, 0, 0]));
    let mixed = [vec![run(Store, BOTH, 1 << 64 | 1), run(Store, X, 2), run(Store, Y, 3)]];
    assert!(can_leave(apart, &mixed, [1, 3, 0]) && !can_leave(apart, &mixed, [0, 3, 0]));
    assert!(can_leave(MachineConfig { wide_writes_tear: true, ..apart }, &mixed, [0, 3, 0]));
}

#[test]
fn a_load_takes_each_byte_from_the_newest_store_to_it() {
    let stores = [run(Store, part(0, 4), 0x1111_1111), run(Store, part(1, 1), 0x22)];
    let test = [run(Load, X, 0), Statement::StopUnless(0x1111_2211), run(NonTemporalStore, Z, 1)];
    assert!(can_leave(X86, &[[&stores[..], &test].concat()], [0, 0, 1]));
}

#[test]
fn a_non_temporal_store_needs_a_fence_and_no_flush() {
    let (data, flag) = (run(NonTemporalStore, X, 1), run(Store, Y, 1));
    assert!(can_leave(X86, &[vec![data, flag]], [0, 1, 0]));
    for kind in [SharedCache, X86] {
        let (fence, flag) = (Statement::Run(Fence, None, 0, 0), run(Store, Z, 1));
        assert!(can_leave(kind, &[vec![data, flag]], [0, 0, 1]));
        assert!(!can_leave(kind, &[vec![data, fence, flag]], [0, 0, 1]));
    }
}

#[test]
fn a_host_s_crash_spares_what_another_has_seen() {
    let reader = |at| vec![run(Load, at, 0), Statement::StopUnless(1), run(Store, Y, 1)];
    let seen = [vec![run(Store, Z, 1)], reader(Z)];
    assert!(can_leave(X86, &seen, [0, 1, 0]) && !can_leave(Cxl, &seen, [0, 1, 0]));
    let unseen = [vec![run(Store, Z, 1), run(Store, X, 1)], reader(X)];
    assert!(can_leave(Cxl, &unseen, [1, 1, 0]));
}

#[test]
fn ppm_loses_nothing() {
    let states =
        durable_states(Ppm.into(), &LINE_WORDS, &[vec![run(Store, X, 1), run(Store, Z, 1)]]);
    assert_eq!(states.unwrap(), [vec![0, 0, 0], vec![1, 0, 0], vec![1, 0, 1]].into());
}

#[test]
fn threads_have_buffers_and_flushes_of_their_own() {
    for (kind, index) in [X86, Cxl].into_iter().flat_map(|it| [64, 129, 255].map(|nth| (it, nth))) {
        let mut layout = Layout::new(1);
        let cell = layout.cell::<u64>("cell");
        let machine = &mut Machine {
            ordering: Ordering::new(kind, ProcessSet::CAPACITY),
            persistence: Persistence::new(kind.into(), ProcessSet::CAPACITY),
            ..Machine::new(kind.into(), &layout)
        };
        let make = |machine: &mut Machine, process, instruction, operand| {
            machine.execute(process, &Request::on(instruction, cell, 0, operand)).unwrap()
        };
        // In a single word these two would share a bit.
        let (thread, other) = (ProcessId::thread(index), ProcessId::thread(index % 64));
        make(machine, thread, Store, 1);
        make(machine, other, FullFence, 0);
        assert_eq!(machine.buffered(), ProcessSet::of(thread));
        assert_eq!([thread, other].map(|it| make(machine, it, Load, 0)), [1, 0]);
        assert_eq!(make(machine, thread, FetchAdd, 1), 1);
        make(machine, thread, Flush, 0);
        machine.drain(thread, 0);
        assert!(machine.buffered().is_empty());
        assert_eq!(machine.flushers(cell.address()).last(), Some(ProcessSet::of(thread)));
        make(machine, thread, FullFence, 0);
        assert_eq!(machine.flushers(cell.address()).count(), 0);
    }
}
