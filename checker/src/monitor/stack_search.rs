//! The search for a stack whose values repeat, or whose unanswered pops expire.
//!
//! What happens while a value is on the stack does not depend on what lies below it. So it is
//! searched once, as a *frame*, and each way of popping the value is handed to every stack that the
//! frame was entered from. This is reachability in a pushdown system, which for a bounded number of
//! overlapping operations takes polynomial time.

use rustc_hash::FxHashMap;

use super::frontier::{Agenda, Lane, Progress};
use super::moves::{Class, Move, Moves, Role};
use crate::limits::{Budget, Spent};
use crate::operation::{NEVER, Time};

/// The frame of the empty stack.
const BOTTOM: u32 = 0;
/// The last part of a place: in a frame, leaving it, or entering it from another.
const INSIDE: u32 = 0;
const LEAVING: u32 = 1;
const ENTERING: u32 = 2;

struct Frame {
    top: Option<Class>,
    /// The top must be popped before this, for its own sake or for that of a value below.
    due: Time,
    below: Vec<u32>,
    /// The frontiers just after the top was popped.
    exits: Vec<(u32, Progress)>,
}

struct Frames {
    agenda: Agenda,
    frames: Vec<Frame>,
    numbers: FxHashMap<[u32; 4], u32>,
}

pub(super) fn run(moves: &Moves, budget: &mut Budget) -> Result<bool, Spent> {
    let (mut lane, first) = Lane::new(without_fleeting(moves), budget)?;
    let bottom = Frame { top: None, due: NEVER, below: Vec::new(), exits: Vec::new() };
    let agenda = Agenda::new(&moves.all, budget)?;
    let mut search = Frames { agenda, frames: vec![bottom], numbers: FxHashMap::default() };
    let blind = BlindPops::new(moves);
    search.agenda.add([BOTTOM, first, INSIDE], Progress::default(), budget)?;
    while let Some(([frame, frontier, _], progress)) = search.agenda.next(budget)? {
        if lane.due(frontier) == NEVER {
            return Ok(true);
        }
        let Frame { top, due, .. } = search.frames[frame as usize];
        let fits = |it: &Move| match it.role {
            Role::Add(_) if due == NEVER => true,
            Role::Add(class) if moves.usage(class).first_take < due => true,
            Role::Add(class) => !moves.usage(class).is_exact() && blind.first_after(it.call) < due,
            Role::Take(class) => top == Some(class),
            Role::Empty => top.is_none(),
            Role::Blind => top.is_some_and(|class| !moves.usage(class).is_exact()),
        };
        budget.spend(lane.width(frontier))?;
        for choice in lane.choices(frontier, search.agenda.spares(progress), NEVER, &fits) {
            let frontier = lane.advance(frontier, Some(choice), choice.it.call, budget)?;
            let progress = search.agenda.after(progress, choice, budget)?;
            match choice.it.role {
                Role::Add(class) => {
                    let usage = moves.usage(class);
                    let due = if usage.is_exact() { due.min(usage.last_take) } else { due };
                    search.push(frame, class, due, frontier, progress, budget)?;
                }
                Role::Empty => search.agenda.add([frame, frontier, INSIDE], progress, budget)?,
                Role::Take(_) | Role::Blind => search.pop(frame, frontier, progress, budget)?,
            }
        }
    }
    Ok(false)
}

/// Leaves out each value that is pushed once and can be popped in the same moment.
fn without_fleeting(moves: &Moves) -> Vec<Move> {
    let mut fleeting = vec![false; moves.usages.len()];
    for it in &moves.all {
        if let Role::Add(class) = it.role {
            let usage = moves.usage(class);
            fleeting[class as usize] =
                usage.is_exact() && usage.adds == 1 && usage.first_take < it.end;
        }
    }
    let is_fleeting =
        |role| matches!(role, Role::Add(class) | Role::Take(class) if fleeting[class as usize]);
    moves.all.iter().copied().filter(|it| !is_fleeting(it.role)).collect()
}

/// The call of each unanswered pop, and the last end of those up to it.
struct BlindPops(Vec<(Time, Time)>);

impl BlindPops {
    fn new(moves: &Moves) -> Self {
        let mut end = 0;
        let pops = moves.all.iter().filter(|it| it.role == Role::Blind).map(|it| {
            end = it.end.max(end);
            (it.call, end)
        });
        BlindPops(pops.collect())
    }

    /// The first call of one that is not over at `moment`.
    fn first_after(&self, moment: Time) -> Time {
        self.0.get(self.0.partition_point(|pop| pop.1 <= moment)).map_or(NEVER, |pop| pop.0)
    }
}

impl Frames {
    fn push(
        &mut self,
        below: u32,
        class: Class,
        due: Time,
        frontier: u32,
        progress: Progress,
        budget: &mut Budget,
    ) -> Result<(), Spent> {
        let fresh = self.frames.len() as u32;
        let number = *self.numbers.entry([class, due, frontier, progress.used]).or_insert(fresh);
        if number == fresh {
            budget.hold(288)?;
            self.frames.push(Frame { top: Some(class), due, below: Vec::new(), exits: Vec::new() });
            self.agenda.add([number, frontier, INSIDE], progress, budget)?;
        }
        if self.agenda.visit([number, below, ENTERING], progress, budget)? {
            let frame = &mut self.frames[number as usize];
            frame.below.push(below);
            for &(frontier, progress) in &frame.exits {
                self.agenda.add([below, frontier, INSIDE], progress, budget)?;
            }
        }
        Ok(())
    }

    fn pop(
        &mut self,
        number: u32,
        frontier: u32,
        progress: Progress,
        budget: &mut Budget,
    ) -> Result<(), Spent> {
        if self.agenda.visit([number, frontier, LEAVING], progress, budget)? {
            let frame = &mut self.frames[number as usize];
            frame.exits.push((frontier, progress));
            for &below in &frame.below {
                self.agenda.add([below, frontier, INSIDE], progress, budget)?;
            }
        }
        Ok(())
    }
}
