//! Tests both engines against an unreduced search, on generated programs.
//!
//! Equal verdicts under one model would show little. So for *every* history of the unreduced
//! search, an engine must find a history that fails whenever that one does.

mod order;
mod plain;
mod program;

use super::sharing::POISON;
use super::{Budget, Deadline, Ending, Exploration, Host, Rules, explore};
use crate::execution::Execution;
use crate::loom_engine;
use crate::machine::{MachineConfig, MachineKind};
use crashbed_memory::Instruction::{self, Cas, Fence, FetchAdd, Flush, FullFence, Load, Store};
use order::{Collector, Order};
use plain::Truth;
use program::{Code, Loaded, Place, Program};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::rc::Rc;

const RULES: Rules = Rules {
    crashes_max: 0,
    process_crashes: true,
    system_crashes: true,
    kills: false,
    lock_free: false,
    preemptions_max: None,
    deadline: Deadline::Crash,
    steps_max: 1_000,
    eager_ways_max: super::EAGER_WAYS_MAX,
};

fn code() -> impl Strategy<Value = Vec<Code>> {
    use Instruction::{FetchXor, NonTemporalStore, Swap};
    use Place::{Across, Both, Byte, Own, Volatile, X, Y, Z};
    let place = || select(&[X, X, X, Y, Z, Z, Z, Both, Byte, Across, Volatile, Own][..]);
    const INSTRUCTIONS: &[Instruction] = &[Load, Load, Load, Store, Store, Store, Cas, FetchAdd];
    const ORDERING: &[Instruction] = &[Flush, Flush, Instruction::OrderedFlush, Fence, FullFence];
    let one = |instructions| (select(instructions), place(), 1..3u8);
    let single = |(instruction, place, value)| vec![Code::Do(instruction, place, value)];
    prop_oneof![
        30 => one(INSTRUCTIONS).prop_map(single),
        6 => one(&[NonTemporalStore, NonTemporalStore, Swap, FetchXor]).prop_map(single),
        2 => (place(), place()).prop_map(|(a, b)| vec![Code::Do(NonTemporalStore, a, 1), Code::Do(Store, b, 2)]),
        6 => one(ORDERING).prop_map(single),
        4 => place().prop_map(|it| [Store, Flush, Fence].map(|how| Code::Do(how, it, 1)).into()),
        4 => (place(), place()).prop_map(|(a, b)| vec![Code::Do(Store, a, 1), Code::Do(Load, b, 0)]),
        3 => (place(), place()).prop_map(|(a, b)| vec![Code::Do(Load, a, 0), Code::StoreRegister(b)]),
        2 => Just(vec![Code::SkipIfZero]),
        1 => place().prop_map(|it| vec![Code::Await(it)]),
        1 => place().prop_map(|it| vec![Code::Allocate, Code::StoreRegister(it)]),
        1 => Just(vec![Code::Do(Instruction::Random, X, 0), Code::SkipIfZero]),
        1 => (1..4u8).prop_map(|it| vec![Code::FailOn(it)]),
    ]
}

/// The most pieces of code in an operation, each process's most operations, and the most crashes.
type Size = (usize, &'static [usize], u32);

/// Code that waits, wakes and asks who is dead.
fn waiting_code() -> impl Strategy<Value = Vec<Code>> {
    let place = || select(&[Place::X, Place::X, Place::Z][..]);
    prop_oneof![
        4 => code(),
        2 => (place(), any::<bool>()).prop_map(|(it, is_timed)| vec![Code::Wait(it, is_timed)]),
        1 => (place(), 1..3u8).prop_map(|(it, count)| vec![Code::Do(Instruction::Wake, it, count)]),
        2 => (place(), 1..3u8).prop_map(|(it, count)| vec![Code::Do(Store, it, 1), Code::Do(Instruction::Wake, it, count)]),
        2 => (0..2u8).prop_map(|other| vec![Code::Do(Instruction::IsDead, Place::X, other)]),
    ]
}

/// Code that allocates, frees and reads what may have been freed.
fn freeing_code() -> impl Strategy<Value = Vec<Code>> {
    use Code::{Follow, Publish, Retire};
    const PIECES: &[&[Code]] = &[
        &[Publish],
        &[Follow],
        &[Retire(true)],
        &[Retire(false)],
        &[Retire(true), Publish],
        &[Publish, Follow],
        &[Code::Do(FetchAdd, Place::X, 1), Publish],
        &[Code::Do(Flush, Place::Z, 0), Code::Do(Fence, Place::Z, 0)],
    ];
    select(PIECES).prop_map(<[Code]>::to_vec)
}

/// Code that leaves words of its own behind, which it may or may not read again.
fn scratching_code() -> impl Strategy<Value = Vec<Code>> {
    use Code::{Do, SkipIfZero, StoreRegister};
    use Place::{Own, X};
    const PIECES: &[&[Code]] = &[
        &[Do(Store, Own, 1), Do(Store, Own, 2)],
        &[Do(Store, Own, POISON), Do(FetchAdd, X, 1)],
        &[Do(Load, X, 0), StoreRegister(Own)],
        &[Do(Load, Own, 0), StoreRegister(X)],
        &[Do(Load, X, 0), SkipIfZero, Do(Load, Own, 0)],
        &[Do(FetchAdd, X, 1), Do(Cas, Own, 1)],
        &[Do(Store, Own, 1), Do(Flush, Own, 0), Do(Store, X, 1)],
    ];
    select(PIECES).prop_map(<[Code]>::to_vec)
}

/// What programs do beside plain accesses.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Theme {
    Plain,
    /// They wait on futexes, and are killed or suspended.
    Survivors,
    Freeing,
    Scratching,
    /// They crash in both ways, under a judge that does not mind when they come.
    Revoking,
}

fn case(
    kind: MachineKind,
    sizes: &'static [Size],
    theme: Theme,
) -> impl Strategy<Value = (Program, Rules)> {
    select(sizes).prop_flat_map(move |(length, ops, crashes_max)| {
        let (survivors, frees) = (theme == Theme::Survivors, theme == Theme::Freeing);
        let code = || match theme {
            Theme::Plain => code().boxed(),
            Theme::Survivors => waiting_code().boxed(),
            Theme::Freeing => freeing_code().boxed(),
            Theme::Scratching => scratching_code().boxed(),
            Theme::Revoking => prop_oneof![code(), scratching_code()].boxed(),
        };
        let body = |least, most| vec(code(), least..=most).prop_map(|pieces| pieces.concat());
        let operations: Vec<_> = ops.iter().map(|&most| vec(body(1, length), 1..=most)).collect();
        let unflushed = vec(select(&[Place::X, Place::Z][..]), 0..2);
        let bound = select(&[None, None, None, Some(0), Some(1), Some(2)][..]);
        let parts = (operations, body(0, 1), body(0, 1), unflushed, bound, any::<[u8; 7]>());
        parts.prop_map(move |(operations, repair, restart, unflushed, preemptions_max, dice)| {
            let mut machine = MachineConfig::from(kind);
            machine.failed_cas_fences = dice[0] % 4 != 0;
            machine.lines_persist_in_order = dice[1] % 4 != 0;
            (machine.returns_drain, machine.wide_writes_tear) =
                (dice[4] % 8 == 0, dice[4] % 3 == 0);
            machine.recovery_drains = dice[3] % 2 == 0;
            let initialize = unflushed
                .iter()
                .map(|&it| if frees { Code::Publish } else { Code::Do(Store, it, 2) })
                .collect();
            let (reads_freed, leaks) = (dice[5] % 4 != 0, frees && dice[5] % 5 == 0);
            let revokes = theme == Theme::Revoking;
            let (process_crashes, system_crashes) =
                (revokes || dice[2] % 3 != 0, revokes || dice[2] % 3 != 1);
            let deadline = [Deadline::Invocation, Deadline::Recovery, Deadline::Crash]
                [usize::from(dice[3] % if revokes { 2 } else { 3 })];
            let (kills, lock_free) = (survivors && !system_crashes, survivors && dice[5] % 3 == 0);
            let rules =
                Rules { process_crashes, system_crashes, kills, lock_free, deadline, ..RULES };
            let program = Program {
                machine,
                initialize,
                operations,
                repair,
                restart,
                kills,
                reads_freed,
                leaks,
            };
            let eager_ways_max = [1, 1, 3, usize::MAX][usize::from(dice[6] % 4)];
            (program, Rules { crashes_max, preemptions_max, eager_ways_max, ..rules })
        })
    })
}

/// An engine, which gives its judge back.
type Engine = fn(Execution, Collector, &Rules) -> (Exploration, Collector);

fn on_threads(
    mut execution: Execution,
    mut judge: Collector,
    rules: &Rules,
    jobs: usize,
) -> (Exploration, Collector) {
    let budget = Budget { jobs, bytes_max: usize::MAX, goes_on: Box::new(|_| true) };
    (explore(&mut execution, &mut judge, rules, budget), judge)
}

fn native(execution: Execution, judge: Collector, rules: &Rules) -> (Exploration, Collector) {
    on_threads(execution, judge, rules, 1)
}

struct Hosted(Execution, Collector);

impl Host for Hosted {
    fn execution(&mut self) -> &mut Execution {
        &mut self.0
    }

    fn passes(&mut self) -> bool {
        self.1.passes(&Order::of(&self.0.world().history, self.1.deadline))
    }
}

fn loom(execution: Execution, judge: Collector, rules: &Rules) -> (Exploration, Collector) {
    let host = Rc::new(RefCell::new(Hosted(execution, judge)));
    let budget = Budget { jobs: 1, bytes_max: usize::MAX, goes_on: Box::new(|_| true) };
    let found = loom_engine::explore(host.clone(), rules, budget);
    (found, std::mem::take(&mut host.borrow_mut().1))
}

/// Asserts that the engine covers every run of the unreduced search, and finds no run that it
/// lacks.
fn compare(engine: Engine, loaded: &Rc<Loaded>, rules: &Rules, truth: &Truth) {
    let judge = Collector { deadline: rules.deadline, ..Collector::default() };
    let (found, Collector { finished, .. }) = engine(loaded.execution(), judge, rules);
    // Only loom cannot try each way of an access.
    if matches!(found.ending, Ending::TooRandom(_)) && found.states == 0 {
        return;
    }
    if let Ending::Failed(path) = &found.ending {
        return assert!(path.follow(&mut loaded.execution()).is_err(), "a false alarm: {path:?}");
    }
    assert_eq!((found.ending, truth.has_fault), (Ending::Exhausted, false));
    covers(&finished, truth);
    // Under a bound, runs with more preemptions may be found too.
    assert!(truth.outcomes.iter().all(|outcome| found.outcomes.contains(outcome)));
    if rules.preemptions_max.is_none() {
        assert_eq!(found.outcomes.len(), truth.outcomes.len());
        assert!(finished.is_subset(&truth.orders));
    }
    finds(engine, loaded, rules, truth.orders.iter().next().expect("some run ends"));
}

fn covers(finished: &FxHashSet<Order>, truth: &Truth) {
    for order in &truth.orders {
        let is_covered =
            finished.contains(order) || finished.iter().any(|it| it.is_as_strict_as(order));
        assert!(is_covered, "missed: {order:?}");
    }
}

/// Asserts that the engine gives a real run with this history, or a stricter one.
fn finds(engine: Engine, loaded: &Rc<Loaded>, rules: &Rules, forbidden: &Order) {
    let deadline = rules.deadline;
    let judge = Collector { deadline, forbidden: Some(forbidden.clone()), ..Collector::default() };
    let ending = engine(loaded.execution(), judge, rules).0.ending;
    let Ending::Failed(path) = ending else { panic!("{ending:?}, with a forbidden history") };
    let mut execution = loaded.execution();
    path.follow(&mut execution).unwrap();
    assert!(execution.crash_points().len() <= rules.crashes_max as usize, "{path:?}");
    assert!(Order::of(&execution.world().history, deadline).is_as_strict_as(forbidden));
}

/// `PROPTEST_CASES` asks for a longer test than `cases`.
fn agrees(
    engine: Engine,
    kind: MachineKind,
    (sizes, theme): (&'static [Size], Theme),
    cases: u32,
    states_max: usize,
) {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        (config.cases, config.rng_seed) = (cases, RngSeed::Fixed(1));
    }
    config.max_global_rejects = 4 * config.cases;
    let tested = TestRunner::new(config).run(&case(kind, sizes, theme), |(program, rules)| {
        let loaded = Loaded::new(program);
        let truth = plain::search(&loaded, &rules, states_max);
        compare(engine, &loaded, &rules, &truth.ok_or(TestCaseError::reject("too large"))?);
        Ok(())
    });
    tested.unwrap_or_else(|error| panic!("{error}"));
}

const SIZES: &[Size] = &[
    (3, &[2, 2], 0),
    (2, &[1, 1, 1], 0),
    (3, &[1, 1], 1),
    (1, &[2, 1], 1),
    (1, &[1, 1, 1], 1),
    (1, &[1, 1], 2),
    (3, &[2], 3),
];

const LOOM_SIZES: &[Size] = &[(2, &[1, 1], 0), (1, &[1, 1, 1], 0), (1, &[1, 1], 1), (2, &[1], 2)];

#[test]
fn the_native_engine_agrees_with_the_unreduced_search_on_ppm() {
    agrees(native, MachineKind::Ppm, (SIZES, Theme::Plain), 60, 10_000);
}

#[test]
fn the_native_engine_agrees_with_the_unreduced_search_on_shared_cache() {
    agrees(native, MachineKind::SharedCache, (SIZES, Theme::Plain), 60, 10_000);
}

#[test]
fn the_native_engine_agrees_with_the_unreduced_search_on_x86() {
    agrees(native, MachineKind::X86, (SIZES, Theme::Plain), 60, 10_000);
}

#[test]
fn the_native_engine_agrees_with_it_on_futexes_kills_and_suspension() {
    agrees(native, MachineKind::Ppm, (SIZES, Theme::Survivors), 120, 10_000);
    agrees(native, MachineKind::X86, (SIZES, Theme::Survivors), 60, 10_000);
}

#[test]
fn the_native_engine_agrees_with_the_unreduced_search_on_cxl() {
    agrees(native, MachineKind::Cxl, (&SIZES[2..], Theme::Plain), 60, 10_000);
    agrees(native, MachineKind::Cxl, (&SIZES[2..], Theme::Survivors), 20, 10_000);
}

#[test]
fn the_native_engine_agrees_with_it_on_freeing_reuse_and_leaks() {
    agrees(native, MachineKind::Ppm, (SIZES, Theme::Freeing), 100, 10_000);
    agrees(native, MachineKind::X86, (SIZES, Theme::Freeing), 50, 10_000);
}

#[test]
fn the_native_engine_agrees_with_it_on_what_crashes_leave_in_private_words() {
    const SIZES: &[Size] = &[(1, &[2, 1], 1), (2, &[1, 1], 1), (1, &[1, 1], 2), (1, &[2, 1], 2)];
    agrees(native, MachineKind::Ppm, (SIZES, Theme::Scratching), 60, 10_000);
    for kind in [MachineKind::SharedCache, MachineKind::X86, MachineKind::Cxl] {
        agrees(native, kind, (SIZES, Theme::Scratching), 15, 10_000);
    }
}

#[test]
fn the_native_engine_agrees_with_it_where_a_system_crash_replaces_another() {
    for (kind, cases) in
        [(MachineKind::Ppm, 40), (MachineKind::SharedCache, 20), (MachineKind::X86, 10)]
    {
        agrees(native, kind, (&SIZES[2..], Theme::Revoking), cases, 10_000);
    }
}

#[test]
fn loom_agrees_with_the_unreduced_search() {
    agrees(loom, MachineKind::Ppm, (LOOM_SIZES, Theme::Plain), 8, 400);
    agrees(loom, MachineKind::SharedCache, (LOOM_SIZES, Theme::Plain), 8, 400);
}

fn written(kind: MachineKind, operations: Vec<Vec<Vec<Code>>>) -> Rc<Loaded> {
    let (initialize, repair, restart, kills, reads_freed, leaks) = Default::default();
    Loaded::new(Program {
        machine: kind.into(),
        initialize,
        operations,
        repair,
        restart,
        kills,
        reads_freed,
        leaks,
    })
}

#[test]
fn a_store_can_leave_its_buffer_before_the_next_load() {
    let (store, load) = (|it| Code::Do(Store, it, 1), |it| Code::Do(Load, it, 0));
    let first = vec![store(Place::X), load(Place::Z)];
    let second = vec![load(Place::X), store(Place::Z)];
    let loaded = written(MachineKind::X86, vec![vec![first], vec![second]]);
    let truth = plain::search(&loaded, &RULES, usize::MAX).unwrap();
    assert_eq!(truth.outcomes.len(), 4);
    compare(native, &loaded, &RULES, &truth);
}

#[test]
fn a_store_can_stay_in_its_buffer_past_a_return() {
    let (store, load) = (|it| vec![Code::Do(Store, it, 1)], |it| vec![Code::Do(Load, it, 0)]);
    let operations =
        vec![vec![store(Place::X), load(Place::Z)], vec![store(Place::Z), load(Place::X)]];
    let mut program = written(MachineKind::X86, operations).program.clone();
    for (returns_drain, outcomes) in [(false, 4), (true, 3)] {
        program.machine.returns_drain = returns_drain;
        let loaded = Loaded::new(program.clone());
        let truth = plain::search(&loaded, &RULES, usize::MAX).unwrap();
        assert_eq!(truth.outcomes.len(), outcomes);
        compare(native, &loaded, &RULES, &truth);
    }
}

/// Compares the engine with the truth, under one crash, of one operation for each process.
fn agrees_on(kind: MachineKind, initialize: &[Code], bodies: &[&[Code]], system_crashes: bool) {
    let operations = bodies.iter().map(|body| vec![body.to_vec()]).collect();
    let program = written(kind, operations).program.clone();
    let loaded = Loaded::new(Program { initialize: initialize.to_vec(), ..program });
    let rules = Rules { crashes_max: 1, system_crashes, process_crashes: !system_crashes, ..RULES };
    compare(native, &loaded, &rules, &plain::search(&loaded, &rules, usize::MAX).unwrap());
}

#[test]
fn private_stores_change_places_with_non_temporal_ones() {
    let (plain, streamed) =
        (Code::Do(Store, Place::X, 1), Code::Do(Instruction::NonTemporalStore, Place::Y, 1));
    agrees_on(MachineKind::X86, &[], &[&[plain, streamed]], true);
    agrees_on(MachineKind::X86, &[], &[&[streamed, plain]], true);
}

#[test]
fn a_host_can_crash_before_another_saves_its_writes() {
    let (store, load) = (|it| Code::Do(Store, it, 1), |it| Code::Do(Load, it, 0));
    let (flush, first) = (Code::Do(Flush, Place::X, 0), store(Place::Z));
    let writer = [store(Place::X), load(Place::Z)];
    for saver in [
        &[load(Place::Z), load(Place::Y)][..],
        &[load(Place::Y), first, Code::Do(FullFence, Place::X, 0), load(Place::Y)],
        &[flush, first, Code::Do(Fence, Place::X, 0)],
        &[flush, Code::Do(FetchAdd, Place::Z, 1), flush, Code::Do(FullFence, Place::X, 0)],
        &[flush, load(Place::Z), Code::Do(FetchAdd, Place::Own, 1)],
    ] {
        agrees_on(MachineKind::Cxl, &[], &[&writer, saver], false);
        agrees_on(MachineKind::Cxl, &[store(Place::X)], &[&[load(Place::Z), first], saver], false);
    }
}

#[test]
fn a_process_can_be_killed_between_its_wake_and_its_next_step_with_no_preemption() {
    let waker =
        vec![Code::Do(Instruction::Wake, Place::X, 1), Code::Do(Instruction::IsDead, Place::X, 1)];
    let program =
        written(MachineKind::Ppm, vec![vec![waker], vec![vec![Code::Wait(Place::X, true)]]])
            .program
            .clone();
    let loaded = Loaded::new(Program { kills: true, ..program });
    let rules = Rules {
        crashes_max: 1,
        system_crashes: false,
        kills: true,
        preemptions_max: Some(0),
        ..RULES
    };
    compare(native, &loaded, &rules, &plain::search(&loaded, &rules, usize::MAX).unwrap());
}

#[test]
fn private_words_that_nobody_reads_add_no_states() {
    let states = |stores: u8, next: Code| {
        let first = (1..=stores).map(|value| Code::Do(Store, Place::Own, value)).collect();
        // The first pass knows of nothing private. A conflict calls for a second.
        let add = Code::Do(FetchAdd, Place::X, 1);
        let loaded = written(MachineKind::Ppm, vec![vec![first, vec![add, next]], vec![vec![add]]]);
        let rules = Rules { crashes_max: 1, ..RULES };
        compare(native, &loaded, &rules, &plain::search(&loaded, &rules, usize::MAX).unwrap());
        native(loaded.execution(), Collector::default(), &rules).0.states
    };
    let (ignores, reads) = (Code::Do(Load, Place::X, 0), Code::Do(Load, Place::Own, 0));
    assert_eq!(states(9, ignores), states(2, ignores));
    assert!(states(9, reads) > states(2, reads));
}

#[test]
fn a_system_crash_takes_the_place_of_a_crash_of_one() {
    let body = vec![
        Code::Do(FetchAdd, Place::X, 1),
        Code::Do(Store, Place::Volatile, 1),
        Code::Do(Load, Place::X, 0),
    ];
    let loaded = written(MachineKind::Ppm, vec![vec![body.clone()], vec![body]]);
    let rules = Rules { crashes_max: 1, deadline: Deadline::Recovery, ..RULES };
    // Whichever history is forbidden, the way to it is a real run with one crash.
    for forbidden in plain::search(&loaded, &rules, usize::MAX).unwrap().orders {
        finds(native, &loaded, &rules, &forbidden);
    }
}

#[test]
fn a_search_that_is_stopped_has_covered_the_bounds_that_it_lists() {
    let (add, own) = (Code::Do(FetchAdd, Place::X, 1), Code::Do(Store, Place::Own, 1));
    let loaded = written(MachineKind::Ppm, vec![vec![vec![add, own, add]], vec![vec![add, add]]]);
    let (rules, mut checked) =
        (Rules { crashes_max: 2, deadline: Deadline::Recovery, ..RULES }, Vec::new());
    for looks in 1.. {
        let (mut judge, mut left) =
            (Collector { deadline: rules.deadline, ..Collector::default() }, 0..looks);
        let budget = Budget {
            jobs: 1,
            bytes_max: usize::MAX,
            goes_on: Box::new(move |_| left.next().is_some()),
        };
        let found = explore(&mut loaded.execution(), &mut judge, &rules, budget);
        if found.ending == Ending::Exhausted {
            break;
        }
        for bounds in found.completed {
            if !checked.contains(&bounds) {
                let rules = Rules {
                    crashes_max: bounds.crashes,
                    preemptions_max: bounds.preemptions,
                    ..rules
                };
                covers(&judge.finished, &plain::search(&loaded, &rules, usize::MAX).unwrap());
                checked.push(bounds);
            }
        }
    }
    assert!(checked.iter().any(|it| it.crashes == 2 && it.preemptions.is_some()), "{checked:?}");
}

#[test]
fn threads_change_nothing_but_the_time() {
    let body = vec![Code::Do(FetchAdd, Place::X, 1), Code::Do(Flush, Place::X, 0)];
    let loaded = written(
        MachineKind::SharedCache,
        vec![vec![body.clone(); 2], vec![body.clone()], vec![body]],
    );
    let rules = Rules { crashes_max: 1, ..RULES };
    let found = |jobs| on_threads(loaded.execution(), Collector::default(), &rules, jobs).0;
    let alone = found(1);
    assert!(alone.ending == Ending::Exhausted && alone.states > 5_000, "{}", alone.states);
    assert_eq!(alone, found(3));
}
