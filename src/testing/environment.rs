//! The `CRASHBED_*` variables.

use crashbed_harness::{Error, Fuzz};
use crashbed_reports::{RunResult, Shard, terminal_safe};
use std::env;
use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

pub(crate) struct Environment {
    pub seed: u64,
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    pub jobs: Option<usize>,
    pub shard: Shard,
    pub out: Option<PathBuf>,
    pub regressions: PathBuf,
}

impl Environment {
    /// A variable that is empty counts as unset, since CI services pass unset inputs that way.
    pub fn read() -> Result<Self, Error> {
        let folder = |name| env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let seed = match env::var("CRASHBED_SEED").as_deref() {
            Ok("random") => RandomState::new().hash_one(()),
            _ => parsed("CRASHBED_SEED")?.unwrap_or(0),
        };
        Ok(Self {
            seed,
            runs: parsed("CRASHBED_RUNS")?.map(NonZero::get),
            time: parsed::<humantime::Duration>("CRASHBED_TIME")?.map(Into::into),
            jobs: parsed("CRASHBED_JOBS")?.map(NonZero::get),
            shard: parsed("CRASHBED_SHARD")?.unwrap_or(Shard::WHOLE),
            out: folder("CRASHBED_OUT"),
            regressions: folder("CRASHBED_REGRESSIONS").unwrap_or("crashbed-regressions".into()),
        })
    }

    /// A campaign with these settings.
    pub fn configure(&self, fuzz: Fuzz) -> Fuzz {
        let fuzz = self.runs.into_iter().fold(fuzz.seed(self.seed).shard(self.shard), Fuzz::runs);
        let fuzz = self.time.into_iter().fold(fuzz, Fuzz::time);
        self.jobs.into_iter().fold(fuzz, Fuzz::jobs)
    }
}

pub(crate) fn parsed<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>, Error> {
    let value = env::var_os(name).unwrap_or_default();
    let value = value.to_string_lossy();
    let refuse = |why| Error::new(why).at(format!("{name}={}", terminal_safe(&value)));
    Some(value.trim()).filter(|text| !text.is_empty()).map(str::parse).transpose().map_err(refuse)
}

/// The command that runs the current test. The test harness names each thread after its test.
pub(super) fn this_test() -> String {
    let thread = std::thread::current();
    match thread.name().filter(|&name| name != "main").and_then(|name| shlex::try_quote(name).ok())
    {
        Some(name) => format!("cargo test {name}"),
        None => "cargo test".to_owned(),
    }
}

/// The command that makes the current test give this result again.
pub(super) fn reproduce(result: &RunResult) -> String {
    let Some(seed) = result.seed else { return this_test() };
    let shards = result.shard.map_or(1, Shard::count);
    let runs = result.runs.unwrap_or(result.executions.saturating_mul(shards.into()));
    format!("CRASHBED_SEED={seed} CRASHBED_RUNS={runs} {}", this_test())
}
