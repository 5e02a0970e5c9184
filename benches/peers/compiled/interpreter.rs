//! The CPU time of several kernels in crashbed, beside the processor's and qemu-user's.
//!
//! `CRASHBED_PEER` may name another build of `crashbed`, such as an earlier release.

use super::{CRASHBED, Workshop};
use crate::measure::median;
use std::process::Command;

const KERNELS: [&str; 8] =
    ["hash", "sort", "sieve", "checksum", "matrix", "calls", "bytecode", "tree"];
const QEMU: &str = "qemu-x86_64";
const REPEATS: usize = 5;

/// Each measurement runs a kernel for at least so long.
const SECONDS_MIN: f64 = 0.2;

/// A program, and its arguments up to the number of rounds.
struct Runner {
    program: String,
    arguments: String,
    rounds: u64,
}

impl Runner {
    fn native(program: &str, arguments: &str) -> Self {
        Self { program: program.into(), arguments: arguments.into(), rounds: 2 }
    }

    fn crashbed(workshop: &Workshop, program: &str, kernel: &str, target: &str) -> Self {
        let flags = format!("-DKERNEL={kernel} -o {target}");
        assert!(workshop.compile(&[program, "cc"], "kernels.c", &flags), "{program} cc fails");
        let flags = "--machine x86 --processes 1 --ops 1 --crashes 0 --jobs 1 --steps 1000000000";
        Self::native(program, &format!("fuzz ./{target} {flags} --runs "))
    }

    /// The CPU time of one round, without that of starting.
    fn seconds(&mut self, workshop: &Workshop) -> f64 {
        let seconds = |rounds: u64| {
            workshop.cost(&self.program, &format!("{}{rounds}", self.arguments), 0).cpu_seconds
        };
        let start = seconds(1);
        loop {
            let more = seconds(1 + self.rounds) - start;
            if more >= SECONDS_MIN.max(start / 2.0) {
                return more / self.rounds as f64;
            }
            self.rounds *= 3;
        }
    }
}

pub fn run() {
    let Some(workshop) = Workshop::new() else { return };
    let has_qemu = Command::new(QEMU).arg("--version").output().is_ok();
    let peer = std::env::var("CRASHBED_PEER").ok();
    println!("CPU time at -O2, as a multiple of native: the median of {REPEATS} rounds.\n");
    println!("| kernel | native | crashbed | qemu-user | peer | peer / crashbed |");
    println!("|---|---|---|---|---|---|");
    for kernel in KERNELS {
        let flags = format!("-DKERNEL={kernel} -DNATIVE -o native");
        assert!(workshop.compile(&["gcc"], "kernels.c", &flags));
        let mut runners = [
            Some(Runner::native("./native", "")),
            Some(Runner::crashbed(&workshop, CRASHBED, kernel, "own.so")),
            has_qemu.then(|| Runner::native(QEMU, "./native ")),
            peer.as_ref().map(|peer| Runner::crashbed(&workshop, peer, kernel, "peer.so")),
        ];
        let rounds = [(); REPEATS]
            .map(|()| runners.each_mut().map(|it| it.as_mut().map(|it| it.seconds(&workshop))));
        let ratio = |this: usize, that: usize| {
            let ratios: Option<Vec<_>> =
                rounds.iter().map(|round| Some(round[this]? / round[that]?)).collect();
            ratios.map_or("-".into(), |ratios| format!("{:.1}", median(ratios)))
        };
        let native = 1e6 * median(rounds.iter().filter_map(|round| round[0]));
        let ratios = [ratio(1, 0), ratio(2, 0), ratio(3, 0), ratio(3, 1)].join(" | ");
        println!("| {kernel} | {native:.0} µs | {ratios} |");
    }
}
