//! Code that never comes back. It sleeps here, so that the threads left behind cost nothing.

use crate::{CAMPAIGNS, headline, perform};
use crashbed_checker::models::{Answer, CasRegister, RegisterOp};
use crashbed_harness::{Draw, Entry, Fuzz, Progress, Subject, Workload};
use crashbed_memory::{Cell, Fate, Layout, Memory, Sequence};
use crashbed_reports::Verdict;
use std::sync::{LazyLock, Mutex};
use std::thread;

/// Runs each piece of work on a thread of its own, as they spend their time waiting.
fn together<T: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    thread::scope(|scope| {
        for item in items {
            scope.spawn(|| work(item));
        }
    });
}

struct HoldsMutex(Cell<u64>, Mutex<()>);

impl Subject for HoldsMutex {
    type Model = CasRegister;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("value"), Mutex::new(()))
    }

    #[expect(clippy::await_holding_lock)]
    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: RegisterOp) -> Answer {
        memory.load(self.0).await;
        let _guard = self.1.lock().unwrap();
        perform(memory, self.0, op).await
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_mutex_held_across_an_await_is_a_violation_in_every_campaign() {
    together(CAMPAIGNS, |(name, campaign)| {
        let finding = campaign(Entry::new::<HoldsMutex>("register", ""), Progress::default());
        assert_eq!(finding.result.verdict, Verdict::Violation, "{name}: {finding}");
        for words in ["A hang in `", ")` in p", "the load at hangs.rs:32", "`std` mutex"] {
            assert!(headline(&finding).contains(words), "{name}: {finding}");
        }
    });
}

fn hang() -> ! {
    loop {
        thread::park();
    }
}

const PLACES: [&str; 6] =
    ["`layout`", "`draw`", "the constructor", "`repair` in p0", "` in p", "the recovery of `"];

static INTERRUPTS: LazyLock<[Progress; PLACES.len()]> = LazyLock::new(Default::default);

/// Hangs in one of the places, and then interrupts its own campaign.
struct HangsIn<const PLACE: usize>(Cell<u64>);

impl<const PLACE: usize> HangsIn<PLACE> {
    fn reach(place: usize) {
        if place == PLACE {
            INTERRUPTS[PLACE].stop();
            hang();
        }
    }
}

impl<const PLACE: usize> Subject for HangsIn<PLACE> {
    type Model = CasRegister;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self::reach(0);
        Self(layout.cell("value"))
    }

    fn draw(draw: &mut Draw<'_>) -> RegisterOp {
        Self::reach(1);
        CasRegister::draw(draw)
    }

    async fn initialize(&self, _: &impl Memory) {
        Self::reach(2);
    }

    async fn repair(&self, _: &impl Memory) {
        Self::reach(3);
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: RegisterOp) -> Answer {
        Self::reach(4);
        perform(memory, self.0, op).await
    }

    async fn recover(
        &self,
        _: &impl Memory,
        _: &mut (),
        _: Sequence,
        _: RegisterOp,
    ) -> Fate<Answer> {
        Self::reach(5);
        Fate::Unknown
    }
}

#[test]
fn an_interrupted_hang_is_inconclusive_and_named_wherever_it_is() {
    let entries = [
        Entry::new::<HangsIn<0>>("register", ""),
        Entry::new::<HangsIn<1>>("register", ""),
        Entry::new::<HangsIn<2>>("register", ""),
        Entry::new::<HangsIn<3>>("register", ""),
        Entry::new::<HangsIn<4>>("register", ""),
        Entry::new::<HangsIn<5>>("register", ""),
    ];
    together(entries.into_iter().enumerate(), |(place, entry)| {
        let finding = Fuzz::new(entry).progress(INTERRUPTS[place].clone()).run().unwrap();
        assert_eq!(finding.result.verdict, Verdict::Inconclusive, "{finding}");
        assert!(headline(&finding).contains(PLACES[place]), "{finding}");
    });
}

static MODEL_INTERRUPT: LazyLock<Progress> = LazyLock::new(Progress::default);

/// A model that never answers, and a subject of it.
#[derive(Default)]
struct Silent;

impl crashbed_checker::Model for Silent {
    type State = ();
    type Op = u8;
    type Output = ();

    fn name(&self) -> &'static str {
        "silent"
    }

    fn initial(&self) {}

    fn apply(&self, _: &mut (), _: &u8) {
        MODEL_INTERRUPT.stop();
        hang();
    }
}

impl Workload for Silent {
    fn draw(_: &mut Draw<'_>) -> u8 {
        0
    }

    fn observe(_: &[u8], _: usize, _: Option<&()>) -> Option<u8> {
        None
    }
}

impl Subject for Silent {
    type Model = Self;
    type Local = ();

    fn layout(_: &mut Layout) -> Self {
        Self
    }

    async fn apply(&self, _: &impl Memory, _: &mut (), _: Sequence, _: u8) {}
}

#[test]
fn a_model_that_hangs_is_named() {
    let fuzz = Fuzz::new(Entry::new::<Silent>("silent", "")).progress(MODEL_INTERRUPT.clone());
    assert!(headline(&fuzz.run().unwrap()).contains("hang in the model"));
}

/// Hangs in about one run in 4,000, and with `FAILS` panics in about one in 200.
struct Unlucky<const FAILS: bool>(Cell<u64>);

impl<const FAILS: bool> Subject for Unlucky<FAILS> {
    type Model = CasRegister;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("value"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: RegisterOp) -> Answer {
        let luck = memory.random(40_000).await;
        if luck == 31_337 {
            hang();
        }
        assert!(!FAILS || !(20_000..20_020).contains(&luck));
        perform(memory, self.0, op).await
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_lowest_run_that_hangs_or_fails_counts_for_any_number_of_jobs() {
    let entries =
        [Entry::new::<Unlucky<false>>("hangs", ""), Entry::new::<Unlucky<true>>("fails", "")];
    let found = Mutex::new(Vec::new());
    together([(0, 1), (0, 4), (1, 1), (1, 4)], |(which, jobs)| {
        let finding = Fuzz::new(entries[which].clone()).jobs(jobs).shrink(false).run().unwrap();
        let result = (finding.result.failing_run, finding.result.executions);
        found.lock().unwrap().push((which, result, headline(&finding).to_owned()));
    });
    let mut found = found.into_inner().unwrap();
    found.sort();
    assert_eq!((&found[0], &found[2]), (&found[1], &found[3]));
    assert!(found[0].1.0.is_some() && found[0].2.contains("the random at hangs.rs"), "{found:?}");
    assert!(found[2].2.contains("panicked"), "{found:?}");
}
