//! Which flushes and fences would have prevented a failing run.
//!
//! First as many writes as possible are let survive, while the run still fails. To prevent it, one of
//! the rest must then be durable before its crash: some process must flush its line after the write,
//! and fence after that. Flushes are taken to come as early as they can, and fences as late.

use super::Case;
use super::moves::{Follower, Move, follow};
use super::timeline::{self, Deed, Loss, Timeline};
use crate::Entry;
use crate::run::Instance;
use crashbed_engine::execution::{Choice, Chooser, Execution};
use crashbed_engine::machine::{Dirty, Machine, MachineKind};
use crashbed_memory::plan::{Addition, When};
use crashbed_memory::{Address, Instruction, Request, Site};
use std::collections::BTreeMap;

/// The most runs that are made to find the writes that matter.
const TRIALS_MAX: usize = 400;

pub(crate) type Access = (Site, Instruction);

/// The ways in which one process could have made one lost write durable: any of the flushes, with any
/// of the fences that is not before it. `None` stands for one that is there already.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remedy {
    pub cell: String,
    /// Each with the earliest place that it has in the process's life.
    pub flushes: BTreeMap<Option<Addition<Access>>, usize>,
    /// Each with its latest.
    pub fences: BTreeMap<Option<Addition<Access>>, usize>,
}

/// A line, at a crash with this number.
type Unit = (usize, Address);

/// Follows a run, but lets at least so many writes of some lines survive.
struct Saving<'a> {
    follower: Follower<'a>,
    saved: &'a BTreeMap<Unit, usize>,
    crashes: usize,
    /// The lines that still lose writes, with how many they keep and how many they have.
    losing: Vec<(Unit, usize, usize)>,
}

impl Chooser for Saving<'_> {
    fn choose(&mut self, execution: &Execution) -> Option<Choice> {
        self.follower.choose(execution)
    }

    fn survivors(&mut self, machine: &Machine, dirty: &mut [Dirty]) {
        let all = dirty.to_vec();
        self.follower.survivors(machine, dirty);
        for (kept, all) in dirty.iter_mut().zip(all) {
            let unit = (self.crashes, kept.address);
            kept.writes =
                self.saved.get(&unit).map_or(kept.writes, |&it| it.clamp(kept.writes, all.writes));
            self.losing.extend((kept.writes < all.writes).then_some((
                unit,
                kept.writes,
                all.writes,
            )));
        }
        self.crashes += 1;
    }
}

struct Saver<'a> {
    instance: &'a mut Instance,
    case: &'a Case,
    saved: BTreeMap<Unit, usize>,
    losing: Vec<(Unit, usize, usize)>,
    trials: usize,
}

impl Saver<'_> {
    /// Lets more writes survive, if the run then still fails.
    fn save(&mut self, more: impl Iterator<Item = (Unit, usize)>) -> bool {
        let saved = self.saved.clone().into_iter().chain(more).collect();
        let mut chooser = saving(self.case, &saved);
        self.trials += 1;
        let fails = self.trials <= TRIALS_MAX
            && matches!(self.instance.run(&mut chooser, &mut ()), Ok(Err(_)));
        if fails {
            (self.losing, self.saved) = (chooser.losing, saved);
        }
        fails
    }

    fn save_most(&mut self, lines: &[(Unit, usize, usize)]) {
        match *lines {
            [] => {}
            _ if self.save(lines.iter().map(|it| (it.0, usize::MAX))) => {}
            [(unit, kept, all)] => {
                _ = (kept + 1..all).rev().any(|it| self.save([(unit, it)].into_iter()))
            }
            _ => lines.chunks(lines.len().div_ceil(2)).for_each(|half| self.save_most(half)),
        }
    }
}

fn saving<'a>(case: &'a Case, saved: &'a BTreeMap<Unit, usize>) -> Saving<'a> {
    Saving { follower: follow(&case.moves), saved, crashes: 0, losing: Vec::new() }
}

/// What could have prevented a case, which the entry's instance is set up for. `None` if it fails
/// even when no write is lost.
pub(crate) fn remedies(entry: &Entry, instance: &mut Instance, case: &Case) -> Option<Vec<Remedy>> {
    let mut saver = Saver { instance, case, saved: BTreeMap::new(), losing: Vec::new(), trials: 0 };
    saver.save([].into_iter());
    // What one crash keeps changes what the next can lose.
    let mut before = Vec::new();
    while before != saver.losing {
        before = saver.losing.clone();
        saver.save_most(&before);
    }
    let mut timeline = Timeline::default();
    let _fails = saver.instance.run(&mut saving(case, &saver.saved), &mut timeline);
    if timeline.losses.iter().any(|loss| loss.write.tag == 0) {
        timeline.lives.push(timeline::constructor(entry));
    }
    let cas_fences = entry.settings.machine_config().failed_cas_fences;
    let pairs =
        timeline.losses.iter().flat_map(|loss| timeline.lives.iter().map(move |life| (loss, life)));
    let remedies = pairs.filter_map(|(loss, life)| remedy(&timeline, loss, life, cas_fences));
    (!timeline.losses.is_empty()).then(|| remedies.collect())
}

/// Calls `visit` with each deed's index and each moment at which something could be added: first those
/// before the deed, and then those after it.
pub(crate) fn for_moments(life: &[Deed], mut visit: impl FnMut(usize, Option<(Access, When)>)) {
    let mut last = None;
    for (index, deed) in life.iter().enumerate() {
        let access = deed.request.map(|it| (it.site, it.instruction)).filter(|it| it.1.accesses());
        let before = match deed.request {
            None => last.take().map(|it| (it, When::Last)),
            Some(_) => access.filter(|it| it.1.writes()).map(|it| (it, When::Before)),
        };
        let after =
            [Some(When::After), deed.has_won.then_some(When::Won)].map(|when| access.zip(when));
        let moments =
            before.into_iter().map(Some).chain([None]).chain(after.into_iter().flatten().map(Some));
        moments.for_each(|moment| visit(index, moment));
        last = access.or(last);
    }
}

fn remedy(timeline: &Timeline, loss: &Loss, life: &[Deed], cas_fences: bool) -> Option<Remedy> {
    let Loss { write, crash, .. } = loss;
    let life = &life[..life.partition_point(|deed| deed.time < *crash)];
    let writes = |it: Request| it.instruction.writes() && it.address == write.address;
    let own = life.iter().rposition(|it| it.time == write.tag && it.request.is_some_and(writes));
    let first =
        own.unwrap_or(life.partition_point(|it| it.time < timeline.visible(write.tag).max(1)));
    // A fence counts only if a write or a return that others can see comes after it.
    let shows = |it: &Deed| {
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

/// The plainest thing that would have prevented the case, if it rests on a lost write.
pub(crate) fn hint(entry: &Entry, instance: &mut Instance, case: &Case) -> Option<String> {
    use crashbed_memory::FlushPolicy::{Hand, None as Dropped};
    let may_lose =
        entry.settings.machine != MachineKind::Ppm && case.moves.iter().any(Move::is_crash);
    if !may_lose || !matches!(entry.settings.flush, Hand | Dropped) {
        return None;
    }
    let remedies = remedies(entry, instance, case)?;
    let choices = remedies.iter().flat_map(|remedy| {
        let plain = remedy.flushes.iter().filter(|(flush, _)| {
            flush.as_ref().is_none_or(|it| it.when == When::After && it.flushes == Some(it.at))
        });
        plain.map(move |(flush, &place)| (remedy, flush, place))
    });
    let rank = |flush: &Option<Addition<Access>>| flush.as_ref().map(|it| !it.at.1.writes());
    let (remedy, flush, place) = choices.min_by_key(|it| (rank(it.1), it.2))?;
    let cure = match flush {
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
    Some(format!("{cure} would have prevented this run."))
}
