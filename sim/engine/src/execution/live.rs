//! Processes that run the algorithm's code, as opposed to the explorer's cached transitions.

use super::journal::{Journal, Order};
use super::mailbox::{Mail, Mailbox, Sim, misused};
use super::status::ProcessStatus;
use super::stretch::{Kinds, Stretch};
use super::system::System;
use super::task::{Completion, Next, OpId, Processes, ResultId, Task};
use crate::machine::Machine;
use crate::set::first_processes;
use crashbed_memory::plan::{Additions, Planner};
use crashbed_memory::{FlushPolicy, Instruction, ProcessId, Request, Shape, Site, Treatment};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

/// An algorithm's futures, one for each process, with their types hidden.
pub trait Tasks {
    /// Builds the future for a task, without polling it.
    fn begin(&mut self, process: ProcessId, task: Task);

    /// Polls a process's future once.
    fn poll(&mut self, process: ProcessId) -> Option<Completion>;

    /// Drops a process's future and what it keeps between tasks.
    fn crash(&mut self, process: ProcessId);

    /// As [`Processes::observation`].
    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId>;

    /// A number for what a process keeps between tasks. Equal states get equal numbers.
    fn save_local(&mut self, process: ProcessId) -> u32;

    /// Drops a process's future, and gives it a state that [`save_local`](Self::save_local) named.
    fn load_local(&mut self, process: ProcessId, local: u32);

    /// Takes the future of a system's thread.
    fn adopt(&mut self, _thread: ProcessId, _life: Life) {
        unreachable!("only a system has threads")
    }
}

type Life = Pin<Box<dyn Future<Output = ()>>>;

/// The tasks of the script's processes, and after them the threads of a system.
struct WithThreads {
    tasks: Box<dyn Tasks>,
    scripted: usize,
    threads: Vec<Option<Life>>,
}

impl Tasks for WithThreads {
    fn begin(&mut self, process: ProcessId, task: Task) {
        if task != Task::Thread {
            self.tasks.begin(process, task);
        }
    }

    fn poll(&mut self, process: ProcessId) -> Option<Completion> {
        let Some(nth) = process.index().checked_sub(self.scripted) else {
            return self.tasks.poll(process);
        };
        let life = self.threads[nth].as_mut().expect("only a living thread is polled");
        let _ = life.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        None
    }

    fn crash(&mut self, process: ProcessId) {
        match process.index().checked_sub(self.scripted) {
            Some(nth) => drop(self.threads.get_mut(nth).and_then(Option::take)),
            None => self.tasks.crash(process),
        }
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.tasks.observation(index, last)
    }

    fn save_local(&mut self, process: ProcessId) -> u32 {
        self.tasks.save_local(process)
    }

    fn load_local(&mut self, process: ProcessId, local: u32) {
        self.tasks.load_local(process, local);
    }

    fn adopt(&mut self, thread: ProcessId, life: Life) {
        let nth = thread.index() - self.scripted;
        self.threads.resize_with(self.threads.len().max(nth + 1), || None);
        self.threads[nth] = Some(life);
    }
}

/// Decides which of an algorithm's flushes and fences reach the machine, and adds others.
#[derive(Clone, Debug)]
pub struct Filter {
    additions: Additions,
    /// Whether reads and writes go through a [`Planner`].
    adds: bool,
    omitted: Vec<(String, Instruction)>,
    /// What `omitted` says of each site met so far, as comparing names is slow.
    met: Vec<(Site, Instruction, bool)>,
    /// The steps that no stretch may include, as the filter or the world must see them.
    intercepted: Kinds,
    /// Whether it adds nothing, and leaves out only what the policy drops.
    is_plain: bool,
}

/// The instructions that a policy treats in this way.
fn treated(policy: FlushPolicy, treatment: Treatment) -> Kinds {
    let instructions = Instruction::ALL.iter().filter(|&&it| policy.treat(it) == treatment);
    instructions.map(|&it| Kinds::access(it)).fold(Kinds::default(), Kinds::and)
}

impl Filter {
    /// Makes the additions, and leaves out the flushes or fences at the `omitted` places (`file:line`).
    pub fn new(additions: Additions, omitted: Vec<(String, Instruction)>) -> Self {
        let adds = additions.is_planned() || additions.policy() == FlushPolicy::Izraelevitz;
        let accesses = treated(FlushPolicy::Izraelevitz, Treatment::RunAndPersist);
        let filtered = (omitted.iter().map(|omitted| Kinds::access(omitted.1)))
            .fold(if adds { accesses } else { Kinds::default() }, Kinds::and);
        let (intercepted, is_plain) = (filtered.and(Kinds::SERVED), filtered == Kinds::default());
        Self { additions, adds, omitted, met: Vec::new(), intercepted, is_plain }
    }

    fn omits(&mut self, site: Site, instruction: Instruction) -> bool {
        let known = self.met.iter().find(|met| met.1 == instruction && met.0 == site);
        known.map(|met| met.2).unwrap_or_else(|| {
            let omits = self.omitted.contains(&(site.to_string(), instruction));
            self.met.push((site, instruction, omits));
            omits
        })
    }
}

/// The flushes and fences that the filter adds to one process's steps.
struct Added {
    planner: Planner,
    /// How the task has ended, if added steps must still be made before it may return.
    completion: Option<Completion>,
}

/// Processes that are real futures.
pub struct Live {
    tasks: Box<dyn Tasks>,
    ports: Vec<(Sim, Added)>,
    filter: Filter,
    /// The operating system under the processes, if there is one.
    pub(super) system: Option<Rc<dyn System>>,
    /// If it is set, it records every order that the processes get.
    pub journal: Option<Journal>,
}

impl Live {
    /// Joins tasks to the mailboxes that their futures await.
    pub fn new(tasks: Box<dyn Tasks>, memories: Vec<Sim>, filter: Filter) -> Self {
        memories.iter().for_each(|memory| {
            memory.0.dropped.set(treated(filter.additions.policy(), Treatment::Drop))
        });
        let added = || Added { planner: Planner::new(filter.additions.clone()), completion: None };
        let ports = memories.into_iter().map(|memory| (memory, added())).collect();
        Self { tasks, ports, filter, system: None, journal: None }
    }

    /// Puts an operating system under the processes.
    #[must_use]
    pub fn on(self, system: Rc<dyn System>) -> Self {
        let (scripted, threads) = (self.ports.len(), Vec::new());
        let tasks = Box::new(WithThreads { tasks: self.tasks, scripted, threads });
        Self { tasks, system: Some(system), ..self }
    }

    /// Makes the future of a thread, and the mailboxes up to its own.
    fn start_thread(&mut self, thread: ProcessId) {
        for process in first_processes(thread.index() + 1).skip(self.ports.len()) {
            let (memory, first) = (Sim::new(process), &self.ports[0].0.0);
            memory.0.dropped.set(first.dropped.get());
            memory.0.limits.replace(first.limits.borrow().clone());
            let planner = Planner::new(self.filter.additions.clone());
            self.ports.push((memory, Added { planner, completion: None }));
        }
        let system = self.system.as_ref().expect("only a system has threads");
        self.tasks.adopt(thread, system.thread(self.ports[thread.index()].0.clone()));
    }

    /// Every mailbox.
    pub(super) fn mailboxes(&self) -> impl Iterator<Item = &Mailbox> {
        self.ports.iter().map(|port| &*port.0.0)
    }

    /// The status that each process publishes for the watchdog.
    pub fn statuses(&self) -> impl Iterator<Item = Arc<ProcessStatus>> {
        self.ports.iter().map(|port| port.0.0.status.clone())
    }

    /// Carries out an order that ends in a pause, and records both if there is a journal.
    #[inline(always)]
    fn journaled(
        &mut self,
        process: ProcessId,
        order: Order,
        work: impl FnOnce(&mut Port<'_>) -> Next,
    ) -> Next {
        if let Some(journal) = &mut self.journal {
            journal.open(process, order);
        }
        let next = work(&mut self.port(process));
        if let Some(journal) = &mut self.journal {
            journal.close(next, self.ports[process.index()].0.0.request());
        }
        next
    }

    #[inline(always)]
    pub(super) fn mailbox(&self, process: ProcessId) -> &Mailbox {
        &self.ports[process.index()].0.0
    }

    #[inline(always)]
    pub(super) fn port(&mut self, process: ProcessId) -> Port<'_> {
        let (Sim(mailbox), added) = &mut self.ports[process.index()];
        Port { mailbox, added, tasks: &mut *self.tasks, filter: &mut self.filter }
    }

    /// The flush and fence sites that have been reached so far, whether or not they were left out.
    /// The list is complete only for the kinds of instruction of which the filter omits some.
    pub fn met(&self) -> impl Iterator<Item = (Site, Instruction)> {
        self.filter.met.iter().map(|&(site, instruction, _)| (site, instruction))
    }

    /// Counts these sites as reached, because a constructor that ran elsewhere has reached them.
    pub(super) fn meet(&mut self, sites: &[(Site, Instruction)]) {
        sites.iter().for_each(|&(site, instruction)| _ = self.filter.omits(site, instruction));
    }

    /// Makes every process as it is before its first step.
    pub fn reset(&mut self) {
        for process in first_processes(self.ports.len()) {
            self.crash(process);
        }
    }

    /// A number for all the volatile state of a process that is between tasks.
    pub fn save(&mut self, process: ProcessId) -> u32 {
        self.tasks.save_local(process) << 1
            | u32::from(self.ports[process.index()].0.0.crashed.get())
    }

    /// Puts a process between tasks, in a state that [`save`](Self::save) named.
    pub fn load(&mut self, process: ProcessId, state: u32) {
        self.tasks.load_local(process, state >> 1);
        self.port(process).clear(state & 1 != 0);
    }
}

impl Processes for Live {
    #[inline]
    fn begin(&mut self, process: ProcessId, task: Task) -> Next {
        if task == Task::Thread {
            self.start_thread(process);
        }
        self.journaled(process, Order::Begin(task), |port| port.begin(process, task))
    }

    #[inline]
    fn resume(&mut self, process: ProcessId, reply: u128) -> Next {
        self.journaled(process, Order::Resume(reply), |port| port.resume(process, reply))
    }

    /// A system's thread looks at the machine after each step, though it makes no further ones.
    #[inline(always)]
    fn with_machine(
        &mut self,
        process: ProcessId,
        machine: &mut Box<Machine>,
        run: impl FnOnce(&mut Self) -> Next,
    ) -> Next {
        if self.system.is_none() {
            return run(self);
        }
        self.mailbox(process).stretch.take();
        self.mailbox(process).exchange(machine);
        let next = run(self);
        self.mailbox(process).exchange(machine);
        next
    }

    #[inline(always)]
    fn request(&self, process: ProcessId) -> Request {
        self.mailbox(process).request()
    }

    fn reservation(&self, process: ProcessId) -> (&'static Shape, usize) {
        self.mailbox(process).reservation()
    }

    fn crash(&mut self, process: ProcessId) {
        if let Some(journal) = &mut self.journal {
            journal.open(process, Order::Crash);
        }
        self.port(process).crash(process);
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.tasks.observation(index, last)
    }
}

/// The process that is stepping now. Unlike [`Live`], it can borrow the machine for a stretch.
pub(super) struct Port<'a> {
    pub mailbox: &'a Mailbox,
    added: &'a mut Added,
    tasks: &'a mut dyn Tasks,
    filter: &'a mut Filter,
}

impl Port<'_> {
    #[inline(always)]
    pub fn reborrow(&mut self) -> Port<'_> {
        Port { mailbox: self.mailbox, added: self.added, tasks: self.tasks, filter: self.filter }
    }

    /// Lets the process make the accesses of a stretch by itself.
    #[inline(always)]
    pub fn allow(&self, stretch: Stretch) {
        self.mailbox.stretch.set(stretch.ending_before(self.filter.intercepted));
    }

    fn clear(&mut self, crashed: bool) {
        self.mailbox.mail.set(Mail::None);
        self.mailbox.crashed.set(crashed);
        self.mailbox.claim.set(self.mailbox.claim.get().with_laps(0));
        if self.filter.adds {
            self.added.planner.clear();
            self.added.completion = None;
        }
    }

    #[inline(always)]
    fn poll(&mut self, process: ProcessId) -> Option<Completion> {
        self.mailbox.status.run(|| self.tasks.poll(process))
    }

    #[inline(always)]
    fn advance(&mut self, process: ProcessId) -> Next {
        match (self.poll(process), self.mailbox.mail.get()) {
            (None, Mail::Access) if self.filter.is_plain => Next::Access,
            (Some(completion), Mail::None) if !self.filter.adds => Next::Done(completion),
            (polled, _) => self.reborrow().apply_filter(process, polled),
        }
    }

    /// Deals with allocations, and with what the filter adds or leaves out.
    #[inline(never)]
    fn apply_filter(&mut self, process: ProcessId, mut polled: Option<Completion>) -> Next {
        loop {
            match (polled, self.mailbox.mail.get()) {
                (None, Mail::Access) => {}
                (Some(completion), Mail::None) => {
                    let Some(first) = self.added.planner.end() else {
                        return Next::Done(completion);
                    };
                    self.added.completion = Some(completion);
                    self.mailbox.ask(first);
                    return Next::Access;
                }
                (None, Mail::Reserve) => {
                    let (shape, count) = self.mailbox.reservation();
                    return Next::Reserve(shape, count);
                }
                (None, _) => {
                    misused("the algorithm awaited something other than its memory".into())
                }
                (Some(_), _) => self.mailbox.missing_await(),
            }
            let request @ Request { instruction, site, .. } = self.mailbox.request();
            if self.filter.adds && instruction.accesses() && !request.address.is_external() {
                self.mailbox.ask(self.added.planner.begin(request));
                return Next::Access;
            } else if !self.filter.omits(site, instruction) {
                return Next::Access;
            }
            self.mailbox.answer(0);
            polled = self.poll(process);
        }
    }

    /// Posts the next added step. After the last one, it gives the process the reply or the return
    /// that was held back.
    #[inline(never)]
    fn resume_added(&mut self, process: ProcessId, reply: u128) -> Next {
        match self.added.planner.next(reply) {
            Ok(request) => {
                self.mailbox.ask(request);
                Next::Access
            }
            Err(held) => self.added.completion.take().map(Next::Done).unwrap_or_else(|| {
                self.mailbox.answer(held);
                self.advance(process)
            }),
        }
    }
}

impl Processes for Port<'_> {
    #[inline(always)]
    fn begin(&mut self, process: ProcessId, task: Task) -> Next {
        if matches!(task, Task::Repair | Task::Restart(_)) {
            self.mailbox.crashed.set(true);
        }
        self.mailbox.status.begin(task);
        self.tasks.begin(process, task);
        self.advance(process)
    }

    #[inline(always)]
    fn resume(&mut self, process: ProcessId, reply: u128) -> Next {
        if self.filter.adds && self.added.planner.is_busy() {
            return self.reborrow().resume_added(process, reply);
        }
        self.mailbox.answer(reply);
        self.advance(process)
    }

    #[inline(always)]
    fn with_machine(
        &mut self,
        _: ProcessId,
        machine: &mut Box<Machine>,
        run: impl FnOnce(&mut Self) -> Next,
    ) -> Next {
        self.mailbox.exchange(machine);
        let next = run(self);
        self.mailbox.exchange(machine);
        next
    }

    #[inline(always)]
    fn request(&self, _: ProcessId) -> Request {
        self.mailbox.request()
    }

    fn reservation(&self, _: ProcessId) -> (&'static Shape, usize) {
        self.mailbox.reservation()
    }

    fn crash(&mut self, process: ProcessId) {
        self.mailbox.status.run(|| self.tasks.crash(process));
        self.clear(false);
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.tasks.observation(index, last)
    }
}
