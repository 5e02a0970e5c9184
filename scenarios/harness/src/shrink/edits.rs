//! The ways in which a case can be made smaller. Each gives the `nth` such edit, or `None` past the
//! last; whether the result still fails is for the caller to find out.

use super::case::Case;
use super::moves::Move;
use crashbed_memory::ProcessId;
use std::ops::Range;

pub(super) type Edit = fn(&Case, usize) -> Option<Case>;

/// The edits that remove processes or operations. The failure may then need another schedule, so
/// their results are also fuzzed.
pub(super) const OF_SCRIPT: [Edit; 2] = [without_process, without_operations];

pub(super) const OF_SCHEDULE: [Edit; 10] = [
    without_crash,
    with_one_victim,
    without_tail,
    without_turn,
    with_turns_joined,
    without_last_steps,
    with_far_fewer_survivors,
    with_fewer_survivors,
    with_plain_step,
    without_contention,
];

fn without_process(case: &Case, nth: usize) -> Option<Case> {
    let gone = case.operations.len().checked_sub(nth + 1).filter(|_| case.operations.len() > 1)?;
    let mut case = case.clone();
    case.operations.remove(gone);
    case.moves.retain(|each| each.process() != Some(ProcessId::new(gone)));
    for each in &mut case.moves {
        if let Move::Step { process, .. }
        | Move::Drain(process, _)
        | Move::Crash(process, _)
        | Move::Kill(process)
        | Move::Suspend(process) = each
            && process.index() > gone
        {
            *process = ProcessId::new(process.index() - 1);
        }
    }
    Some(case)
}

/// The ranges that result from cutting `0..len` into one, two, four and more pieces. Later pieces
/// come first.
fn pieces(len: usize) -> impl Iterator<Item = Range<usize>> {
    let sizes = std::iter::successors(Some(len).filter(|&len| len > 0), |&size| {
        (size > 1).then(|| size.div_ceil(2))
    });
    sizes.flat_map(move |size| {
        (0..len).step_by(size).rev().map(move |start| start..len.min(start + size))
    })
}

fn without_operations(case: &Case, nth: usize) -> Option<Case> {
    let lists = case.operations.iter().enumerate();
    let (victim, gone) = lists
        .flat_map(|(process, ops)| pieces(ops.len()).map(move |piece| (process, piece)))
        .nth(nth)?;
    Some(without_operations_of(case, victim, gone))
}

/// Removes some of the operations of one process, with their steps.
pub(super) fn without_operations_of(case: &Case, victim: usize, gone: Range<usize>) -> Case {
    let mut case = case.clone();
    case.operations[victim].drain(gone.clone());
    case.moves.retain_mut(|each| match each {
        Move::Step { process, op, .. }
            if process.index() == victim && *op as usize > gone.start =>
        {
            let later = *op as usize > gone.end;
            *op = op.saturating_sub(gone.len() as u32);
            later
        }
        _ => true,
    });
    case
}

fn without_moves(case: &Case, gone: Range<usize>) -> Option<Case> {
    let mut case = case.clone();
    case.moves.drain(gone);
    Some(case)
}

fn without_crash(case: &Case, nth: usize) -> Option<Case> {
    let place = (0..case.moves.len()).filter(|&place| case.moves[place].is_crash()).nth(nth)?;
    without_moves(case, place..place + 1)
}

/// Replaces a system crash with the crash of one process.
fn with_one_victim(case: &Case, nth: usize) -> Option<Case> {
    let processes = case.operations.len();
    let mut crashes =
        (0..case.moves.len()).filter(|&place| matches!(case.moves[place], Move::CrashAll(_)));
    let place = crashes.nth(nth / processes)?;
    let mut case = case.clone();
    case.moves[place] = Move::Crash(ProcessId::new(nth % processes), Vec::new());
    Some(case)
}

/// The turns of a run: the longest ranges of moves that belong to one process. A crash is a turn by
/// itself.
pub(super) fn turns(moves: &[Move]) -> Vec<Range<usize>> {
    let mut start = 0;
    let same_turn =
        |a: &Move, b: &Move| a.process() == b.process() && !a.is_crash() && !b.is_crash();
    let range = |turn: &[Move]| {
        start += turn.len();
        start - turn.len()..start
    };
    moves.chunk_by(same_turn).map(range).collect()
}

/// Drops the moves from some turn on. The default schedule then runs one process after another.
fn without_tail(case: &Case, nth: usize) -> Option<Case> {
    without_moves(case, turns(&case.moves).get(nth)?.start..case.moves.len())
}

fn without_turn(case: &Case, nth: usize) -> Option<Case> {
    without_moves(case, turns(&case.moves).get(nth)?.clone())
}

/// Joins a turn with the next turn of the same process, by moving either one to the other.
fn with_turns_joined(case: &Case, nth: usize) -> Option<Case> {
    joined(case, nth).map(|(case, _)| case)
}

/// Does the same, and also gives the index of a move in the joined turn.
fn joined(case: &Case, nth: usize) -> Option<(Case, usize)> {
    let turns = turns(&case.moves);
    let process = |turn: &Range<usize>| case.moves[turn.start].process();
    let pairs = turns.iter().enumerate().filter_map(|(index, turn)| {
        let next = turns[index + 1..].iter().find(|other| process(other) == process(turn))?;
        (next.start > turn.end).then_some((turn, next))
    });
    let (first, second) = { pairs }.nth(nth / 2)?;
    let mut joined = case.clone();
    if nth.is_multiple_of(2) {
        joined.moves[first.end..second.end].rotate_right(second.len());
        Some((joined, first.start))
    } else {
        joined.moves[first.start..second.start].rotate_left(first.len());
        Some((joined, second.start))
    }
}

/// Joins two turns, and ends the joined turn and the next one a few steps sooner. Processes that no
/// longer contend do not retry, and so need fewer steps. There are many such edits, so they are
/// tried only when few turns are left.
fn without_contention(case: &Case, nth: usize) -> Option<Case> {
    const CUTS: usize = 7;
    const TURNS_MAX: usize = 10;
    let (mut case, place) =
        joined(case, nth / CUTS.pow(2)).filter(|_| turns(&case.moves).len() <= TURNS_MAX)?;
    let both = Vec::from_iter(turns(&case.moves).into_iter().filter(|it| it.end > place).take(2));
    for (turn, cut) in both.into_iter().zip([nth / CUTS % CUTS, nth % CUTS]).rev() {
        case.moves.drain(turn.end - cut.min(turn.len() - 1)..turn.end);
    }
    Some(case)
}

/// Ends a turn sooner, by one step, two, four and so on; or drops one drain.
fn without_last_steps(case: &Case, nth: usize) -> Option<Case> {
    let ends = turns(&case.moves).into_iter().flat_map(|turn| {
        (0..turn.len().ilog2() + 1).rev().map(move |scale| turn.end - (1 << scale)..turn.end)
    });
    let drains =
        (0..case.moves.len()).filter(|&place| matches!(case.moves[place], Move::Drain(..)));
    without_moves(case, ends.chain(drains.map(|place| place..place + 1)).nth(nth)?)
}

/// Where very many writes survive, makes a crash lose all of them, or half, a quarter and so on.
fn with_far_fewer_survivors(case: &Case, nth: usize) -> Option<Case> {
    const FEW: usize = 16;
    let groups = |each: &Move| match each {
        Move::CrashAll(initial) | Move::Crash(_, initial) => initial.len(),
        _ => survivors(each).min(1),
    };
    let count = Some(case.moves.iter().map(groups).sum()).filter(|&count| count > FEW)?;
    let (gone, mut case, mut numbers) = (pieces(count).nth(nth)?, case.clone(), 0..);
    let mut stays = || numbers.next().is_some_and(|it| !gone.contains(&it));
    for each in case.moves.iter_mut().filter(|each| survivors(each) > 0) {
        match each {
            Move::CrashAll(initial) | Move::Crash(_, initial) => initial.retain(|_| stays()),
            Move::Step { survives, .. } if !stays() => survives.counts.clear(),
            _ => {}
        }
    }
    Some(case)
}

/// Makes a crash lose one more write, so that the only writes to survive are those that matter.
fn with_fewer_survivors(case: &Case, nth: usize) -> Option<Case> {
    let place =
        (0..case.moves.len()).rev().filter(|&place| survivors(&case.moves[place]) > 0).nth(nth)?;
    let mut case = case.clone();
    match &mut case.moves[place] {
        Move::Step { survives, .. } => {
            *survives.counts.values_mut().next_back()? -= 1;
            survives.counts.retain(|_, count| *count > 0);
        }
        Move::CrashAll(initial) | Move::Crash(_, initial) => {
            initial.last_mut()?.writes -= 1;
            initial.retain(|unit| unit.writes > 0);
        }
        _ => {}
    }
    Some(case)
}

/// Makes one late return an ordinary one, or gives one access its default variation, such as the
/// random number 0.
fn with_plain_step(case: &Case, nth: usize) -> Option<Case> {
    let place = (0..case.moves.len()).filter(|&place| is_varied(&case.moves[place])).nth(nth)?;
    let mut case = case.clone();
    if let Move::Step { variation, .. } = &mut case.moves[place] {
        *variation = 0;
    }
    Some(case)
}

pub(super) fn is_varied(each: &Move) -> bool {
    matches!(each, Move::Step { variation: 1.., .. })
}

pub(super) fn survivors(each: &Move) -> usize {
    match each {
        Move::Step { survives, .. } => survives.counts.values().map(|&it| usize::from(it)).sum(),
        Move::CrashAll(initial) | Move::Crash(_, initial) => {
            initial.iter().map(|unit| unit.writes as usize).sum()
        }
        _ => 0,
    }
}
