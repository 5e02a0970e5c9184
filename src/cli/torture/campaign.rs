//! Rounds of kills on one target after another, each round judged as it ends.

use super::child::Orders;
use super::history::{self, History};
use super::round::{Mishap, Round, Tally};
use super::{Args, Context};
use crate::cli::real::scratch::{self, Scratch};
use crate::cli::real::shipped::Target;
use crate::pmem::FlushInstruction;
use crashbed_checker::models::Queue;
use crashbed_checker::{Checker, Event, Limits, Verdict as Judgement};
use crashbed_harness::{Error, Progress};
use crashbed_reports::{Command, RunResult, Verdict, grouped, terminal_safe, write_atomically};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use std::path::Path;
use std::time::{Duration, Instant};

const KILLS_DEFAULT: u64 = 1000;

/// A round also ends when its journal is full. Short rounds keep failing histories short.
const KILLS_PER_ROUND: u64 = 50;

const JUDGING_TIME: Duration = Duration::from_secs(60);
const JUDGING_BYTES: usize = 2 << 30;

pub(super) fn run(args: &Args, context: &Context) -> Result<Verdict, Error> {
    let targets = Target::select(&args.targets)?;
    let instruction = scratch::instruction(args.medium.instruction.as_deref())?;
    let scratch = Scratch::new(args.medium.pool.as_deref())?;
    let kills = args.kills.or(args.time.is_none().then_some(KILLS_DEFAULT));
    let mut verdict = Verdict::Pass;
    for target in targets {
        if context.is_interrupted() {
            return Ok(verdict.and(Verdict::Inconclusive));
        }
        let mut campaign = Campaign::new(args, target, instruction, kills);
        let failure = context
            .with_progress(target.name, kills, |progress| campaign.run(&scratch, &progress))?;
        verdict = verdict.and(campaign.deliver(failure, context));
    }
    Ok(verdict)
}

/// Why a campaign did not pass, with the history of its last round.
struct Failure {
    mishap: Mishap,
    history: History,
}

struct Campaign<'a> {
    args: &'a Args,
    target: Target,
    orders: Orders,
    kills: Option<u64>,
    start: Instant,
    tally: Tally,
    rounds: u64,
    operations: u64,
}

impl<'a> Campaign<'a> {
    fn new(
        args: &'a Args,
        target: Target,
        instruction: FlushInstruction,
        kills: Option<u64>,
    ) -> Self {
        let orders = Orders {
            target: target.name.to_owned(),
            instruction: instruction.name().to_owned(),
            processes: args.threads,
            process: 0,
            seed: 0,
            halt_at: None,
            drains: false,
        };
        let (start, tally) = (Instant::now(), Tally::default());
        Self { args, target, orders, kills, start, tally, rounds: 0, operations: 0 }
    }

    fn run(&mut self, scratch: &Scratch, progress: &Progress) -> Result<Option<Failure>, Error> {
        let mut random = ChaCha8Rng::seed_from_u64(self.args.seed);
        while !self.is_done() && !progress.is_stopped() {
            let mut round = Round::new(self.target, self.orders.clone(), scratch, &mut random)?;
            let (kills_before, mut killing) = (self.tally.kills, Ok(()));
            while killing.is_ok()
                && self.tally.kills < kills_before + KILLS_PER_ROUND
                && !(round.journal.is_full() || self.is_done() || progress.is_stopped())
            {
                killing = round.kill_once(&mut self.tally);
            }
            let draining = round.drain();
            let (mut history, rose) = history::events(round.journal.read());
            drop(round);
            self.rounds += 1;
            self.operations +=
                history.iter().filter(|it| matches!(it, Event::Invoke { .. })).count() as u64;
            progress.advance(self.tally.kills - kills_before);
            let numbering =
                rose.then_some(()).ok_or(Mishap::Fault("a sequence number was reused".into()));
            let mishaps = [self.judge(&mut history), numbering, killing, draining];
            // A fault outweighs a doubt.
            let worst = mishaps
                .into_iter()
                .filter_map(Result::err)
                .min_by_key(|it| matches!(it, Mishap::Doubt(_)));
            if let Some(mishap) = worst {
                return Ok(Some(Failure { mishap, history }));
            }
        }
        let interrupted =
            || Failure { mishap: Mishap::Doubt("interrupted".into()), history: Vec::new() };
        Ok((!self.is_done()).then(interrupted))
    }

    /// A pass must rest on at least one kill, however short the time.
    fn is_done(&self) -> bool {
        self.kills.is_some_and(|kills| self.tally.kills >= kills)
            || self.tally.kills > 0
                && self.args.time.is_some_and(|time| self.start.elapsed() >= time)
    }

    /// Judges a history, and cuts a failing one short after the event at fault.
    fn judge(&self, history: &mut History) -> Result<(), Mishap> {
        let mut checker = Checker::new(Queue, self.target.property);
        let limits = Limits::default().until(Instant::now() + JUDGING_TIME).memory(JUDGING_BYTES);
        match checker.judge_within(history, limits) {
            Ok(Judgement::Pass) => Ok(()),
            Ok(Judgement::Inadmissible(why)) => Err(Mishap::Fault(why.to_string())),
            Err(spent) => Err(Mishap::Doubt(format!("the checker gave up: {spent}"))),
            Ok(Judgement::Violation) => {
                let Ok(Some(reason)) = checker.explain_within(history, limits) else {
                    return Err(Mishap::Fault(format!(
                        "the history is not {}",
                        self.target.property
                    )));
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
    fn deliver(&self, failure: Option<Failure>, context: &Context) -> Verdict {
        let mut result = self.result(&context.program);
        match failure {
            None => {}
            Some(Failure { mishap: Mishap::Doubt(why), .. }) => {
                (result.verdict, result.note) = (Verdict::Inconclusive, Some(why));
            }
            Some(Failure { mishap: Mishap::Fault(why), history }) => {
                (result.verdict, result.note) = (Verdict::Violation, Some(why));
                result.counterexample =
                    self.save(&history).map_err(|it| context.complain(&it)).ok();
            }
        }
        if let Some(Err(error)) = self.args.out.as_ref().map(|out| result.save_in(out)) {
            context.complain(&error.into());
        }
        context.print(if context.json { result.json_line() } else { result.summary() });
        if let Some(path) = result.counterexample.as_deref().filter(|_| !context.json) {
            let path = shlex::try_quote(path).unwrap_or_default();
            let (program, property) = (&context.program, self.target.property);
            let command = format!("{program} check --model queue --property {property} -- {path}");
            context.print(format!("  the history: {}", terminal_safe(&command)));
        }
        result.verdict
    }

    /// The result as it is if nothing failed.
    fn result(&self, program: &str) -> RunResult {
        let Orders { target, instruction, processes, .. } = &self.orders;
        let Tally { kills, together, in_recovery } = self.tally;
        let mut result = RunResult::default();
        (result.command, result.target) = (Command::Torture, target.clone());
        (result.verdict, result.faulty) = (Verdict::Pass, self.target.is_faulty());
        (result.executions, result.crashes) = (self.rounds, kills);
        result.seconds = self.start.elapsed().as_secs_f64();
        result.machine = "real memory".into();
        result.property = self.target.property.name().into();
        result.flush = self.target.policy.name().into();
        result.options = vec![format!("--instruction {instruction}")];
        (result.bounds.processes, result.seed) = (*processes, Some(self.args.seed));
        let [operations, together, in_recovery] =
            [self.operations, together, in_recovery].map(grouped);
        result.note = Some(format!(
            "{operations} operations; {together} kills were of all processes, and {in_recovery} in recovery"
        ));
        result.reproduce = format!(
            "{program} torture {target} --threads {processes} --kills {} --seed {} --instruction {instruction}",
            self.kills.unwrap_or(kills).max(1),
            self.args.seed
        );
        result
    }

    /// Real timing never repeats, so a history is kept under a name that no earlier one has.
    fn save(&self, history: &History) -> Result<String, Error> {
        let folder = self.args.out.as_deref().unwrap_or(Path::new("crashbed-out"));
        let name = self.target.name.replace(['/', '+'], "-");
        let mut paths =
            (1u64..).map(|count| folder.join(format!("{name}-torture-{count}.history")));
        let path = paths.find(|path| !path.exists()).expect("the names never end");
        write_atomically(&path, history::json_lines(history))?;
        Ok(path.to_string_lossy().into_owned())
    }
}
