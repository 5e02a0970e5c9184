//! State outside simulated memory.

use crate::{CAMPAIGNS, headline, perform};
use crashbed_checker::models::{Answer, CasRegister, RegisterOp};
use crashbed_harness::{Entry, Finding, Fuzz, Progress, Replay, Subject};
use crashbed_memory::{Cell, Fate, Layout, Memory, Sequence};
use crashbed_reports::{FailureKind, Shard};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

/// Something that a register keeps beside its memory. A number that it gives goes into memory,
/// where it harms no history, so only an audit can find it.
trait Habit: Default + 'static {
    fn initialize(&self) {}

    fn apply(&self, _process: usize, _sequence: u64, _op: RegisterOp) -> u64 {
        0
    }

    fn recover(&self, _process: usize) -> u64 {
        0
    }
}

struct Register<H>(Cell<u64>, Cell<u64>, H);

impl<H: Habit> Subject for Register<H> {
    type Model = CasRegister;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("value"), layout.cell("note"), H::default())
    }

    async fn initialize(&self, _: &impl Memory) {
        self.2.initialize();
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), n: Sequence, op: RegisterOp) -> Answer {
        memory.store(self.1, self.2.apply(memory.process().index(), n.get(), op)).await;
        perform(memory, self.0, op).await
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        _: &mut (),
        _: Sequence,
        _: RegisterOp,
    ) -> Fate<Answer> {
        memory.store(self.1, self.2.recover(memory.process().index())).await;
        Fate::Unknown
    }
}

fn entry<H: Habit>() -> Entry {
    Entry::new::<Register<H>>("register", "")
}

fn value(op: RegisterOp) -> u64 {
    match op {
        RegisterOp::Read => 1,
        RegisterOp::Write(value) | RegisterOp::Cas(_, value) => 2 + value,
    }
}

#[track_caller]
fn assert_named(finding: &Finding, words: &str, campaign: &str) {
    let text = headline(finding);
    for words in ["state outside its simulated memory", "After step ", words] {
        assert!(text.contains(words), "{campaign}: {finding}");
    }
    assert_eq!(finding.result.trace.as_ref().unwrap().failure, Some(FailureKind::Nondeterminism));
}

/// Every campaign must name the mistake with these words, and save a scenario that does so too.
#[track_caller]
fn named(entry: Entry, words: &str) {
    for (name, campaign) in CAMPAIGNS {
        let finding = campaign(entry.clone(), Progress::default());
        assert_named(&finding, words, name);
        if let Some(scenario) = finding.counterexample {
            assert_named(&Replay::on(scenario, entry.clone()).run().unwrap(), words, name);
        }
    }
}

/// A register that is all in a map, and would pass but for the audit.
#[derive(Default)]
struct InMap(Mutex<BTreeMap<u8, u64>>);

impl Subject for InMap {
    type Model = CasRegister;
    type Local = ();

    fn layout(_: &mut Layout) -> Self {
        Self::default()
    }

    async fn apply(&self, _: &impl Memory, _: &mut (), _: Sequence, op: RegisterOp) -> Answer {
        let mut map = self.0.lock().unwrap();
        crashbed_checker::Model::apply(&CasRegister::default(), map.entry(0).or_default(), &op)
    }
}

#[test]
fn values_in_a_map_of_the_subject_are_named() {
    named(Entry::new::<InMap>("register", ""), "goes on to return");
}

#[test]
fn the_finding_is_the_same_for_any_jobs_and_shard() {
    let found = |jobs, shard| {
        let fuzz = Fuzz::new(Entry::new::<InMap>("register", "")).jobs(jobs).shard(shard);
        fuzz.run().unwrap().counterexample.unwrap().to_json()
    };
    assert_eq!(found(1, Shard::WHOLE), found(3, Shard::new(2, 5).unwrap()));
}

/// Declares a habit whose operations overwrite a number that recovery reads.
macro_rules! overwritten {
    ($test:ident, $fields:ty, |$this:ident, $process:ident| $atomic:expr) => {
        #[test]
        fn $test() {
            #[derive(Default)]
            struct Last(#[allow(dead_code)] $fields);

            impl Last {
                fn with(&self, $process: usize, work: impl Fn(&AtomicU64) -> u64) -> u64 {
                    let ($this, atomic): (_, fn(&Self, usize) -> &AtomicU64) =
                        (self, |$this, $process| $atomic);
                    work(atomic($this, $process))
                }
            }

            impl Habit for Last {
                fn apply(&self, process: usize, _: u64, op: RegisterOp) -> u64 {
                    self.with(process, |last| last.swap(value(op), Relaxed));
                    0
                }

                fn recover(&self, process: usize) -> u64 {
                    self.with(process, |last| last.load(Relaxed))
                }
            }

            named(entry::<Last>(), "the recovery of `");
        }
    };
}

static LAST: [AtomicU64; 3] = [const { AtomicU64::new(0) }; 3];

thread_local!(static OWN: &'static [AtomicU64; 3] = Box::leak(Box::default()));

overwritten!(an_atomic_of_the_subject_is_named, [AtomicU64; 3], |this, p| &this.0[p]);
overwritten!(a_static_is_named, (), |_this, p| &LAST[p]);
overwritten!(a_thread_local_is_named, (), |_this, p| OWN.with(|own| &own[p]));

#[derive(Default)]
struct SetByConstructor(OnceLock<u64>);

impl Habit for SetByConstructor {
    fn initialize(&self) {
        self.0.get_or_init(|| 5);
    }

    fn apply(&self, _: usize, _: u64, _: RegisterOp) -> u64 {
        *self.0.get().expect("the constructor has run")
    }
}

#[test]
fn what_the_constructor_leaves_in_the_subject_lasts_only_until_a_crash() {
    let finding = Fuzz::new(entry::<SetByConstructor>()).runs(100).run().unwrap();
    assert_named(&finding, "it goes on to panic", "fuzz");
    assert!(Fuzz::new(entry::<SetByConstructor>().crashes(0)).runs(100).run().unwrap().passed());
}

/// Passes each operation to the next, of any process or with `OWN` of the same.
#[derive(Default)]
struct HandsOn<const OWN: bool>([AtomicU64; 3]);

impl<const OWN: bool> Habit for HandsOn<OWN> {
    fn apply(&self, process: usize, sequence: u64, op: RegisterOp) -> u64 {
        let before = self.0[if OWN { process } else { 0 }].swap(value(op), Relaxed);
        // So nothing is carried from one run to the next.
        if sequence == 1 { 0 } else { before }
    }
}

#[test]
fn state_that_passes_between_operations_is_named_without_any_crash() {
    for entry in [entry::<HandsOn<false>>(), entry::<HandsOn<true>>()] {
        for (name, campaign) in &CAMPAIGNS[..2] {
            let finding = campaign(entry.clone().crashes(0), Progress::default());
            assert_named(&finding, "`store note = ", name);
        }
    }
}

#[derive(Default)]
struct Harmless {
    calls: AtomicU64,
    table: OnceLock<Vec<u64>>,
}

impl Habit for Harmless {
    fn apply(&self, process: usize, _: u64, op: RegisterOp) -> u64 {
        static LOG: Mutex<Option<RegisterOp>> = Mutex::new(None);
        *LOG.lock().unwrap() = Some(op);
        self.calls.fetch_add(1, Relaxed);
        self.table.get_or_init(|| (0..3).collect())[process]
    }
}

#[test]
fn statistics_logs_and_constants_pass() {
    for (name, campaign) in CAMPAIGNS {
        let finding = campaign(entry::<Harmless>(), Progress::default());
        assert!(finding.passed(), "{name}: {finding}");
    }
}
