//! Shows what a driver's call to a library does in a row as one line, where the steps are the
//! library's own business.

use super::program::{is_synchronizing, whole};
use crashbed_engine::execution::LibraryCall;
use crashbed_memory::Instruction;
use crashbed_reports::{Persistence, Step, Trace};

/// A copy or a comparison that makes more steps than this is shown without them.
const DETAILS_MAX: usize = 2;

/// A step within a call to a library.
pub(super) struct Called {
    pub call: LibraryCall,
    pub instruction: Instruction,
    /// The name of its cell, if it has one.
    pub cell: Option<String>,
    /// Whether that is in the memory of an operating system, where no write can be lost.
    pub is_external: bool,
}

impl Called {
    /// Whether it can share a line with its neighbours. A system call keeps its own, unless it is
    /// a lock's.
    fn folds(&self) -> bool {
        let name = self.call.name.trim_start_matches('_');
        let copies = ["mem", "str"].iter().any(|it| name.starts_with(it));
        is_synchronizing(name)
            || (copies || self.is_external) && self.instruction != Instruction::Call
    }

    /// glibc brackets many a system call with fences, and draws a thread's id for it.
    fn is_noise(&self) -> bool {
        matches!(self.instruction, Instruction::FullFence | Instruction::Tick)
    }
}

/// The one line for some steps of a call.
fn line_of(steps: &[Step], called: &[&Called], goes_on: bool) -> Step {
    let (name, mut line) = (&called[0].call.name, steps[0].clone());
    let named = || called.iter().filter(|it| it.cell.is_some());
    let written = named().find(|it| it.instruction.writes() && !is_synchronizing(name));
    line.text = match written.or(named().next()).and_then(|it| it.cell.as_deref()) {
        _ if goes_on => format!("{name} goes on"),
        Some(cell) if is_synchronizing(name) => format!("{name}({})", whole(cell)),
        Some(cell) => format!("{name}({cell})"),
        None => name.clone(),
    };
    let last = &steps[steps.len() - 1].text;
    let remark = steps.iter().find_map(|it| it.text.split_once(": starts "));
    if let Some((_, thread)) = remark {
        line.text = format!("{name}: starts {thread}");
    } else if last.ends_with("sleeps") || last.ends_with(": waits") {
        line.text += ": waits";
    } else if steps.iter().any(|it| it.text.ends_with("times out")) {
        line.text += ": times out";
    } else if steps.iter().any(|it| it.text.ends_with("ends spuriously")) {
        line.text += ": wakes spuriously";
    }
    let risks = [Persistence::Lost, Persistence::Dirty, Persistence::Flushed, Persistence::Durable];
    line.persistence =
        risks.into_iter().find(|&it| steps.iter().any(|step| step.persistence == Some(it)));
    line.changes = steps.iter().flat_map(|it| it.changes.clone()).collect();
    line
}

/// Folds a trace. `called` says which call each of its first steps is within.
pub(super) fn fold(trace: &mut Trace, called: &[Option<Called>]) {
    let steps = std::mem::take(&mut trace.steps);
    let call_of = |nth: usize| called.get(nth)?.as_ref().filter(|_| steps[nth].source.is_some());
    let is_same = |one: usize, other: usize| {
        let calls = call_of(one).zip(call_of(other));
        steps[one].process == steps[other].process && calls.is_some_and(|it| it.0.call == it.1.call)
    };
    let (numbers, mut line_of_step) = (Vec::from_iter(0..steps.len()), Vec::new());
    let mut last_folded = rustc_hash::FxHashMap::default();
    for run in numbers.chunk_by(|&one, &next| is_same(one, next)) {
        let is_call =
            |nth: &usize| call_of(*nth).is_some_and(|it| it.instruction == Instruction::Call);
        let (calls_system, folds) =
            (run.iter().any(is_call), |nth| call_of(nth).is_some_and(Called::folds));
        for part in run.chunk_by(|&one, &next| folds(one) && folds(next)) {
            let (first, within) =
                (part[0], Vec::from_iter(part.iter().filter_map(|&it| call_of(it))));
            let is_lock = within.first().is_some_and(|it| is_synchronizing(&it.call.name));
            if calls_system && !is_lock && within.iter().all(|it| it.is_noise()) {
                line_of_step.extend(part.iter().map(|_| trace.steps.len().saturating_sub(1)));
            } else if is_lock || part.len() > DETAILS_MAX && !within[0].call.name.is_empty() {
                let before = last_folded.insert(steps[first].process, first);
                let goes_on = before.is_some_and(|it| is_same(it, first));
                line_of_step.extend(part.iter().map(|_| trace.steps.len()));
                trace.steps.push(line_of(&steps[first..first + part.len()], &within, goes_on));
            } else {
                line_of_step.extend((trace.steps.len()..).take(part.len()));
                trace.steps.extend_from_slice(&steps[first..first + part.len()]);
            }
        }
    }
    let lost = trace.steps.iter_mut().flat_map(|it| &mut it.lost).filter_map(|it| it.step.as_mut());
    let operations = trace.operations.iter_mut();
    let ends =
        operations.flat_map(|it| [Some(&mut it.first_step), it.last_step.as_mut()]).flatten();
    lost.chain(ends).for_each(|step| *step = line_of_step.get(*step).copied().unwrap_or(*step));
}
