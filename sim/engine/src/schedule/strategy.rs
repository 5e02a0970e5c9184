//! What a campaign can ask of the fuzzer's chooser.

use std::fmt;

/// How the next process is picked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Strategy {
    /// The others in turn, from run to run.
    #[default]
    Mix,
    /// Any runnable process at every step.
    Uniform,
    /// One process at a time, for bursts of mixed length.
    Bursts,
    /// Random priorities with a few changes: PCT (Burckhardt and others, ASPLOS 2010).
    Pct,
    /// Bursts, with processes held up for long before accesses that race.
    Stalls,
}

impl Strategy {
    /// Every strategy.
    pub const ALL: &'static [Self] =
        &[Self::Mix, Self::Uniform, Self::Bursts, Self::Pct, Self::Stalls];

    /// The strategy of one run. The first four runs try each, and the turns are prime in number so
    /// that every shard gets them all.
    pub(super) fn of_run(self, run: u64) -> Self {
        use Strategy::{Bursts, Pct, Stalls, Uniform};
        const TURNS: [Strategy; 13] = [
            Uniform, Stalls, Bursts, Pct, Stalls, Bursts, Stalls, Uniform, Stalls, Stalls, Bursts,
            Stalls, Stalls,
        ];
        if self == Self::Mix { TURNS[(run % TURNS.len() as u64) as usize] } else { self }
    }

    /// The name that `--strategy` uses.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Mix => "mix",
            Self::Uniform => "uniform",
            Self::Bursts => "bursts",
            Self::Pct => "pct",
            Self::Stalls => "stalls",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Which crashes to inject.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CrashKinds {
    /// Of one process, and of the system.
    #[default]
    Any,
    /// Of one process at a time.
    Process,
    /// Of the system.
    System,
}

impl CrashKinds {
    /// Every choice.
    pub const ALL: &'static [Self] = &[Self::Any, Self::Process, Self::System];

    /// The name that `--crash-kinds` uses.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Any => "any",
            Self::Process => "process",
            Self::System => "system",
        }
    }
}

impl fmt::Display for CrashKinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
