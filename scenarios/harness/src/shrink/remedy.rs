//! Which flushes and fences would have prevented a failing run.
//!
//! First we let as many writes as possible survive their crashes while the run still fails. To
//! prevent the failure, one of the writes that are still lost must be durable before its crash. So
//! some process must flush the write's cache line after the write, and fence after that flush. A
//! place in the source can run several times; a flush there counts from the first time, and a fence
//! from the last.

use super::Case;
use super::moves::{Follower, Move, follow};
use super::signature::Signature;
use super::timeline::{self, Action, Loss, Timeline};
use crate::Entry;
use crate::run::Instance;
use crashbed_engine::execution::{Choice, Chooser, Execution};
use crashbed_engine::machine::{Dirty, Machine, MachineKind};
use crashbed_memory::plan::{Addition, When};
use crashbed_memory::{Address, Instruction, ProcessId, Request, Site};
use std::collections::BTreeMap;

/// The most runs that are made to find the writes that matter.
const TRIALS_MAX: usize = 400;

pub(crate) type Access = (Site, Instruction);

/// The ways in which one process could have made one lost write durable. Any of the `flushes` will
/// do, together with any of the `fences` that does not come before it. The key `None` stands for a
/// flush or fence that the algorithm already has.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remedy {
    pub cell: String,
    /// Each flush, with the earliest position at which it would run among the process's actions.
    pub flushes: BTreeMap<Option<Addition<Access>>, usize>,
    /// Each fence, with the latest such position.
    pub fences: BTreeMap<Option<Addition<Access>>, usize>,
}

/// A unit, after the number of crashes that had come when it was decided.
type LineAtCrash = (usize, Address);

/// Follows a run, but lets at least `saved` writes of each listed line survive.
struct SavingChooser<'a> {
    follower: Follower<'a>,
    saved: &'a BTreeMap<LineAtCrash, u32>,
    crashes: usize,
    /// The lines that still lose writes, with how many they keep and how many they have.
    losing: Vec<(LineAtCrash, u32, u32)>,
}

impl Chooser for SavingChooser<'_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.follower.choose(execution)
    }

    fn foresee(&mut self, machine: &Machine, host: Option<ProcessId>) {
        self.follower.foresee(machine, host);
        self.crashes += 1;
    }

    fn keep(&mut self, machine: &Machine, unit: Dirty) -> u32 {
        let (line, kept) = ((self.crashes, unit.address), self.follower.keep(machine, unit));
        let kept = self.saved.get(&line).map_or(kept, |&saved| saved.clamp(kept, unit.writes));
        self.losing.extend((kept < unit.writes).then_some((line, kept, unit.writes)));
        kept
    }
}

/// Finds a minimal set of lost writes with which a case still fails.
struct LossMinimizer<'a> {
    instance: &'a mut Instance,
    case: &'a Case,
    /// The failure that the run must keep, unless any will do.
    signature: Option<Signature>,
    saved: BTreeMap<LineAtCrash, u32>,
    losing: Vec<(LineAtCrash, u32, u32)>,
    trials: usize,
}

impl LossMinimizer<'_> {
    /// Lets more writes survive, if the run then still fails.
    fn save(&mut self, more: impl Iterator<Item = (LineAtCrash, u32)>) -> bool {
        self.trials += 1;
        if self.trials > TRIALS_MAX || self.instance.has_time().is_err() {
            return false;
        }
        let saved = self.saved.clone().into_iter().chain(more).collect();
        let mut chooser = saving(self.case, &saved);
        let fails = match &self.signature {
            Some(signature) => signature.recurs(self.instance, &mut chooser),
            None => matches!(self.instance.run(&mut chooser, &mut ()), Ok(Err(_))),
        };
        if fails {
            (self.losing, self.saved) = (chooser.losing, saved);
        }
        fails
    }

    /// Saves the writes of all these lines if it can, and otherwise tries each half of them.
    fn save_most(&mut self, lines: &[(LineAtCrash, u32, u32)]) {
        match *lines {
            [] => {}
            _ if self.save(lines.iter().map(|it| (it.0, u32::MAX))) => {}
            [(unit, kept, all)] => {
                _ = (kept + 1..all).rev().any(|it| self.save([(unit, it)].into_iter()))
            }
            _ => lines.chunks(lines.len().div_ceil(2)).for_each(|half| self.save_most(half)),
        }
    }
}

fn saving<'a>(case: &'a Case, saved: &'a BTreeMap<LineAtCrash, u32>) -> SavingChooser<'a> {
    SavingChooser { follower: follow(&case.moves), saved, crashes: 0, losing: Vec::new() }
}

/// What could have kept a case from failing in any way. The instance must be set up for the case.
/// `None` if it fails even when no write is lost.
#[cfg(feature = "mend")]
pub(crate) fn remedies(entry: &Entry, instance: &mut Instance, case: &Case) -> Option<Vec<Remedy>> {
    remedies_for(entry, instance, case, None)
}

/// The same, for one particular failure if a signature is given.
fn remedies_for(
    entry: &Entry,
    instance: &mut Instance,
    case: &Case,
    signature: Option<Signature>,
) -> Option<Vec<Remedy>> {
    let (saved, losing) = Default::default();
    let mut minimizer = LossMinimizer { instance, case, signature, saved, losing, trials: 0 };
    minimizer.save([].into_iter());
    // What one crash keeps changes what the next can lose.
    let mut before = Vec::new();
    while before != minimizer.losing {
        before = minimizer.losing.clone();
        minimizer.save_most(&before);
    }
    let mut timeline = Timeline::default();
    let _fails = minimizer.instance.run(&mut saving(case, &minimizer.saved), &mut timeline);
    if timeline.losses.iter().any(|loss| loss.write.tag == 0) {
        timeline.lives.push(timeline::constructor(entry, minimizer.instance.budget()));
    }
    let cas_fences = entry.settings.machine_config().failed_cas_fences;
    let pairs =
        timeline.losses.iter().flat_map(|loss| timeline.lives.iter().map(move |life| (loss, life)));
    let remedies = pairs.filter_map(|(loss, life)| remedy(&timeline, loss, life, cas_fences));
    (!timeline.losses.is_empty()).then(|| remedies.collect())
}

/// Visits the moments at which a flush or fence could be added, with the index of their action. For
/// each action, it visits the moments before it, then `None` for the action itself, and then the
/// moments after it.
pub(crate) fn for_moments(life: &[Action], mut visit: impl FnMut(usize, Option<(Access, When)>)) {
    let mut last = None;
    for (index, action) in life.iter().enumerate() {
        let access =
            action.request.map(|it| (it.site, it.instruction)).filter(|it| it.1.accesses());
        let before = match action.request {
            None => last.take().map(|it| (it, When::Last)),
            Some(_) => access.filter(|it| it.1.writes()).map(|it| (it, When::Before)),
        };
        let after =
            [Some(When::After), action.has_won.then_some(When::Won)].map(|when| access.zip(when));
        let moments =
            before.into_iter().map(Some).chain([None]).chain(after.into_iter().flatten().map(Some));
        moments.for_each(|moment| visit(index, moment));
        last = access.or(last);
    }
}

/// How the process with these actions could have prevented a loss. Action `i` has the positions `2i`,
/// just before it, and `2i + 1`, just after it.
fn remedy(timeline: &Timeline, loss: &Loss, life: &[Action], cas_fences: bool) -> Option<Remedy> {
    let Loss { write, crash, .. } = loss;
    let life = &life[..life.partition_point(|action| action.time < *crash)];
    let address = write.address;
    let writes = |it: Request| it.instruction.writes() && it.address == address;
    let own = life.iter().rposition(|it| it.time == write.tag && it.request.is_some_and(writes));
    let first =
        own.unwrap_or(life.partition_point(|it| it.time < timeline.visible(write.tag).max(1)));
    // A fence counts only if a write or a return that others can see comes after it.
    let shows = |it: &Action| {
        it.request.is_none_or(|request| {
            request.instruction.writes() && timeline.visible(it.time) < *crash
        })
    };
    let end = 2 * life.iter().rposition(shows)?;
    let (mut remedy, mut on_line) =
        (Remedy { cell: loss.cell.clone(), ..Remedy::default() }, Vec::new());
    for_moments(life, |index, moment| {
        let is_after = moment.is_none_or(|it| matches!(it.1, When::After | When::Won));
        let (place, request) = (2 * index + usize::from(is_after), life[index].request);
        let is_open = (2 * first + 1..=end).contains(&place);
        match (moment, request) {
            (Some((at, when)), _) if is_open => {
                remedy.fences.insert(Some(Addition { at, when, flushes: None }), place);
                for &touched in &on_line {
                    remedy
                        .flushes
                        .entry(Some(Addition { at, when, flushes: Some(touched) }))
                        .or_insert(place);
                }
            }
            (Some(_), _) => {}
            (None, None) => on_line.clear(),
            (None, Some(Request { instruction, site, address, .. })) => {
                let is_on_line = address.line() == write.address.line();
                on_line.retain(|&it| it != (site, instruction));
                on_line
                    .extend((instruction.accesses() && is_on_line).then_some((site, instruction)));
                let is_locked = instruction.is_locked()
                    && (cas_fences || instruction != Instruction::Cas || life[index].has_won);
                if is_locked
                    || is_open && matches!(instruction, Instruction::Fence | Instruction::FullFence)
                {
                    remedy.fences.insert(None, 2 * index);
                } else if is_open && is_on_line && instruction == Instruction::Flush {
                    remedy.flushes.entry(None).or_insert(place);
                }
            }
        }
    });
    (!remedy.flushes.is_empty()).then_some(remedy)
}

/// Where an addition goes, as in "after the store at queue.c:12".
pub(crate) fn describe_moment<P: std::fmt::Display>(
    when: When,
    (place, access): &(P, Instruction),
) -> String {
    let access = format!("the {} at {place}", access.name());
    match when {
        When::Before => format!("before {access}"),
        When::After => format!("after {access}"),
        When::Won => format!("after {access}, if it wins"),
        When::Last => format!("before the return that follows {access}"),
    }
}

/// A sentence that names the simplest flush or fence that would have prevented the case, if its
/// failure needs a lost write.
pub(crate) fn hint(entry: &Entry, instance: &mut Instance, case: &Case) -> Option<String> {
    use crashbed_memory::FlushPolicy::{Hand, None as Dropped};
    let may_lose =
        entry.settings.machine != MachineKind::Ppm && case.moves.iter().any(Move::is_crash);
    if !may_lose
        || entry.settings.has_real_processes()
        || !matches!(entry.settings.flush, Hand | Dropped)
    {
        return None;
    }
    let signature = Signature::of_run(instance, &mut follow(&case.moves));
    let remedies = remedies_for(entry, instance, case, signature)?;
    let choices = remedies.iter().flat_map(|remedy| {
        let plain = remedy.flushes.iter().filter(|(flush, _)| {
            flush.as_ref().is_none_or(|it| it.when == When::After && it.flushes == Some(it.at))
        });
        plain.map(move |(flush, &place)| (remedy, flush, place))
    });
    let rank = |flush: &Option<Addition<Access>>| flush.as_ref().map(|it| !it.at.1.writes());
    let (remedy, flush, place) = choices.min_by_key(|it| (rank(it.1), it.2))?;
    let advice = match flush {
        Some(flush) => {
            let is_fenced = remedy.fences.get(&None).is_some_and(|&it| it >= place);
            let fence = if is_fenced { "" } else { " and a fence" };
            format!(
                "A flush of `{}`{fence} {}",
                remedy.cell,
                describe_moment(flush.when, &flush.at)
            )
        }
        None => {
            let later = remedy.fences.iter().filter(|it| *it.1 >= place);
            let fence = later.filter_map(|it| Some((it.1, it.0.as_ref()?))).min()?.1;
            format!(
                "A fence for the flush of `{}`, {},",
                remedy.cell,
                describe_moment(fence.when, &fence.at)
            )
        }
    };
    Some(format!("{advice} would have prevented this run."))
}
