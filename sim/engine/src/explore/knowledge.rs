//! The caches of the algorithm's transitions and of the checker's, and access to them.
//!
//! Only the coordinator can run the algorithm and so add to the caches. Other threads read them,
//! and hand a state back to the coordinator on a miss.

use super::Interrupt;
use super::sharing::{Access, Mover, Sharing, has_poison};
use super::tasks::{NodeId, Pause, TaskTree};
use super::{Judge, Standing};
use crate::execution::{
    Completion, Event, Live, Next, OpId, Processes, ResultId, Task, catch_panic,
};
use crate::machine::encode::Parts;
use crashbed_memory::{ProcessId, Request, Shape};
use rustc_hash::FxHashMap;

#[derive(Default)]
pub(super) struct Knowledge {
    pub tasks: TaskTree,
    pub parts: Parts,
    pub sharing: Sharing,
    verdicts: FxHashMap<(Standing, Event), Option<Standing>>,
    observations: FxHashMap<(usize, Option<ResultId>), Option<OpId>>,
    /// The number of each process's volatile state at the start, which is also its state after a
    /// crash.
    pub fresh: Vec<u32>,
    /// A task that takes more steps than this is tested for running for ever. The limit only rises.
    pub depth_max: usize,
}

impl Knowledge {
    pub fn new(live: &mut Live, processes: usize, depth_max: usize) -> Self {
        let fresh = ProcessId::all(processes).map(|process| live.save(process)).collect();
        Self { fresh, depth_max, ..Self::default() }
    }

    pub fn bytes(&self) -> usize {
        let verdict = size_of::<((Standing, Event), Option<Standing>)>() + 1;
        self.tasks.bytes()
            + self.parts.bytes()
            + self.sharing.bytes()
            + self.verdicts.capacity() * verdict * 8 / 7
    }
}

/// Write access to the caches, with the real futures and the checker that fill them.
pub(super) struct Learner<'a> {
    pub knowledge: &'a mut Knowledge,
    pub live: &'a mut Live,
    pub judge: &'a mut dyn Judge,
}

pub(super) enum Source<'a> {
    Known(&'a Knowledge),
    Learning(Learner<'a>),
}

impl<'a> Source<'a> {
    #[inline(always)]
    pub fn known(&self) -> &Knowledge {
        match self {
            Self::Known(knowledge) => knowledge,
            Self::Learning(learner) => learner.knowledge,
        }
    }

    #[inline]
    pub fn learner(&mut self) -> Result<&mut Learner<'a>, Interrupt> {
        match self {
            Self::Known(_) => Err(Interrupt::CacheMiss),
            Self::Learning(learner) => Ok(learner),
        }
    }

    /// The checker's state after one more event.
    #[inline]
    pub fn judge(&mut self, before: Standing, event: Event) -> Result<Standing, Interrupt> {
        let after = match self.known().verdicts.get(&(before, event)) {
            Some(&after) => after,
            None => {
                let Learner { knowledge, judge, .. } = self.learner()?;
                let after = judge.observe(before, event);
                knowledge.verdicts.insert((before, event), after);
                after
            }
        };
        after.ok_or(Interrupt::Failed)
    }

    #[inline(always)]
    pub fn mover(
        &mut self,
        access: Access,
        may_lose_power: bool,
        power_matters: bool,
    ) -> Result<Mover, Interrupt> {
        let known = self.known().sharing.mover(access, may_lose_power);
        known.map_or_else(|| self.note(access, may_lose_power, power_matters), Ok)
    }

    #[cold]
    fn note(
        &mut self,
        access: Access,
        may_lose_power: bool,
        power_matters: bool,
    ) -> Result<Mover, Interrupt> {
        self.learner()?.knowledge.sharing.note(access, power_matters);
        self.mover(access, may_lose_power, power_matters)
    }
}

/// Where a process is. In a task, `node` says where; between tasks, `kept` numbers its volatile
/// state.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub node: NodeId,
    pub kept: u32,
}

/// An implementation of [`Processes`] that looks steps up in the cache, and runs no future on a
/// hit.
pub(super) struct Cached<'a> {
    pub source: Source<'a>,
    pub cursors: [Cursor; super::PROCESSES_MAX],
    /// Set if the last step could not be taken. The world is then no longer meaningful.
    pub interrupt: Option<Interrupt>,
}

impl<'a> Cached<'a> {
    pub fn new(source: Source<'a>) -> Self {
        let cursors = [Cursor { node: NodeId(0), kept: 0 }; super::PROCESSES_MAX];
        Self { source, cursors, interrupt: None }
    }

    /// The node at which a task would begin.
    #[inline]
    pub fn root(&mut self, process: ProcessId, task: Task) -> Result<NodeId, Interrupt> {
        let start = (process, self.cursors[process.index()].kept, task);
        match self.source.known().tasks.root(start) {
            Some(root) => Ok(root),
            None => self.source.learner().map(|it| it.knowledge.tasks.learn_root(start, it.live)),
        }
    }

    /// The node that a reply would lead to.
    #[inline(always)]
    pub fn child(
        &mut self,
        process: ProcessId,
        parent: NodeId,
        reply: u128,
    ) -> Result<NodeId, Interrupt> {
        match self.source.known().tasks.child(parent, reply) {
            Some(child) => Ok(child),
            None => self.learn_child(process, parent, reply),
        }
    }

    #[cold]
    fn learn_child(
        &mut self,
        process: ProcessId,
        parent: NodeId,
        reply: u128,
    ) -> Result<NodeId, Interrupt> {
        self.source
            .learner()
            .map(|it| it.knowledge.tasks.learn_child(process, parent, reply, it.live))
    }

    /// Called when a reply holds a poison byte. Fails if this pass may have poisoned that address,
    /// since the process would then see a value that memory never held.
    #[cold]
    fn check_poison(&mut self, process: ProcessId) -> Result<(), Interrupt> {
        let address = self.request(process).address;
        if !self.source.known().sharing.is_scratch(address) {
            return Ok(());
        }
        self.source.learner()?.knowledge.sharing.note_needed(address);
        Err(Interrupt::ReadPoison)
    }

    #[inline(always)]
    fn enter(&mut self, process: ProcessId, node: Result<NodeId, Interrupt>) -> Next {
        let cursor = &mut self.cursors[process.index()];
        let pause = node.map(|node| {
            cursor.node = node;
            self.source.known().tasks.pause(node)
        });
        self.interrupt = Some(match pause {
            Ok(Pause::Access(_)) => return Next::Access,
            Ok(Pause::Reserve(_, shape, count)) => return Next::Reserve(shape, count as usize),
            Ok(Pause::Done(completion, kept)) => {
                cursor.kept = kept;
                return Next::Done(completion);
            }
            Ok(Pause::Broken) => Interrupt::Failed,
            Err(interrupt) => interrupt,
        });
        Next::Done(Completion::Finished)
    }
}

impl Processes for Cached<'_> {
    fn begin(&mut self, process: ProcessId, task: Task) -> Next {
        let root = self.root(process, task);
        self.enter(process, root)
    }

    #[inline(always)]
    fn resume(&mut self, process: ProcessId, reply: u128) -> Next {
        let parent = self.cursors[process.index()].node;
        let is_true = if has_poison(reply) { self.check_poison(process) } else { Ok(()) };
        let child = is_true.and_then(|()| self.child(process, parent, reply));
        self.enter(process, child)
    }

    #[inline(always)]
    fn request(&self, process: ProcessId) -> Request {
        *self.source.known().tasks.request(self.cursors[process.index()].node)
    }

    fn reservation(&self, process: ProcessId) -> (&'static Shape, usize) {
        match self.source.known().tasks.pause(self.cursors[process.index()].node) {
            Pause::Reserve(_, shape, count) => (shape, count as usize),
            _ => unreachable!("no allocation is due"),
        }
    }

    #[inline]
    fn crash(&mut self, process: ProcessId) {
        self.cursors[process.index()].kept = self.source.known().fresh[process.index()];
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        if let Some(&op) = self.source.known().observations.get(&(index, last)) {
            return op;
        }
        let learnt = self.source.learner().and_then(|Learner { knowledge, live, .. }| {
            let op = catch_panic(|| live.observation(index, last)).or(Err(Interrupt::Failed))?;
            knowledge.observations.insert((index, last), op);
            Ok(op)
        });
        self.interrupt = learnt.err();
        learnt.ok()?
    }
}
