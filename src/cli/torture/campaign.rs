//! Rounds of kills on one target after another, each round judged as it ends.

use super::history::{self, History};
use super::round::{Round, Tally};
use super::scripted::Scripted;
use super::victim::Victim;
use super::worker::Mishap;
use super::{Args, Context, THREADS_MAX};
use crate::cli::real::clock::{Clock, grace};
use crate::cli::real::scratch::{self, Scratch};
use crate::cli::real::target::Target;
use crashbed_checker::models::Queue;
use crashbed_checker::{Checker, Event, Limits, Property, Verdict as Judgement};
use crashbed_harness::{Error, Progress, Record};
use crashbed_reports::{
    Command, Plan, RunResult, Verdict, grouped, terminal_safe, write_atomically,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::path::Path;
use std::time::{Duration, Instant};

const KILLS_DEFAULT: u64 = 1000;

/// A round also ends when its journal is full. Short rounds keep failing histories short.
const KILLS_PER_ROUND: u64 = 50;

const JUDGING_TIME: Duration = Duration::from_secs(60);
const JUDGING_BYTES: usize = 2 << 30;

pub(super) fn run(args: &Args, context: &Context) -> Result<Verdict, Error> {
    let targets = Target::select(&context.catalog, &args.targets)?;
    let instruction = scratch::instruction(args.medium.instruction.as_deref())?;
    let victim = |target: Target| {
        let processes =
            args.threads.unwrap_or(target.entry.settings().processes.clamp(1, THREADS_MAX));
        let victim = Victim::new(target, processes, instruction, args.crash_kinds);
        victim.check().map(|()| victim)
    };
    let victims = targets.into_iter().map(victim).collect::<Result<Vec<_>, _>>()?;
    // Signals are caught before there is anything to leave behind.
    let signals = context.progress();
    let scratch = Scratch::new(args.medium.pool.as_deref())?;
    let mut plan = Plan::new("torture");
    victims.iter().for_each(|it| plan.add(&Campaign::new(args, it).result(&context.program)));
    context.announce(&plan, args.out.as_deref());
    let mut verdict = Verdict::Pass;
    for (nth, victim) in victims.iter().enumerate() {
        if signals.is_stopped() {
            return Ok(verdict.and(Verdict::Inconclusive));
        }
        let mut campaign = Campaign::new(args, victim);
        let (name, kills) = (&victim.target.name, campaign.kills);
        let failure = context.with_progress(name, kills, |it| campaign.run(&scratch, it))?;
        verdict = verdict.and(campaign.deliver(failure, context, &plan, nth));
    }
    Ok(verdict)
}

/// Why a campaign did not pass, with the history of its last round.
struct Failure {
    mishap: Mishap,
    /// As JSON lines.
    history: String,
}

impl From<Mishap> for Failure {
    fn from(mishap: Mishap) -> Self {
        Self { mishap, history: String::new() }
    }
}

/// A fault outweighs a doubt.
fn worst(mishaps: impl IntoIterator<Item = Result<(), Mishap>>) -> Option<Mishap> {
    mishaps.into_iter().filter_map(Result::err).min_by_key(|it| matches!(it, Mishap::Doubt(_)))
}

fn limits(clock: &Clock) -> Limits<'static> {
    let deadline = clock.deadline.into_iter().fold(Instant::now() + JUDGING_TIME, Instant::min);
    Limits::default().until(deadline).memory(JUDGING_BYTES)
}

struct Campaign<'a> {
    args: &'a Args,
    victim: &'a Victim,
    property: Property,
    kills: Option<u64>,
    start: Instant,
    tally: Tally,
    rounds: u64,
    operations: u64,
}

impl<'a> Campaign<'a> {
    fn new(args: &'a Args, victim: &'a Victim) -> Self {
        let kills = args.kills.or(args.time.is_none().then_some(KILLS_DEFAULT));
        let property = victim.target.entry.settings().property;
        let (start, tally) = (Instant::now(), Tally::default());
        Self { args, victim, property, kills, start, tally, rounds: 0, operations: 0 }
    }

    fn run(&mut self, scratch: &Scratch, progress: Progress) -> Result<Option<Failure>, Error> {
        let mut random = ChaCha8Rng::seed_from_u64(self.args.seed);
        let clock = Clock::new(self.args.time, progress);
        while self.goes_on(&clock) {
            let failure = if self.victim.is_scripted {
                let round = Scripted::new(self.victim, scratch, random.random())?;
                self.play_scripted(round, &mut random, &clock)
            } else {
                match Round::new(self.victim, scratch, &mut random)? {
                    Ok(round) => self.play(round, &clock),
                    Err(mishap) => Some(mishap.into()),
                }
            };
            if failure.is_some() {
                return Ok(failure);
            }
        }
        let doubt = if clock.progress.is_stopped() && !self.has_all_kills() {
            Some("interrupted")
        } else {
            (self.tally.kills == 0).then_some("there was no time for a kill")
        };
        Ok(doubt.map(|why| Mishap::Doubt(why.into()).into()))
    }

    fn play(&mut self, mut round: Round, clock: &Clock) -> Option<Failure> {
        let (kills_before, mut killing) = (self.tally.kills, Ok(()));
        while killing.is_ok()
            && self.tally.kills < kills_before + KILLS_PER_ROUND
            && !round.journal.is_full()
            && self.goes_on(clock)
        {
            let clock = self.killing(clock);
            killing = round.kill_once(&mut self.tally, &clock);
        }
        // What was done before a signal is still worth a moment's judging.
        let finishing = match clock.progress.is_stopped() {
            true => Clock::new(Some(grace(Duration::ZERO)), Progress::default()),
            false => clock.extended(self.grace()),
        };
        let draining = round.drain(&finishing);
        let (mut history, fault) = history::events(round.journal.read(), self.property);
        drop(round);
        self.rounds += 1;
        self.operations +=
            history.iter().filter(|it| matches!(it, Event::Invoke { .. })).count() as u64;
        clock.progress.advance(self.tally.kills - kills_before);
        let recording = fault.map_or(Ok(()), |why| Err(Mishap::Fault(why.into())));
        let mishaps = [self.judge(&mut history, &finishing), recording, killing, draining];
        Some(Failure { mishap: worst(mishaps)?, history: history::json_lines(&history) })
    }

    fn play_scripted(
        &mut self,
        mut round: Scripted,
        random: &mut ChaCha8Rng,
        clock: &Clock,
    ) -> Option<Failure> {
        let (kills_before, finishing) = (self.tally.kills, clock.extended(self.grace()));
        let played = round.play(random, &mut self.tally, &finishing);
        let (history, judged) = round.judge(&limits(&finishing));
        self.rounds += 1;
        self.operations +=
            history.iter().filter(|it| matches!(it, Record::Invoke { .. })).count() as u64;
        clock.progress.advance(self.tally.kills - kills_before);
        let line = |it| serde_json::to_string(it).expect("a record is plain data") + "\n";
        Some(Failure {
            mishap: worst([judged, played])?,
            history: history.iter().map(line).collect(),
        })
    }

    fn grace(&self) -> Duration {
        grace(self.args.time.unwrap_or_default())
    }

    /// A pass must rest on a kill, so the first may come late, however short the time.
    fn killing(&self, clock: &Clock) -> Clock {
        clock.extended(if self.tally.kills == 0 { self.grace() / 2 } else { Duration::ZERO })
    }

    fn has_all_kills(&self) -> bool {
        self.kills.is_some_and(|kills| self.tally.kills >= kills)
    }

    fn goes_on(&self, clock: &Clock) -> bool {
        !self.has_all_kills() && !self.killing(clock).is_over()
    }

    /// Judges a history, and cuts a failing one short after the event at fault.
    fn judge(&self, history: &mut History, clock: &Clock) -> Result<(), Mishap> {
        let mut checker = Checker::new(Queue, self.property);
        let limits = limits(clock);
        match checker.judge_within(history, limits) {
            Ok(Judgement::Pass) => Ok(()),
            Ok(Judgement::Inadmissible(why)) => Err(Mishap::Fault(why.to_string())),
            Err(spent) => Err(Mishap::Doubt(format!("the checker gave up: {spent}"))),
            Ok(Judgement::Violation) => {
                let Ok(Some(reason)) = checker.explain_within(history, limits) else {
                    return Err(Mishap::Fault(format!("the history is not {}", self.property)));
                };
                // The fault may need a later recovery to show.
                if checker.judge_within(&history[..=reason.event], limits)
                    == Ok(Judgement::Violation)
                {
                    history.truncate(reason.event + 1);
                }
                Err(Mishap::Fault(reason.sentence))
            }
        }
    }

    /// Saves and prints the result.
    fn deliver(
        &self,
        failure: Option<Failure>,
        context: &Context,
        plan: &Plan,
        nth: usize,
    ) -> Verdict {
        let mut result = self.result(&context.program);
        match failure {
            None => {}
            Some(Failure { mishap: Mishap::Doubt(why), .. }) => {
                (result.verdict, result.note) = (Verdict::Inconclusive, Some(why));
            }
            Some(Failure { mishap: Mishap::Fault(why), history }) => {
                (result.verdict, result.note) = (Verdict::Violation, Some(why));
                let saved = (!history.is_empty()).then(|| self.save(&history));
                result.counterexample =
                    saved.and_then(|it| it.map_err(|it| context.complain(&it)).ok());
            }
        }
        if let Some(Err(error)) = self.args.out.as_ref().map(|out| plan.save(nth, &result, out)) {
            context.complain(&error.into());
        }
        context.print(if context.json {
            plan.stamp(nth, &result.json_line())
        } else {
            result.summary()
        });
        if let Some(path) = result.counterexample.as_deref().filter(|_| !context.json) {
            let path = shlex::try_quote(path).unwrap_or_default();
            let (program, property) = (&context.program, self.property);
            let command = match self.victim.is_scripted {
                true => path.into_owned(),
                false => format!("{program} check --model queue --property {property} -- {path}"),
            };
            context.print(format!("  the history: {}", terminal_safe(&command)));
        }
        result.verdict
    }

    /// The result as it is if nothing failed.
    fn result(&self, program: &str) -> RunResult {
        let Victim { target, instruction, processes, .. } = self.victim;
        let Tally { kills, together, in_recovery, .. } = self.tally;
        let mut result = RunResult::default();
        (result.command, result.target) = (Command::Torture, target.name.clone());
        (result.verdict, result.faulty) = (Verdict::Pass, target.entry.is_faulty());
        (result.executions, result.crashes) = (self.rounds, kills);
        result.kills = self.kills;
        result.seconds = self.start.elapsed().as_secs_f64();
        result.machine = "real memory".into();
        result.property = self.property.name().into();
        result.flush = target.policy().name().into();
        result.options = vec![format!("--instruction {instruction}")];
        (result.bounds.processes, result.seed) = (*processes, Some(self.args.seed));
        let [operations, together, in_recovery] =
            [self.operations, together, in_recovery].map(grouped);
        result.note = Some(format!(
            "{operations} operations; {together} kills were of all processes, and {in_recovery} in recovery; kills test no flush"
        ));
        let target = shlex::try_quote(&target.name).unwrap_or_default();
        result.reproduce = format!(
            "{program} torture {target} --threads {processes} --kills {} --seed {} --instruction {instruction}",
            self.kills.unwrap_or(kills).max(1),
            self.args.seed
        );
        if let Some(kinds) = self.args.crash_kinds {
            result.options.push(format!("--crash-kinds {}", kinds.name()));
            result.reproduce += &format!(" --crash-kinds {}", kinds.name());
        }
        result
    }

    /// Real timing never repeats, so a history is kept under a name that no earlier one has.
    fn save(&self, history: &str) -> Result<String, Error> {
        let folder = self.args.out.as_deref().unwrap_or(Path::new("crashbed-out"));
        let name = self.victim.target.name.replace(|it: char| !it.is_alphanumeric(), "-");
        let mut paths =
            (1u64..).map(|count| folder.join(format!("{name}-torture-{count}.history")));
        let path = paths.find(|path| !path.exists()).expect("the names never end");
        write_atomically(&path, history)?;
        Ok(path.to_string_lossy().into_owned())
    }
}
