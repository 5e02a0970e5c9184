//! What ten times the stores, the heap or the prefill costs in CPU time and in memory.

use super::{CRASHBED, Cost, Workshop};
use crate::measure::median;

const REPEATS: usize = 3;

/// What grows, and its smaller size: in stores, in words and in keys.
const KINDS: [(&str, u32); 3] = [("STORES", 10_000), ("HEAP", 200_000), ("PREFILL", 1_000)];

/// A name, a command, and whether its target has a fault.
const WORKS: [(&str, &str, bool); 3] = [
    ("fuzz", "fuzz ./t.so --runs 50", false),
    ("explore", "explore ./t.so --ops 1 --workloads 1", false),
    ("shrinking", "fuzz ./t.so --runs 100000", true),
];

pub fn run() {
    let Some(workshop) = Workshop::new() else { return };
    println!("The smaller size and ten times that: the median of {REPEATS} rounds.\n");
    println!("| what grows | work | CPU seconds | ratio | peak MiB | ratio |");
    println!("|---|---|---|---|---|---|");
    for (kind, size) in KINDS {
        for (work, command, has_fault) in WORKS {
            let code = i32::from(has_fault);
            let [small, large] = [size, 10 * size].map(|size| {
                let flags = format!("-D{kind} -DSIZE={size} -DFAULT={code} -o t.so");
                assert!(workshop.compile(&[CRASHBED, "cc"], "sizes.c", &flags));
                let command = format!("{command} --processes 1 --jobs 1");
                [(); REPEATS].map(|()| workshop.cost(CRASHBED, &command, code))
            });
            let compare = |figure: fn(&Cost) -> f64, digits: usize| {
                let [small, large] = [small, large].map(|it| median(it.iter().map(figure)));
                format!("{small:.digits$}, {large:.digits$} | {:.1}", large / small)
            };
            let time = compare(|cost| cost.cpu_seconds, 2);
            let memory = compare(|cost| cost.peak_kib / 1024.0, 0);
            println!("| {} | {work} | {time} | {memory} |", kind.to_lowercase());
        }
    }
}
