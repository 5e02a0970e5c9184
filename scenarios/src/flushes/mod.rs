//! Which flushes and fences an algorithm needs: each is left out in turn, and the rest is fuzzed.

mod audit;
mod census;

pub use audit::{FlushAudit, FlushSite, Need};

use crate::{Entry, Error, Finding, Fuzz, Progress, Replay};
use crashbed_reports::Verdict;
use crashbed_sim::machine::MachineKind;
use crashbed_sim::memory::FlushPolicy;
use crashbed_sim::schedule::CrashKinds;
use std::num::NonZero;
use std::time::{Duration, Instant};

/// Under a time limit every site first gets this many runs, which settles most. The rest of the
/// time goes evenly to the others.
const FIRST_ROUND_RUNS: u64 = 2_000;

/// The algorithm as written gets one part in so many of a time limit.
const AS_WRITTEN_SHARE: u32 = 8;

/// A search for the flushes and fences that an entry can do without.
///
/// Without a time limit, its result depends only on the entry, the seed and the number of runs.
#[derive(Clone, Debug)]
pub struct Flushes {
    entry: Entry,
    seed: u64,
    runs: Option<u64>,
    time: Option<Duration>,
    jobs: usize,
    progress: Progress,
}

impl Flushes {
    /// A search with seed 0 and the entry's number of runs for each site, on all cores.
    ///
    /// Flushes do nothing on `ppm`, so an entry that would run there runs on `x86`, or on
    /// `shared-cache` if that is the only other machine that it lists.
    pub fn new(entry: Entry) -> Self {
        let lists = |machine| entry.listed_machines().contains(&machine);
        let machine = match entry.settings.machine {
            MachineKind::Ppm if lists(MachineKind::SharedCache) && !lists(MachineKind::X86) => {
                MachineKind::SharedCache
            }
            MachineKind::Ppm => MachineKind::X86,
            machine => machine,
        };
        Self {
            entry: entry.machine(machine),
            seed: 0,
            runs: None,
            time: None,
            jobs: std::thread::available_parallelism().map_or(1, NonZero::get),
            progress: Progress::default(),
        }
    }

    /// Sets the seed.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets the most runs for each site.
    #[must_use]
    pub fn runs(self, runs: u64) -> Self {
        Self { runs: Some(runs), ..self }
    }

    /// Shares this much time among all sites. Without [`runs`](Self::runs), those that are not shown
    /// needed use it up.
    #[must_use]
    pub fn time(self, time: Duration) -> Self {
        Self { time: Some(time), ..self }
    }

    /// Sets the number of threads.
    #[must_use]
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs, ..self }
    }

    /// Counts runs there, and stops when it says so.
    #[must_use]
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// Fuzzes the algorithm as written, and then without each site that those runs reached.
    pub fn run(&self) -> Result<FlushAudit, Error> {
        self.check_settings().map_err(|error| error.at(self.entry.target()))?;
        let started = Instant::now();
        let share = self.time.map(|time| time / AS_WRITTEN_SHARE);
        let mut as_written = self.fuzz(self.entry.clone(), self.runs, share)?;
        let mut sites = Vec::new();
        if as_written.passed() {
            sites = self.find_sites(as_written.result.executions)?;
            if self.progress.is_stopped() {
                // The list of sites may be incomplete.
                as_written.result.verdict = Verdict::Inconclusive;
                as_written.result.note = Some("interrupted".into());
            } else if let Some(failure) = self.try_sites(&mut sites, started)? {
                (as_written, sites) = (failure, Vec::new());
            }
        }
        Ok(FlushAudit { as_written, sites, seconds: started.elapsed().as_secs_f64() })
    }

    /// Refuses settings under which no flush could be shown needed.
    fn check_settings(&self) -> Result<(), Error> {
        let settings = &self.entry.settings;
        if settings.flush != FlushPolicy::Hand {
            let policy = settings.flush;
            return Err(Error::new(format!(
                "the flush policy `{policy}` drops the flushes in the source; those need `hand`"
            )));
        }
        if settings.crashes == 0 || settings.crash_kinds == CrashKinds::Process {
            return Err(Error::new("only a system crash can show that a flush is needed"));
        }
        Ok(())
    }

    fn find_sites(&self, runs: u64) -> Result<Vec<FlushSite>, Error> {
        let places = census::take(&self.entry, self.seed, runs, self.jobs, &self.progress)?;
        let sites = places.into_iter().map(|(place, visits)| FlushSite {
            source: place.source(),
            instruction: place.instruction,
            executed: visits.executed,
            idle: visits.idle,
            search: None,
        });
        Ok(sites.collect())
    }

    /// Searches without each site. It stops at a failure of the algorithm as written, and gives that.
    fn try_sites(
        &self,
        sites: &mut [FlushSite],
        started: Instant,
    ) -> Result<Option<Finding>, Error> {
        let has_two_rounds =
            self.time.is_some() && self.runs.is_none_or(|runs| runs > FIRST_ROUND_RUNS);
        for runs in has_two_rounds.then_some(Some(FIRST_ROUND_RUNS)).into_iter().chain([self.runs])
        {
            let mut open: Vec<_> =
                sites.iter_mut().filter(|site| site.need() != Need::Needed).collect();
            for (left, site) in (1..=open.len() as u32).rev().zip(&mut open) {
                let share = self.time.map(|time| time.saturating_sub(started.elapsed()) / left);
                if self.progress.is_stopped() || share == Some(Duration::ZERO) {
                    return Ok(None);
                }
                let without = self.entry.clone().omit(site.instruction, &site.source);
                let search = self.fuzz(without, runs, share)?;
                if let Some(failure) = self.fails_as_written_too(&search)? {
                    return Ok(Some(failure));
                }
                let longer = |old: &Finding| search.result.executions >= old.result.executions;
                if site.search.as_ref().is_none_or(longer) {
                    site.search = Some(search);
                }
            }
        }
        Ok(None)
    }

    /// Replays a counterexample with its site put back. Leaving a site out changes the schedules, so
    /// the search may have met a fault that has nothing to do with it.
    fn fails_as_written_too(&self, search: &Finding) -> Result<Option<Finding>, Error> {
        let Some(mut scenario) = search.counterexample.clone() else { return Ok(None) };
        scenario.fields.omit.pop();
        let mut replayed = Replay::on(scenario.clone(), self.entry.clone()).run()?;
        replayed.result.target = self.entry.target().to_owned();
        replayed.counterexample = Some(scenario);
        Ok(Some(replayed).filter(|replayed| !replayed.passed()))
    }

    fn fuzz(
        &self,
        entry: Entry,
        runs: Option<u64>,
        time: Option<Duration>,
    ) -> Result<Finding, Error> {
        let fuzz = Fuzz::new(entry).seed(self.seed).jobs(self.jobs).progress(self.progress.clone());
        let fuzz = runs.into_iter().fold(fuzz, Fuzz::runs);
        time.into_iter().fold(fuzz, Fuzz::time).run()
    }
}
