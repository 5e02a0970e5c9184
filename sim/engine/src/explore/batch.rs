//! Makes a batch of moves on several threads, and then stores the states that they reach.
//!
//! While they make moves, the threads only read shared data. A move that misses the cache of
//! transitions is left to the coordinator, which is the thread that started the search. Each shard
//! of the store then inserts its states in the batch's order, so the search is the same for any
//! number of threads.

use super::knowledge::{Cached, Knowledge, Source};
use super::moves::{Arrival, Movers, Sink, Walker, Workspace, members};
use super::visited::{PREFETCH_STATES, SHARDS, StateId, Visited, Work, hash_of, shard_of};
use super::{Interrupt, Outcome, Path, Rules, Tally};
use crate::execution::Script;
use rustc_hash::FxHashSet;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How many states a thread takes at a time.
pub(super) const SHARE: usize = 128;

/// A state whose successors take more bytes than this is left to the coordinator, which checks the
/// memory budget as it goes.
const SUCCESSOR_BYTES_MAX: usize = 1 << 14;

/// So is the rest of a share, once its successors take this many.
const SHARE_BYTES_MAX: usize = 1 << 19;

struct Successor {
    bytes: Range<u32>,
    hash: u32,
    arrival: Arrival,
    parent: StateId,
}

/// The findings for one share of a batch. Outcomes that the search already has are left out.
#[derive(Default)]
pub(super) struct Findings {
    /// The states whose moves are left to the coordinator, each with a key for its cache miss.
    pub left: Vec<(Work, u64)>,
    pub outcomes: Vec<Outcome>,
    pub tally: Tally,
    successors: [Vec<Successor>; SHARDS],
    bytes: Vec<u8>,
}

/// What the threads read.
pub(super) struct View<'a> {
    pub knowledge: &'a Knowledge,
    pub visited: &'a Visited,
    pub outcomes: &'a FxHashSet<Outcome>,
    pub rules: &'a Rules,
    pub script: &'a Script,
}

/// Holds what one state's moves reach, until all of them are made.
struct Collector<'a> {
    view: &'a View<'a>,
    parent: StateId,
    reached: &'a mut Vec<Successor>,
    bytes: &'a mut Vec<u8>,
    bytes_max: usize,
    outcomes: Vec<Outcome>,
}

impl Sink for Collector<'_> {
    fn reach(&mut self, state: &[u8], arrival: Arrival, _: &Path) -> Result<(), Interrupt> {
        let (start, end) = (self.bytes.len(), self.bytes.len() + state.len());
        if end > self.bytes_max {
            return Err(Interrupt::CacheMiss);
        }
        let (bytes, parent) = (start as u32..end as u32, self.parent);
        self.reached.push(Successor { bytes, hash: hash_of(state), arrival, parent });
        self.bytes.extend_from_slice(state);
        Ok(())
    }

    fn end(&mut self, outcome: &Outcome) {
        self.outcomes.extend((!self.view.outcomes.contains(outcome)).then(|| outcome.clone()));
    }
}

/// Runs `work` on up to `threads` threads, which all take from `items`.
fn share_out<T>(
    items: impl ExactSizeIterator<Item = T> + Send,
    threads: usize,
    work: impl Fn(&mut dyn Iterator<Item = T>) + Sync,
) {
    let (threads, items) = (threads.min(items.len()), Mutex::new(items));
    let work = || work(&mut std::iter::from_fn(|| items.lock().ok()?.next()));
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // If a thread cannot be started, the others do its share.
            drop(std::thread::Builder::new().spawn_scoped(scope, work));
        }
        work();
    });
}

impl View<'_> {
    /// Fills one of `findings` for each share of the batch.
    pub fn run(
        &self,
        batch: &[Work],
        workspace: &Workspace,
        threads: usize,
        findings: &mut [Findings],
    ) {
        share_out(batch.chunks(SHARE).zip(findings), threads, |shares| {
            // Each thread allocates its own workspace, to avoid false sharing.
            let mut workspace = workspace.clone();
            for (share, findings) in shares {
                let mut own = std::mem::take(findings);
                self.run_share(share, &mut workspace, &mut own);
                *findings = own;
            }
        });
    }

    fn run_share(&self, share: &[Work], workspace: &mut Workspace, findings: &mut Findings) {
        let Findings { left, outcomes, tally, successors, bytes } = findings;
        successors.iter_mut().for_each(Vec::clear);
        bytes.clear();
        let reached = &mut Vec::new();
        // Fetching the states in a separate loop lets the processor overlap the cache misses.
        let states: Vec<_> = share.iter().map(|work| self.visited.state(work.state)).collect();
        for (&work, from) in share.iter().zip(states) {
            let (parent, bytes_max) =
                (work.state, SHARE_BYTES_MAX.min(bytes.len() + SUCCESSOR_BYTES_MAX));
            let mut sink =
                Collector { view: self, parent, reached, bytes, bytes_max, outcomes: Vec::new() };
            workspace.tally = Tally::default();
            let cached = Cached::new(Source::Known(self.knowledge));
            let (rules, script) = (self.rules, self.script);
            let mut walker = Walker { workspace, cached, rules, script, sink: &mut sink };
            let mut movers = members(work.movers);
            if let Some(mover) = movers.find(|&it| walker.make_moves(from, it).is_err()) {
                let cursor = walker.cached.cursors.get(mover.index());
                let node = cursor.unwrap_or(&walker.cached.cursors[0]).node;
                left.push((work, u64::from(node.0) << Movers::BITS | mover.index() as u64));
                reached.clear();
            } else {
                outcomes.append(&mut sink.outcomes);
                *tally += workspace.tally;
                reached.drain(..).for_each(|next| successors[shard_of(next.hash)].push(next));
            }
        }
    }
}

/// Stores the states that a batch has reached with so many preemptions.
pub(super) fn store(
    findings: &[Findings],
    visited: &mut Visited,
    preemptions: u8,
    threads: usize,
) -> Result<(), Interrupt> {
    let is_full = AtomicBool::new(false);
    share_out(visited.shards.iter_mut().enumerate(), threads, |shards| {
        for (number, shard) in shards {
            let all = findings.iter().flat_map(|Findings { successors, bytes, .. }| {
                let state = |it: &Successor| &bytes[it.bytes.start as usize..it.bytes.end as usize];
                successors[number].iter().map(move |it| ((state(it), it.hash), it))
            });
            for group in Vec::from_iter(all).chunks(PREFETCH_STATES) {
                shard.prefetch(group.iter().map(|it| it.0));
                for &(state, next) in group {
                    if shard.reach(state, next.arrival, (next.parent, preemptions)).is_err() {
                        is_full.store(true, Relaxed);
                    }
                }
            }
        }
    });
    if is_full.into_inner() { Err(Interrupt::OutOfMemory) } else { Ok(()) }
}
