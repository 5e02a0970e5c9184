//! Times every case in turn, again and again, so that noise falls on all alike.

use super::results::{Measured, Results};
use super::rig::{Rig, Setup, Use};
use super::{Args, Context, figures, tables};
use crate::cli::real::clock::{Clock, grace};
use crate::cli::real::scratch::{self, Scratch};
use crate::cli::real::shipped::Shipped;
use crate::cli::real::target::Target;
use crashbed_harness::{Error, cores};
use crashbed_reports::{BenchRow, Curve, Verdict, write_atomically};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

pub(super) const TIME_DEFAULT: Duration = Duration::from_secs(2);

/// The paper stops here, since queues do not scale.
const THREADS_DEFAULT_MAX: usize = 8;

fn save(results: &Results, folder: &Path) -> Result<(), Error> {
    write_atomically(folder.join("bench.jsonl"), results.json_lines().join("\n") + "\n")?;
    for (name, plot) in figures::all(results) {
        write_atomically(folder.join(name), plot.svg())?;
    }
    let plan = results.plan();
    (0..results.blank_rows().len()).try_for_each(|nth| plan.settle(nth, folder))?;
    Ok(())
}

pub(super) fn run(args: &Args, context: &Context) -> Result<Verdict, Error> {
    let results = match conduct(args, context)? {
        Ok(results) => results,
        Err(why) => {
            let _ = writeln!(io::stderr(), "inconclusive: {why}");
            return Ok(Verdict::Inconclusive);
        }
    };
    match context.json {
        true => results.json_lines().iter().for_each(|line| context.print(line)),
        false => context.print(tables::all(&results)),
    }
    args.out.as_deref().map_or(Ok(()), |out| save(&results, out))?;
    Ok(Verdict::Pass)
}

/// The rows that [`run`] would print.
pub(super) fn rows(args: &Args, context: &Context) -> Result<Vec<BenchRow>, Error> {
    let results = conduct(args, context)?.map_err(Error::new)?;
    Ok(results.all_rows().map(|(_, row)| row).collect())
}

/// The results, or why they are not all there.
fn conduct(args: &Args, context: &Context) -> Result<Result<Results, &'static str>, Error> {
    let names =
        if args.paper { &Curve::targets().map(String::from).collect() } else { &args.targets };
    let targets = Target::select(&context.catalog, &distinct(names))?;
    let series = match args.paper {
        true => Curve::all().map(|curve| (curve.target.to_owned(), Some(curve))).collect(),
        false => targets.iter().map(|target| (target.name.clone(), None)).collect(),
    };
    let targets = targets.into_iter().map(measurable).collect::<Result<Vec<_>, _>>()?;
    // Signals are caught before there is anything to leave behind.
    let signals = context.progress();
    let threads = match args.threads[..] {
        [] => (1..=cores().min(THREADS_DEFAULT_MAX)).collect(),
        [most] => (1..=most).collect(),
        _ => distinct(&args.threads),
    };
    let setup = Setup {
        instruction: scratch::instruction(args.medium.instruction.as_deref())?,
        scratch: Scratch::new(args.medium.pool.as_deref())?,
        processes: threads.iter().copied().max().unwrap_or(1),
        boundary: args.boundary,
    };
    if let Some(out) = &args.out {
        std::fs::create_dir_all(out).map_err(|error| Error::new(error).at(out.display()))?;
    }
    let (is_paper, sizes) = (args.paper, distinct(&args.size));
    let mut results = Results { setup, is_paper, series, threads, sizes, queues: Vec::new() };
    context.announce(&results.plan(), args.out.as_deref());
    let runs = (results.sizes.len() * results.threads.len()) as u64 * u64::from(args.repeats);
    let time = args.time.unwrap_or(TIME_DEFAULT).div_f64(runs as f64);
    let spare = args.time.map(|time| grace(time).saturating_mul(targets.len() as u32));
    let is_whole =
        context.with_progress("bench", Some(runs * targets.len() as u64), |progress| {
            let mut clock = Clock::new(spare, progress);
            for size in results.sizes.clone() {
                let Some(cases) = prepare(&results, &targets, size, &clock)? else {
                    return Ok(false);
                };
                let samples = (cases.len() * results.threads.len()) as u32 * args.repeats;
                clock = clock.extended(time.saturating_mul(samples));
                let (threads, repeats, own) =
                    (results.threads.clone(), args.repeats, clock.clone());
                let measured = clock.within(move || measure(cases, &threads, repeats, time, &own));
                let Some(queues) = measured.transpose()?.flatten() else { return Ok(false) };
                results.queues.extend(queues);
            }
            Ok::<_, Error>(true)
        })?;
    let late = "--time is too short for so much: raise it, or lower --size, --threads or --repeats";
    let why = if signals.is_stopped() { "interrupted" } else { late };
    Ok(is_whole.then_some(results).ok_or(why))
}

/// Any other entry would run through the simulator's futures, whose cost would hide its own.
fn measurable(target: Target) -> Result<(Target, Shipped), Error> {
    let why = match target.shipped {
        _ if target.entry.is_faulty() => "is faulty, so its speed means nothing",
        Some(shipped) => return Ok((target, shipped)),
        None => {
            "is not a shipped queue, and `bench` times only those; use `crashbed::pmem` to time it"
        }
    };
    Err(Error::new(format!("`{}` {why}", target.name)))
}

type Case = (Rig, Measured);

/// Fills each queue to one size, unless the clock runs out.
fn prepare(
    results: &Results,
    targets: &[(Target, Shipped)],
    size: u64,
    clock: &Clock,
) -> Result<Option<Vec<Case>>, Error> {
    let case = |(target, queue): &(Target, Shipped)| {
        let rig = Rig::new(&results.setup, *queue, target.entry.settings(), size, clock);
        Ok(rig.map_err(|error| Error::new(error).at(&target.name))?.map(|rig| {
            let (name, recoveries) = (target.name.clone(), rig.recoveries.clone());
            let (samples, pool_use) =
                (vec![Vec::new(); results.threads.len()], [Use::default(); 2]);
            (rig, Measured { name, size, samples, recoveries, pool_use })
        }))
    };
    targets.iter().map(case).collect()
}

/// Warms the cases up and times them, unless the clock runs out.
fn measure(
    mut cases: Vec<Case>,
    threads: &[usize],
    repeats: u32,
    time: Duration,
    clock: &Clock,
) -> Result<Option<Vec<Measured>>, Error> {
    for repeat in 0..=repeats {
        for (place, &count) in threads.iter().enumerate() {
            for (rig, queue) in &mut cases {
                if clock.is_over() {
                    return Ok(None);
                }
                let mut sample = |time| rig.sample(count, time).map_err(|it| it.at(&queue.name));
                if repeat == 0 {
                    // A tenth of the time, so that pool use is compared across ten times the work.
                    sample(time / 10 * repeats)?;
                } else {
                    queue.samples[place].push(sample(time)?);
                    clock.progress.advance(1);
                }
                queue.pool_use[usize::from(repeat > 0)] = rig.pool_use();
            }
        }
    }
    Ok(Some(cases.into_iter().map(|(_, queue)| queue).collect()))
}

fn distinct<T: Clone + PartialEq>(list: &[T]) -> Vec<T> {
    let is_first = |&place: &usize| !list[..place].contains(&list[place]);
    (0..list.len()).filter(is_first).map(|place| list[place].clone()).collect()
}
