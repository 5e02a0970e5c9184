//! The adversary finds what lockstep misses, and what it saves gives its figures again.

use crate::general::campaigns::builtin;
use crashbed_checker::models::{Answer, Counter, CounterOp};
use crashbed_harness::{Delays, Entry, Progress, Replay, Scenario, Subject};
use crashbed_memory::{Array, Cell, Fate, Layout, Memory, Sequence};
use serde_json::{Value, json};

/// A tenth of the usual effort, which is enough for these.
const EFFORT: u64 = Delays::EFFORT / 10;

/// Contention and recovery delay.
fn worst(entry: &Entry, processes: usize, effort: u64) -> (f64, u64) {
    let row = Delays::new(entry.clone()).effort(effort).measure(processes, 10).unwrap();
    (row.contention_delay.unwrap(), row.recovery_delay.unwrap())
}

/// A counter. If `PLANTED` it has two costs that no race in lockstep and no lone crash shows: an
/// operation that met no rival reads a common cell twice, and recovery is slow for each other
/// process that is busy. If `DICE` it reads a random number of times.
struct Trap<const PLANTED: bool, const DICE: bool> {
    count: Cell<u64>,
    common: Cell<u64>,
    busy: Array<Cell<bool>>,
}

const STEPS_FOR_EACH_BUSY: u64 = 10;

impl<const PLANTED: bool, const DICE: bool> Subject for Trap<PLANTED, DICE> {
    type Model = Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        let (count, common) = (layout.cell("count"), layout.cell("common"));
        Self { count, common, busy: layout.per_process("busy") }
    }

    async fn apply(&self, memory: &impl Memory, (): &mut (), _: Sequence, op: CounterOp) -> Answer {
        let amount = if let CounterOp::FetchAdd(amount) = op { amount } else { 0 };
        memory.store(self.busy.at(memory.process()), true).await;
        for _ in 0..if DICE { memory.random(5).await } else { 0 } {
            memory.load(self.count).await;
        }
        let seen = memory.load(self.count).await;
        let former = memory.fetch_add(self.count, amount).await;
        if PLANTED && former == seen {
            memory.load(self.common).await;
            memory.load(self.common).await;
        }
        memory.store(self.busy.at(memory.process()), false).await;
        Answer::Value(former)
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        (): &mut (),
        _: Sequence,
        _: CounterOp,
    ) -> Fate<Answer> {
        for other in self.busy.iter().filter(|&it| it != self.busy.at(memory.process())) {
            for _ in 0..STEPS_FOR_EACH_BUSY * u64::from(memory.load(other).await) {
                memory.load(other).await;
            }
        }
        Fate::Unknown
    }
}

fn trap<const DICE: bool>() -> Entry {
    Entry::new::<Trap<true, DICE>>("trap", "").original::<Trap<false, DICE>>()
}

#[test]
fn it_finds_planted_costs_that_lockstep_misses() {
    for processes in [4, 64] {
        let [plain, found] = [0, EFFORT].map(|effort| worst(&trap::<false>(), processes, effort));
        let rivals = processes as u64 - 1;
        assert!(plain.0 <= 2.0 && found.0 >= 2.0 * rivals as f64, "{plain:?} and {found:?}");
        assert!(found.1 >= STEPS_FOR_EACH_BUSY * rivals + rivals, "{found:?}");
        assert!(found.1 <= plain.1 + STEPS_FOR_EACH_BUSY * rivals, "{plain:?} and {found:?}");
    }
}

#[test]
fn the_shared_table_gives_the_general_queue_a_contention_delay_that_grows() {
    let queue = builtin("msq-general");
    assert_eq!(worst(&queue, 16, 0).0, 3.0);
    for processes in [8, 16] {
        let (delay, _) = worst(&queue, processes, 2 * EFFORT);
        assert!(delay >= processes as f64 - 1.0, "{delay} with {processes} processes");
    }
}

#[test]
fn a_table_for_each_object_withstands_it() {
    for name in ["msq-single", "msq-general", "msq-normalized", "writable-cas"] {
        let entry = builtin(&format!("{name}-per-object"));
        let [few, many] = [2, 16].map(|processes| worst(&entry, processes, EFFORT));
        assert!(few.0 <= 4.0 && many.0 <= 4.0, "{name}: {few:?} and {many:?}");
        assert!(many.1 <= few.1 + few.1 / 4, "{name}: {few:?} and {many:?}");
    }
}

fn scenario(operations: &Value, schedule: &[&str]) -> Scenario {
    let fields =
        json!({ "version": 2, "algorithm": "", "operations": operations, "schedule": schedule });
    Scenario::from_json(&fields.to_string()).unwrap()
}

/// The worst delays of every schedule of two processes that starts with `schedule`, and of a crash
/// at every point of those.
fn enumerate(delays: &Delays, operations: &Value, schedule: &[&str]) -> (f64, u64) {
    // A step of a process that has finished is refused.
    let Ok(contention) = delays.contention_in(&scenario(operations, schedule)) else {
        return (0.0, 0);
    };
    let mut worst = (contention.unwrap(), 0);
    for process in ["p0", "p1"] {
        let crashed = scenario(operations, &[schedule, &["crash", process]].concat());
        let later = enumerate(delays, operations, &[schedule, &[process]].concat());
        let recovery = delays.recovery_in(&crashed).unwrap_or(0);
        worst = (worst.0.max(later.0), worst.1.max(later.1).max(recovery));
    }
    worst
}

#[test]
fn it_finds_the_worst_of_all_schedules_of_two_processes() {
    let cas = |from: u64, to: u64| json!({ "f": "cas", "value": [from, to] });
    let (entry, operations) = (builtin("rcas"), json!([[cas(0, 1), cas(1, 2)], [cas(1, 3)]]));
    let all = enumerate(&Delays::new(entry.clone()), &operations, &["p0 until return", "p0", "p1"]);
    assert_eq!((worst(&entry, 2, EFFORT / 4), all), (all, (3.0, 5)));

    // With more operations than these, the adversary can visit the common cell more often.
    let add = json!([{ "f": "fetch-add", "value": 1 }]);
    let all = enumerate(&Delays::new(trap::<false>()), &json!([add, add]), &["p0", "p1", "p0"]);
    let [plain, found] = [0, EFFORT / 4].map(|effort| worst(&trap::<false>(), 2, effort));
    assert!(plain.1 < all.1 && all.1 == found.1 && all.0 <= found.0, "{plain:?} {all:?} {found:?}");
}

#[test]
fn saved_runs_replay_and_give_their_figures_again() {
    let names = ["rcas", "msq-general", "msq-normalized", "list-normalized", "writable-cas"];
    let folder = tempfile::tempdir().unwrap();
    for entry in names.map(builtin).into_iter().chain([trap::<true>()]) {
        // With the least effort, the worst runs are the lockstep race and a lone crash.
        for effort in [1, EFFORT / 4] {
            let delays = Delays::new(entry.clone()).effort(effort);
            let mut measured = delays.search(4, 3).unwrap();
            measured.save(folder.path()).unwrap();
            let row = measured.row;
            let [contention, recovery] = [&row.contention_scenario, &row.recovery_scenario]
                .map(|path| Scenario::read(path.as_ref().unwrap()).unwrap());
            assert_eq!(delays.contention_in(&contention).unwrap(), row.contention_delay, "{row:?}");
            assert_eq!(delays.recovery_in(&recovery).ok(), row.recovery_delay, "{row:?}");
            assert_eq!(row.adversary_runs_abandoned, Some(0), "{row:?}");
            for scenario in [contention, recovery] {
                let finding = Replay::on(scenario, entry.clone()).exact(true).run().unwrap();
                assert!(finding.passed(), "{finding}");
            }
        }
    }
}

#[test]
fn the_search_is_repeatable_and_never_lowers_a_figure() {
    let entry = builtin("stack-normalized");
    let row = || Delays::new(entry.clone()).effort(EFFORT / 10).measure(9, 10).unwrap();
    assert_eq!(row(), row());
    let [plain, found] = [0, 1].map(|effort| worst(&entry, 9, effort));
    assert!(plain.0 <= found.0 && plain.1 <= found.1, "{plain:?} and {found:?}");
}

#[test]
fn work_that_a_fresh_read_leads_to_is_not_taken_for_recovery() {
    // A write that has read a stale slot would lose, and end at once. Crashed, it reads again, wins
    // and recycles, which takes as long as a whole operation.
    let entry = builtin("writable-cas-deamortized");
    let [plain, found] = [0, EFFORT].map(|effort| worst(&entry, 3, effort).1);
    assert!(found <= plain + 5, "{plain} and {found}");
}

#[test]
fn a_schedule_that_the_adversary_would_not_write_is_refused() {
    let (delays, add) = (Delays::new(trap::<true>()), json!([[{ "f": "fetch-add", "value": 1 }]]));
    let refusal = |schedule: &[&str]| {
        delays.contention_in(&scenario(&add, schedule)).unwrap_err().to_string()
    };
    assert!(refusal(&["p0", "p1"]).contains("schedule[1]: `p1` cannot be measured"));
    assert!(refusal(&["p0", "crash"]).contains("without a crash"));
    assert!(refusal(&["p0", "p0", "p0 random 9"]).contains("random numbers"));
}

#[test]
fn a_measurement_can_be_stopped() {
    let progress = Progress::default();
    progress.stop();
    let delays = Delays::new(builtin("rcas")).effort(u64::MAX).progress(progress);
    assert!(delays.measure(2, 0).unwrap_err().to_string().contains("interrupted"));
}
