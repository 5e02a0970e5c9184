//! Finds state that a subject keeps outside its simulated memory.
//!
//! A task must be a function of its process's `Local` and of the replies that it gets. So the tasks
//! of recorded runs are made again from their replies alone: on a new thread, on newly laid-out
//! subjects and in another order. That loses what the subject or a thread-local held, and leaves
//! other values in a static. State that decides nothing makes no difference.

use super::budget::Budget;
use super::instance::Instance;
use crate::Entry;
use crate::subject::{LooseOp, Parts, Spec};
use crate::watchdog::{self, Spot};
use crashbed_engine::execution::{
    Chooser, Completion, Exchange, Journal, Live, Next, Order, Processes, Task, Watcher,
    catch_panic,
};
use crashbed_memory::{Fate, ProcessId, Request};

/// The highest step bound of a recorded run, which keeps an audit short.
const STEPS_MAX: usize = 50_000;

/// So many lives get a subject of their own. The rest share the last, as `layout` may be slow.
const LAYOUTS_MAX: usize = 48;

/// What a task goes on to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Deed {
    Access(Request),
    /// Anything else, in words such as "return 7".
    Other(String),
    Panic,
}

impl Deed {
    fn of(pause: Option<(Next, Request)>, spec: &dyn Spec) -> Self {
        let Some((next, request)) = pause else { return Self::Panic };
        Self::Other(match next {
            Next::Access => return Self::Access(request),
            Next::Reserve(shape, count) => format!("allocate {count} × {} bytes", shape.bytes()),
            Next::Done(Completion::Finished) => "end".into(),
            Next::Done(Completion::Returned(it)) => format!("return {}", spec.describe_result(it)),
            Next::Done(Completion::Recovered(fate)) => match fate {
                Fate::TookEffect(it) => format!("say that it gave {}", spec.describe_result(it)),
                Fate::NoEffect => "say that it had no effect".into(),
                Fate::Unknown => "say that it cannot tell".into(),
            },
        })
    }
}

/// Where a task that is made again by itself leaves the recorded one.
#[derive(Clone, Debug)]
pub(crate) struct Parting {
    /// Which of the recorded runs it is in, from 0.
    pub run: usize,
    /// The choice of that run after which they part, from 1.
    pub choice: usize,
    pub spot: Spot,
    pub recorded: Deed,
    pub alone: Deed,
}

/// A task, with all that it was told and did.
struct Recorded {
    task: Task,
    op: Option<LooseOp>,
    /// Each choice that woke it, with the reply, and what it did then. The first has no reply.
    turns: Vec<(usize, Option<u128>, Deed)>,
}

/// A process's tasks from one crash to the next.
struct Life {
    process: ProcessId,
    tasks: Vec<Recorded>,
}

/// Recorded runs, each as its lives in the order of their starts.
#[derive(Default)]
pub(crate) struct Audit(Vec<Vec<Life>>);

impl Audit {
    /// Makes a run of the instance's present operations, under a watcher that sees every step. It
    /// is not judged.
    pub fn record<W: Watcher>(
        &mut self,
        instance: &mut Instance,
        chooser: &mut impl Chooser,
        watcher: &mut W,
    ) {
        const { assert!(W::WATCHES) };
        let Instance { execution, spec, settings, broken, .. } = instance;
        execution.parts().1.journal = Some(Journal::default());
        execution.set_steps_max(settings.step_bound().min(STEPS_MAX));
        if broken.is_none() {
            // What the tasks did on the way to a fault is of interest too.
            let _ = execution.run(chooser, watcher);
        }
        execution.set_steps_max(settings.step_bound());
        let journal = execution.parts().1.journal.take().unwrap_or_default();
        self.0.push(lives(&journal.exchanges, settings.all_processes(), &**spec));
    }

    /// The first parting of the first run that has one.
    pub fn parting(&self, entry: &Entry, budget: &Budget) -> Option<Parting> {
        let search = || {
            let mut understudy = Understudy { entry, budget, parts: None, layouts: 0 };
            self.0.iter().enumerate().find_map(|(run, lives)| {
                let partings = lives.iter().rev().filter_map(|life| understudy.relive(life));
                Some(Parting { run, ..partings.min_by_key(|parting| parting.choice)? })
            })
        };
        std::thread::scope(|scope| match watchdog::spawn(scope, search) {
            Some(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            None => search(),
        })
    }
}

fn lives(exchanges: &[Exchange], processes: usize, spec: &dyn Spec) -> Vec<Life> {
    let (mut lives, mut present) = (Vec::new(), vec![None; processes]);
    for &Exchange { choice, process, order, pause } in exchanges {
        let reply = match order {
            Order::Crash => {
                present[process.index()] = None;
                continue;
            }
            Order::Begin(_) => None,
            Order::Resume(reply) => Some(reply),
        };
        let life = *present[process.index()].get_or_insert_with(|| {
            lives.push(Life { process, tasks: Vec::new() });
            lives.len() - 1
        });
        let tasks = &mut lives[life].tasks;
        if let Order::Begin(task) = order {
            let op = task.invocation().map(|invocation| spec.loosen(invocation.op));
            tasks.push(Recorded { task, op, turns: Vec::new() });
        }
        let task = tasks.last_mut().expect("only a task that has begun is resumed");
        task.turns.push((choice, reply, Deed::of(pause, spec)));
    }
    lives
}

/// Makes lives again, with no machine.
struct Understudy<'a> {
    entry: &'a Entry,
    budget: &'a Budget,
    parts: Option<Parts>,
    layouts: usize,
}

impl Understudy<'_> {
    fn relive(&mut self, life: &Life) -> Option<Parting> {
        self.budget.check().ok()?;
        if self.parts.is_none() || self.layouts < LAYOUTS_MAX {
            self.parts = None;
            self.parts = catch_panic(|| self.entry.build.parts(&self.entry.settings)).ok();
            self.layouts += 1;
        }
        let Parts { live, spec, .. } = self.parts.as_mut()?;
        let parting = life.repeat(live, &**spec)?;
        self.parts = None;
        if !matches!(life.tasks[0].task, Task::Apply(_)) {
            return Some(parting);
        }
        // Until a crash, a process may lean on what the constructor left anywhere.
        let instance = Instance::within(self.entry, self.budget).ok();
        let mut instance = instance.filter(|it| it.broken.is_none())?;
        life.repeat(instance.execution.parts().1, &*instance.spec)
    }
}

impl Life {
    /// Makes the tasks in order, and then backwards, each from the `Local` that it had.
    fn repeat(&self, live: &mut Live, spec: &dyn Spec) -> Option<Parting> {
        let process = self.process;
        let mut both_ways = || {
            live.crash(process);
            let mut locals = Vec::new();
            for task in &self.tasks {
                locals.push(live.save(process));
                task.repeat(process, live, spec)?;
            }
            // What a panic leaves behind, such as a poisoned lock, is not the mistake.
            let sound = self.tasks.iter().zip(locals).filter(|_| !self.ends_in_panic());
            for (task, local) in sound.rev() {
                live.load(process, local);
                task.repeat(process, live, spec)?;
            }
            live.crash(process);
            Ok(())
        };
        catch_panic(&mut both_ways).ok()?.err().map(|parting: Box<Parting>| *parting)
    }

    fn ends_in_panic(&self) -> bool {
        let last = self.tasks.last().and_then(|task| task.turns.last());
        last.is_some_and(|turn| turn.2 == Deed::Panic)
    }
}

impl Recorded {
    fn repeat(
        &self,
        process: ProcessId,
        live: &mut Live,
        spec: &dyn Spec,
    ) -> Result<(), Box<Parting>> {
        let (mut task, op) = (self.task, self.op.as_ref().map(|op| spec.adopt(op)));
        if let (Task::Apply(it) | Task::Restart(Some(it)), Some(op)) = (&mut task, op) {
            it.op = op;
        }
        let mut last = None;
        for &(choice, reply, ref recorded) in &self.turns {
            let next = catch_panic(|| match reply {
                None => live.begin(process, task),
                Some(reply) => live.resume(process, reply),
            });
            let alone = Deed::of(next.ok().map(|next| (next, live.request(process))), spec);
            if alone != *recorded {
                let spot = Spot { process, task, op: op.map(|op| spec.describe_op(op)), last };
                return Err(
                    Parting { run: 0, choice, spot, recorded: recorded.clone(), alone }.into()
                );
            }
            if let Deed::Access(request) = alone {
                last = Some((request.site, request.instruction));
            }
        }
        Ok(())
    }
}

/// The watcher that only makes a run go step by step.
pub(crate) struct EveryStep;

impl Watcher for EveryStep {}
