//! A subject's methods as the futures that an execution polls.

use super::tables::Tables;
use crate::Subject;
use crashbed_engine::execution::{
    Completion, HaltKind, Invocation, OpId, ResultId, Sim, Task, Tasks,
};
use crashbed_engine::explore::Interner;
use crashbed_memory::ProcessId;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// All that one process's tasks use.
struct Process<S: Subject> {
    subject: Rc<S>,
    memory: Sim,
    tables: Rc<Tables<S::Model>>,
    local: RefCell<S::Local>,
    call: Cell<Call>,
}

/// Where a process's latest operation stands.
#[derive(Clone, Copy)]
enum Call {
    None,
    Open(Invocation),
    Returned(ResultId),
}

/// Performs one operation after another, and pauses after each. A new future for each would have to
/// be copied into its place.
#[expect(clippy::await_holding_refcell_ref, reason = "a process has one task at a time")]
async fn apply<S: Subject>(process: Rc<Process<S>>) {
    let Process { subject, memory, tables, local, call } = &*process;
    let invoked = |_: &mut Context<'_>| match call.get() {
        Call::Open(invocation) => Poll::Ready(invocation),
        _ => Poll::Pending,
    };
    loop {
        let Invocation { op, sequence } = poll_fn(invoked).await;
        let output = subject.apply(memory, &mut local.borrow_mut(), sequence, tables.op(op)).await;
        call.set(Call::Returned(tables.result_id(&output)));
    }
}

/// The rarer tasks have a future of their own, which keeps that of an operation small and shallow.
#[expect(clippy::await_holding_refcell_ref, reason = "a process has one task at a time")]
async fn maintain<S: Subject>(process: Rc<Process<S>>, task: Task) -> Completion {
    let Process { subject, memory, tables, local, .. } = &*process;
    match task {
        Task::Initialize => subject.initialize(memory).await,
        Task::Repair | Task::Check => {
            if task == Task::Repair {
                subject.repair(memory).await;
            }
            if let Err(why) = subject.check(memory).await {
                refute(why);
            }
        }
        Task::Restart(last) => {
            let local = &mut *local.borrow_mut();
            subject.restart(memory, local).await;
            if let Some(Invocation { op, sequence }) = last {
                let fate = subject.recover(memory, local, sequence, tables.op(op)).await;
                return Completion::Recovered(fate.map(|output| tables.result_id(&output)));
            }
        }
        Task::Apply(_) => unreachable!("operations have their own future"),
        Task::Thread => unreachable!("only a system starts threads"),
    }
    Completion::Finished
}

#[cold]
fn refute(why: String) -> ! {
    HaltKind::BrokenInvariant.raise(format!("The invariant does not hold: {why}"))
}

/// A process with room for its futures, which is allocated once and used again.
struct Slot<S: Subject, A, M> {
    applying: Pin<Box<Option<A>>>,
    maintaining: Pin<Box<Option<M>>>,
    process: Rc<Process<S>>,
}

impl<S: Subject, A, M> Slot<S, A, M> {
    fn restart_with(&mut self, local: S::Local) {
        if let Call::Open(_) = self.process.call.replace(Call::None) {
            self.applying.set(None);
        }
        self.maintaining.set(None);
        *self.process.local.borrow_mut() = local;
    }
}

/// The futures' types cannot be named, so the functions that make them come along.
struct SubjectTasks<S: Subject, A, M, MakeA, MakeM> {
    slots: Vec<Slot<S, A, M>>,
    apply: MakeA,
    maintain: MakeM,
    tables: Rc<Tables<S::Model>>,
    locals: Interner<S::Local>,
}

pub(super) fn tasks<S: Subject>(
    subject: S,
    memories: &[Sim],
    tables: Rc<Tables<S::Model>>,
) -> Box<dyn Tasks> {
    let subject = Rc::new(subject);
    let slot = |memory: &Sim| {
        let (subject, memory, tables) = (subject.clone(), memory.clone(), tables.clone());
        let process = Rc::new(Process {
            subject,
            memory,
            tables,
            local: RefCell::default(),
            call: Cell::new(Call::None),
        });
        Slot { applying: Box::pin(None), maintaining: Box::pin(None), process }
    };
    let slots = memories.iter().map(slot).collect();
    Box::new(SubjectTasks {
        slots,
        apply: apply::<S>,
        maintain: maintain::<S>,
        tables,
        locals: Interner::default(),
    })
}

/// Not inlined, so that the caller needs no room for a future on its stack.
#[inline(never)]
fn start<P, F>(mut slot: Pin<&mut Option<F>>, future: impl FnOnce(Rc<P>) -> F, process: &Rc<P>) {
    slot.set(Some(future(process.clone())));
}

#[inline(always)]
fn poll<F: Future>(slot: Pin<&mut Option<F>>) -> Poll<F::Output> {
    let future = slot.as_pin_mut().expect("only a process with a task is polled");
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[inline(never)]
fn poll_to_end<F: Future>(mut slot: Pin<&mut Option<F>>) -> Option<F::Output> {
    let Poll::Ready(output) = poll(slot.as_mut()) else { return None };
    slot.set(None);
    Some(output)
}

impl<S, A, M, MakeA, MakeM> Tasks for SubjectTasks<S, A, M, MakeA, MakeM>
where
    S: Subject,
    A: Future<Output = ()>,
    M: Future<Output = Completion>,
    MakeA: Fn(Rc<Process<S>>) -> A,
    MakeM: Fn(Rc<Process<S>>, Task) -> M,
{
    fn begin(&mut self, process: ProcessId, task: Task) {
        let slot = &mut self.slots[process.index()];
        match task {
            Task::Apply(invocation) => {
                slot.process.call.set(Call::Open(invocation));
                if slot.applying.is_none() {
                    start(slot.applying.as_mut(), &self.apply, &slot.process);
                }
            }
            _ => start(slot.maintaining.as_mut(), |it| (self.maintain)(it, task), &slot.process),
        }
    }

    fn poll(&mut self, process: ProcessId) -> Option<Completion> {
        let slot = &mut self.slots[process.index()];
        let Call::Open(_) = slot.process.call.get() else {
            return poll_to_end(slot.maintaining.as_mut());
        };
        let _ = poll(slot.applying.as_mut());
        match slot.process.call.get() {
            Call::Returned(result) => Some(Completion::Returned(result)),
            _ => None,
        }
    }

    fn crash(&mut self, process: ProcessId) {
        self.slots[process.index()].restart_with(S::Local::default());
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.tables.observation(index, last)
    }

    fn save_local(&mut self, process: ProcessId) -> u32 {
        self.locals.intern_ref(&self.slots[process.index()].process.local.borrow())
    }

    fn load_local(&mut self, process: ProcessId, local: u32) {
        self.slots[process.index()].restart_with(self.locals[local].clone());
    }
}
