//! Makes a batch of moves on several threads, ahead of the thread that owns the search.
//!
//! The threads only read. The owner then goes through their findings in the batch's order, and
//! makes the moves that they had to leave. So the search is the same for any number of threads.

use super::knowledge::{Cached, Knowledge, Source};
use super::moves::{Arrival, Bench, Movers, Sink, Walker};
use super::visited::{Visited, Work, hash_of};
use super::{Interrupt, Outcome, Path, Rules, Tally};
use crate::execution::Script;
use rustc_hash::FxHashSet;
use std::ops::Range;
use std::sync::Mutex;

/// How many states a thread takes at a time.
pub(super) const SHARE: usize = 128;

/// A state that leads to more bytes than this is left to the owner, who watches the budget.
const SUCCESSOR_BYTES_MAX: usize = 1 << 14;

/// Each bit of a mask.
pub(super) fn each(movers: Movers) -> impl Iterator<Item = Movers> {
    let rest = std::iter::successors(Some(movers), |rest| Some(rest & rest.wrapping_sub(1)));
    rest.take_while(|&rest| rest != 0).map(|rest| rest & rest.wrapping_neg())
}

pub(super) struct Successor {
    pub bytes: Range<usize>,
    pub hash: u64,
    pub arrival: Arrival,
}

/// What one state's moves came to.
pub(super) struct Made {
    pub successors: Range<usize>,
    pub outcome: Option<Outcome>,
    pub tally: Tally,
}

/// The findings for one share of a batch. Outcomes that the search already has are left out.
#[derive(Default)]
pub(super) struct Findings {
    /// One for each state, unless its moves are left to the owner.
    pub made: Vec<Option<Made>>,
    pub successors: Vec<Successor>,
    pub bytes: Vec<u8>,
}

/// What the threads read.
pub(super) struct View<'a> {
    pub knowledge: &'a Knowledge,
    pub visited: &'a Visited,
    pub outcomes: &'a FxHashSet<Outcome>,
    pub rules: &'a Rules,
    pub script: &'a Script,
}

struct Collector<'a> {
    view: &'a View<'a>,
    findings: &'a mut Findings,
    outcome: Option<Outcome>,
    bytes_met: usize,
}

impl Sink for Collector<'_> {
    fn reach(&mut self, state: &[u8], arrival: Arrival, _: &Path) -> Result<(), Interrupt> {
        self.bytes_met += state.len();
        if self.bytes_met > SUCCESSOR_BYTES_MAX {
            return Err(Interrupt::Unknown);
        }
        // The owner looks it up: doing that here too costs more cache misses than it saves.
        let Findings { successors, bytes, .. } = self.findings;
        let range = bytes.len()..bytes.len() + state.len();
        successors.push(Successor { bytes: range, hash: hash_of(state), arrival });
        bytes.extend_from_slice(state);
        Ok(())
    }

    fn end(&mut self, outcome: &Outcome) {
        self.outcome = (!self.view.outcomes.contains(outcome)).then(|| outcome.clone());
    }
}

impl View<'_> {
    /// Fills one of `findings` for each share of the batch, on up to so many threads.
    pub fn run(&self, batch: &[Work], bench: &Bench, threads: usize, findings: &mut [Findings]) {
        let shares = Mutex::new(batch.chunks(SHARE).zip(findings));
        let next = || shares.lock().ok()?.next();
        let work = || {
            // Each thread allocates what it writes, or the threads would fight over cache lines.
            let mut bench = bench.clone();
            while let Some((share, findings)) = next() {
                let mut own = std::mem::take(findings);
                self.run_share(share, &mut bench, &mut own);
                *findings = own;
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..threads.min(batch.len() / SHARE) {
                // If the system has no thread to give, the others do its part.
                drop(std::thread::Builder::new().spawn_scoped(scope, work));
            }
            work();
        });
    }

    fn run_share(&self, share: &[Work], bench: &mut Bench, findings: &mut Findings) {
        findings.made.clear();
        findings.successors.clear();
        findings.bytes.clear();
        for work in share {
            let first = findings.successors.len();
            let mut sink = Collector { view: self, findings, outcome: None, bytes_met: 0 };
            bench.tally = Tally::default();
            let cached = Cached::new(Source::Known(self.knowledge));
            let (rules, script, from) = (self.rules, self.script, self.visited.state(work.state));
            let mut walker = Walker { bench, cached, rules, script, sink: &mut sink };
            let done = each(work.movers).try_for_each(|mover| walker.make_moves(from, mover));
            let (outcome, successors) = (sink.outcome, first..findings.successors.len());
            findings.made.push(done.ok().map(|()| Made {
                successors,
                outcome,
                tally: bench.tally,
            }));
        }
    }
}
