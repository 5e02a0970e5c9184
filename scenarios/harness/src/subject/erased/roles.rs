//! The rules of a subject's use: which process may perform what.

use crate::watchdog::{Stage, ThreadStatus};
use crate::{Draw, Error, Op, Subject};
use crashbed_engine::execution::ProcessSet;
use crashbed_memory::ProcessId;

/// How often an operation is drawn again for a process that may not perform it.
const REDRAWS_MAX: usize = 64;

type Admit<Op> = fn(&[Vec<Op>]) -> Result<(), String>;

type May<Op> = Box<dyn Fn(ProcessId, &Op) -> bool>;

/// A subject's rules for drawing and admitting operations.
pub(super) struct Roles<Op> {
    draw: fn(&mut Draw<'_>) -> Result<Op, Op>,
    may: fn(ProcessId, &Op) -> bool,
    admit: Admit<Op>,
    driver: Option<May<Op>>,
}

/// The subject's operation, as an error if the process may not perform it.
fn draw_allowed<S: Subject>(draw: &mut Draw<'_>) -> Result<Op<S>, Op<S>> {
    let op = S::draw(draw);
    if S::may(draw.process(), &op) { Ok(op) } else { Err(op) }
}

impl<O: Clone> Roles<O> {
    pub fn of<S: Subject<Model: crashbed_checker::Model<Op = O>>>(driver: Option<May<O>>) -> Self {
        Self { draw: draw_allowed::<S>, may: S::may, admit: S::admit, driver }
    }

    fn may(&self, process: ProcessId, op: &O) -> bool {
        self.driver.as_ref().map_or((self.may)(process, op), |may| may(process, op))
    }

    #[inline]
    fn attempt(&self, draw: &mut Draw<'_>) -> Result<O, O> {
        let op = (self.draw)(draw)?;
        if self.driver.as_ref().is_none_or(|may| may(draw.process(), &op)) {
            Ok(op)
        } else {
            Err(op)
        }
    }

    /// An operation that the process may perform, or else one that it may not.
    #[inline]
    pub fn draw(&self, draw: &mut Draw<'_>) -> Result<O, O> {
        self.attempt(draw).or_else(|refused| self.redraw(draw).ok_or(refused))
    }

    #[cold]
    fn redraw(&self, draw: &mut Draw<'_>) -> Option<O> {
        let allowed = (1..=REDRAWS_MAX).find_map(|attempt| {
            draw.attempt = attempt;
            self.attempt(draw).ok()
        });
        draw.attempt = 0;
        allowed
    }

    /// Refuses written-out operations that break a rule.
    pub fn check(&self, script: &[Vec<O>]) -> Result<(), Error> {
        let check = || {
            for (process, ops) in ProcessId::all(script.len()).zip(script) {
                if let Some(index) = ops.iter().position(|op| !self.may(process, op)) {
                    let place = format!("operations[{}][{index}]", process.index());
                    return Err(Error::new(format!("{process} may not perform this")).at(place));
                }
            }
            (self.admit)(script).map_err(|why| Error::new(why).at("operations"))
        };
        ThreadStatus::current(|status| status.during(Stage::Admit, check))
    }

    /// Whether any process could perform `op` beside all the others.
    pub fn is_open_to_all(&self, op: &O, processes: usize) -> bool {
        self.check(&vec![vec![op.clone()]; processes]).is_ok()
    }

    /// Which of the `processes` may perform `op` after the script.
    pub fn observers(&self, script: &[Vec<O>], op: &O, processes: usize) -> ProcessSet {
        let allowed = ProcessId::all(processes).filter(|&process| self.may(process, op));
        let admitted = allowed.clone().filter(|process| {
            let mut script = script.to_vec();
            script.resize(script.len().max(process.index() + 1), Vec::new());
            script[process.index()].push(op.clone());
            (self.admit)(&script).is_ok()
        });
        // If `admit` refuses every process, it restricts the shape of scripts and not roles, so
        // only `may` counts.
        let admitted: ProcessSet = admitted.collect();
        if admitted.is_empty() { allowed.collect() } else { admitted }
    }
}
