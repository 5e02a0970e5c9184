//! Searches races, and crashes amid them, for the worst delays.
//!
//! Half of the effort goes to rehearsals with a few processes, which are cheap. The rest goes to the
//! tactics that did most harm there, with all the processes.

use super::race::{Race, Users};
use super::recovery::Point;
use super::stepper::{Move, Snapshot, Stepper};
use super::tactic::Tactic;
use super::worst::Worst;
use super::{contention, shadow};
use crashbed_engine::execution::{Fault, OpId, catch_panic};
use crashbed_engine::schedule::Dice;
use crashbed_memory::ProcessId;
use std::collections::BTreeSet;

/// Enough for a delay that grows with the crowd to stand out from the paper's constants.
const REHEARSING: usize = 7;

/// The numbers of processes of successive rehearsals. A ratio can be highest with a single rival.
const CASTS: [usize; 4] = [REHEARSING, 2, REHEARSING, 3];

const CRASHES_PER_RACE: usize = 3;

/// How many steps later a crash is tried again, at most.
const POSTPONEMENTS_MAX: usize = 8;

/// What one race gave.
#[derive(Clone, Copy, Default)]
struct Harm {
    tactic: u64,
    contention: f64,
    recovery: u64,
}

/// A stepper, with the state that all races start from and the operations of the present one.
pub(super) struct Arena {
    pub stepper: Stepper,
    start: Snapshot,
    operations: Vec<Vec<OpId>>,
}

impl Arena {
    pub fn new(mut stepper: Stepper) -> Self {
        Self { start: Snapshot::take(&mut stepper), stepper, operations: Vec::new() }
    }

    fn rewind(&mut self) -> &mut Stepper {
        self.start.restore(&mut self.stepper);
        self.stepper.assign(&self.operations);
        // This takes about as long as a step of each process.
        self.stepper.work += self.operations.len() as u64;
        &mut self.stepper
    }
}

pub(super) struct Adversary<'a> {
    pub contention: Worst,
    pub recovery: Worst,
    /// How many runs were tried.
    pub tried: u64,
    /// How many of them could not be measured.
    pub abandoned: u64,
    model: &'a str,
    size: usize,
    simulation: &'a mut Arena,
    /// Without it, contention is not measured.
    original: Option<&'a mut Arena>,
    users: Users,
    /// The crashes so far, each as its delay and the accesses that were ahead of it.
    crashes: BTreeSet<(u64, u64)>,
}

impl<'a> Adversary<'a> {
    pub fn new(
        model: &'a str,
        size: usize,
        simulation: &'a mut Arena,
        original: Option<&'a mut Arena>,
    ) -> Self {
        let (contention, recovery, tried, abandoned, users, crashes) = Default::default();
        Self {
            contention,
            recovery,
            tried,
            abandoned,
            model,
            size,
            simulation,
            original,
            users,
            crashes,
        }
    }

    /// Starts races until `effort` steps have been taken. It fails only if it is stopped.
    pub fn search(&mut self, effort: u64) -> Result<(), Fault> {
        let (all, start) = (self.simulation.stepper.instance.settings.processes, self.work());
        let mut rehearsed = Vec::new();
        let mut tactics = (0..).zip(CASTS.into_iter().cycle());
        while self.work() - start < if all > REHEARSING { effort / 2 } else { effort } {
            let (tactic, cast) = tactics.next().expect("they never end");
            let harm = self.try_tactic(tactic, cast.min(all))?;
            rehearsed.extend((cast == REHEARSING).then_some(harm));
        }
        for tactic in by_promise(rehearsed).chain(tactics.map(|(tactic, _)| tactic)) {
            if self.work() - start >= effort {
                break;
            }
            self.try_tactic(tactic, all)?;
        }
        Ok(())
    }

    fn work(&self) -> u64 {
        self.simulation.stepper.work + self.original.as_ref().map_or(0, |it| it.stepper.work)
    }

    fn try_tactic(&mut self, number: u64, processes: usize) -> Result<Harm, Fault> {
        let mut harm = Harm { tactic: number, ..Harm::default() };
        let dice = &mut Dice::new(number);
        let tactic = Tactic::draw(dice, processes);
        let Some(moves) = self.attempt(|this| this.race(&tactic, dice))? else { return Ok(harm) };
        if self.original.is_some() {
            harm.contention = self.attempt(|this| this.contend(&moves))?.unwrap_or(0.0);
        }
        for _ in 0..CRASHES_PER_RACE {
            if let Some((moves, victim)) = cut(&moves, tactic.leader, dice) {
                harm.recovery = harm.recovery.max(self.crash_from(moves.to_vec(), victim)?);
            }
        }
        Ok(harm)
    }

    /// A run has no figure if the algorithm fails in it, waits for a process that is held, or parts
    /// from its original. Finding failures is the campaigns' job, so the search goes on.
    fn attempt<T>(
        &mut self,
        run: impl FnOnce(&mut Self) -> Result<Option<T>, Fault>,
    ) -> Result<Option<T>, Fault> {
        let outcome = match catch_panic(|| run(self)) {
            Ok(Err(Fault::Stopped)) => return Err(Fault::Stopped),
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) | Err(_) => None,
        };
        // Even a run that is refused at once must bring the end of the search nearer.
        self.simulation.stepper.work += 100;
        self.tried += 1;
        self.abandoned += u64::from(outcome.is_none());
        Ok(outcome)
    }

    /// The moves that a tactic comes to. `None` if the subject does not admit its operations.
    fn race(&mut self, tactic: &Tactic, dice: &mut Dice) -> Result<Option<Vec<Move>>, Fault> {
        let written = tactic.operations(self.model, self.size, &mut self.simulation.stepper, dice);
        for arena in
            [Some(&mut *self.simulation), self.original.as_deref_mut()].into_iter().flatten()
        {
            let Ok(operations) = arena.stepper.instance.spec.parse(&written) else {
                return Ok(None);
            };
            arena.operations = operations;
        }
        let stepper = self.simulation.rewind();
        let start = stepper.moves.len();
        Race { stepper, users: &mut self.users, tactic }.run(dice)?;
        Ok(Some(stepper.moves[start..].to_vec()))
    }

    fn contend(&mut self, moves: &[Move]) -> Result<Option<f64>, Fault> {
        let Some(original) = &mut self.original else { return Ok(None) };
        let simulation = self.simulation.rewind();
        let instructions = shadow::map_moves(simulation, original.rewind(), moves)?;
        let delay = instructions.as_deref().map(contention::delay);
        Ok(delay.inspect(|&delay| self.contention.offer(delay, simulation)))
    }

    /// Crashes the victim after these moves. A crash unlike any so far is then put off step by
    /// step while that makes it worse, since the most is lost just before a boundary.
    fn crash_from(&mut self, mut moves: Vec<Move>, victim: ProcessId) -> Result<u64, Fault> {
        let mut worst = 0;
        for _ in 0..=POSTPONEMENTS_MAX {
            let crash = self.attempt(|this| this.crash(&moves, victim).map(Some))?;
            let Some((delay, ahead)) = crash.filter(|crash| crash.0 >= worst) else { break };
            worst = delay;
            if ahead == 0 || !self.crashes.insert((delay, ahead)) {
                break;
            }
            moves.push(Move::Step(victim));
        }
        Ok(worst)
    }

    /// The delay of one crash, and how many accesses were ahead of it.
    fn crash(&mut self, moves: &[Move], victim: ProcessId) -> Result<(u64, u64), Fault> {
        let stepper = self.simulation.rewind();
        let point = Point::reach(stepper, victim, moves)?;
        let ahead = stepper.run_task(victim, |_| ())?;
        let stepper = self.simulation.rewind();
        stepper.make(moves)?;
        let delay = point.delay(stepper, victim, ahead)?;
        self.recovery.offer(delay as f64, stepper);
        Ok((delay, ahead))
    }
}

/// The tactics, by turns: the worst for contention, the worst for recovery, and the next in order,
/// since some harm shows only in a large crowd.
fn by_promise(rehearsed: Vec<Harm>) -> impl Iterator<Item = u64> {
    let [mut contention, mut recovery] = [rehearsed.clone(), rehearsed.clone()];
    contention.sort_by(|one, other| other.contention.total_cmp(&one.contention));
    recovery.sort_by_key(|harm| std::cmp::Reverse(harm.recovery));
    let mut seen = BTreeSet::new();
    (0..rehearsed.len())
        .flat_map(move |rank| [&contention, &recovery, &rehearsed].map(|list| list[rank].tactic))
        .filter(move |&tactic| seen.insert(tactic))
}

/// A start of the moves, and a process that it leaves within an operation: the leader, the one that
/// is about to go on, or one that has stepped a while ago.
fn cut<'m>(
    moves: &'m [Move],
    leader: ProcessId,
    dice: &mut Dice,
) -> Option<(&'m [Move], ProcessId)> {
    let end = dice.below(moves.len());
    let earlier = end.saturating_sub(dice.any_scale(end));
    let victim = dice.pick(&[Some(leader), moves.get(end)?.process(), moves[earlier].process()])?;
    let last = moves[..end].iter().rfind(|made| made.process() == Some(victim))?;
    (*last != Move::Finish(victim)).then_some((&moves[..end], victim))
}
