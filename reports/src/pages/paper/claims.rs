//! What the paper claims, and what would show it.

use super::delays::Measure::{
    self, Boundaries, Computation, Contention, MeanSteps, Recovery, WorstSteps,
};
use super::lineup::Curve;
use super::searches::Search;
use super::speeds::Ratio;
use crate::Command;

/// One thing that the results must show.
#[derive(Clone, Copy, Debug)]
pub(super) enum Check {
    Passes(Search),
    Fails(Search),
    Bounded(&'static str, Measure),
    Faster(Ratio),
}

pub(super) struct Claim {
    /// `theorem`, `figure` or `listing`.
    pub kind: &'static str,
    pub text: String,
    pub checks: Vec<Check>,
}

pub(super) fn all() -> Vec<Claim> {
    theorems().into_iter().chain(figures()).chain(LISTINGS.map(listing)).collect()
}

fn claim(kind: &'static str, text: &str, checks: &[Vec<Check>]) -> Claim {
    Claim { kind, text: text.to_owned(), checks: checks.concat() }
}

fn detectable(target: &'static str) -> Search {
    Search::fuzz(target).property("detectable")
}

/// The algorithm is detectable, and these measures of it are bounded.
fn simulation(target: &'static str, measures: &[Measure]) -> Vec<Check> {
    let bounded = measures.iter().map(|&measure| Check::Bounded(target, measure));
    [Check::Passes(detectable(target))].into_iter().chain(bounded).collect()
}

fn theorems() -> [Claim; 9] {
    let theorem = |text, checks: &[Vec<Check>]| claim("theorem", text, checks);
    let strict = Search::fuzz("rcas").property("strict");
    let explored = Search { command: Command::Explore, ..strict };
    let cached =
        Search { flush: "izraelevitz", ..detectable("msq-general").machine("shared-cache") };
    [
        theorem(
            "A program of reads, writes and CASes can be simulated with constant computation and \
             recovery delay",
            &[simulation("writable-cas-bounded", &[Computation, Recovery])],
        ),
        theorem(
            "Recoverable CAS is strictly linearizable",
            &[[strict, explored].map(Check::Passes).into()],
        ),
        theorem(
            "Recoverable CAS has constant contention and recovery delay",
            &[simulation("rcas", &[Contention, Recovery])],
        ),
        theorem(
            "Single-instruction capsules give constant computation, contention and recovery delay",
            &[simulation("msq-single-per-object", &[Computation, Contention, Recovery])],
        ),
        theorem(
            "CAS-Read capsules are correct, and give constant contention delay",
            &[simulation("msq-general-per-object", &[Contention, Recovery])],
        ),
        theorem(
            "A normalized structure needs one boundary an iteration, with constant contention delay",
            &[simulation("msq-normalized-per-object", &[Boundaries, Contention, Recovery])],
        ),
        theorem(
            "Writable CAS takes constant time, amortized or at worst",
            &[
                simulation("writable-cas-bounded", &[MeanSteps]),
                simulation("writable-cas-per-object", &[WorstSteps, Contention, Recovery]),
            ],
        ),
        theorem(
            "The transformed structures are detectable",
            &["msq-general", "msq-normalized"].map(|target| simulation(target, &[])),
        ),
        theorem(
            "Izraelevitz's transformation carries this to a shared cache",
            &[vec![Check::Passes(cached)]],
        ),
    ]
}

fn figures() -> [Claim; 4] {
    let within = |figure, curves, threads, above, at_most| {
        vec![Check::Faster(Ratio { figure, curves, threads, above, at_most })]
    };
    let ahead = |figure, curves| within(figure, curves, &[1, 2], 1.0, f64::INFINITY);
    let persistent = Curve::all().filter(|curve| curve.figure == 2);
    let sound = |target| match target {
        "msq" => Search::fuzz(target).machine("ppm"),
        "msq-izraelevitz" => Search::fuzz(target).machine("x86"),
        _ => detectable(target).machine("x86"),
    };
    [
        claim(
            "figure",
            "Figure 1: under Izraelevitz's construction, Normalized is ahead of General (the paper \
             has 1.5 times), and the undetectable queue is at most 2 times Normalized (1.3)",
            &[
                ahead(1, ["Normalized", "General"]),
                within(1, ["Izraelevitz", "Normalized"], &[1, 2], 0.0, 2.0),
            ],
        ),
        claim(
            "figure",
            "Figure 2: tuning speeds up Normalized (up to 1.57 times) and General (1.28), \
             Normalized is ahead of RomulusLR, and on one thread Normalized-Opt of LogQueue (1.42)",
            &[
                ahead(2, ["Normalized-Opt", "Normalized"]),
                ahead(2, ["General-Opt", "General"]),
                ahead(2, ["Normalized", "RomulusLR"]),
                within(2, ["Normalized-Opt", "LogQueue"], &[1], 1.0, f64::INFINITY),
            ],
        ),
        claim(
            "figure",
            "Figure 3: persistence has a cost that no queue avoids, and generality adds little: MSQ \
             is ahead of all, and LogQueue is at most 2 times Normalized-Opt",
            &[
                persistent.flat_map(|curve| ahead(3, ["MSQ", curve.name])).collect(),
                within(3, ["LogQueue", "Normalized-Opt"], &[1, 2], 0.0, 2.0),
            ],
        ),
        claim(
            "figure",
            "Each queue of the figures is correct in the form that is timed",
            &[Curve::targets().map(sound).map(Check::Passes).collect()],
        ),
    ]
}

/// A faulty variant, its mended form, and its fault.
type Listing = (&'static str, &'static str, &'static str);

const LISTINGS: [Listing; 12] = [
    ("executor/as-printed", "executor", "the executor forgets a success"),
    ("writable-cas/as-printed", "writable-cas", "a slot is freed under a reader"),
    ("msq-normalized/crashed-twice", "msq-normalized", "crashed() is asked twice"),
    ("msq-normalized/seq-by-value", "msq-normalized", "the executor's numbers repeat"),
    ("writable-cas/helper-number", "writable-cas", "a helper answers with its own number"),
    ("writable-cas/wrong-mark", "writable-cas", "the scan clears the wrong mark"),
    ("rcas/initial-owner", "rcas", "the first tag names a process"),
    ("rcas/older-sequence", "rcas", "an older success passes for the last"),
    ("rcas/same-value", "rcas-repeats", "a CAS from a value to itself fails another"),
    ("stack-normalized/aba", "stack-normalized", "a failed CAS wins when it is repeated"),
    ("stack-general/aba", "stack-general", "a repeated CAS publishes a later write"),
    ("writable-cas/untransformed", "writable-cas", "a crash leaves a slot both in use and free"),
];

fn listing((faulty, mended, fault): Listing) -> Claim {
    let checks = vec![Check::Fails(Search::fuzz(faulty)), Check::Passes(Search::fuzz(mended))];
    Claim { kind: "listing", text: format!("In {faulty}, {fault}; {mended} mends it"), checks }
}
