//! Processes as real futures, and the simulated [`Memory`] that they await.
//!
//! An access posts its request in a mailbox and suspends. The world carries it out when the process
//! is next chosen, so a scheduler can see what each process is about to do.

use super::task::{Completion, Next, OpId, Processes, ResultId, Task};
use crate::machine::MachineKind;
use crate::memory::{
    Address, Cell, FlushPolicy, Instruction, Memory, ProcessId, Request, Shape, Site, Treatment,
};
use std::cell::Cell as Slot;
use std::future::{Future, poll_fn};
use std::rc::Rc;
use std::task::Poll;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mail {
    None,
    Access,
    Reserve,
    Reply,
}

struct Mailbox {
    process: ProcessId,
    crashed: Slot<bool>,
    mail: Slot<Mail>,
    request: Slot<Request>,
    reserve: Slot<Option<(&'static Shape, usize)>>,
    reply: Slot<u128>,
}

/// The memory that algorithms run on under every simulating engine.
#[derive(Clone)]
pub struct Sim(Rc<Mailbox>);

impl Sim {
    /// A mailbox for each of so many processes.
    pub fn for_processes(count: usize) -> Vec<Self> {
        let mailbox = |process| Mailbox {
            process,
            crashed: Slot::new(false),
            mail: Slot::new(Mail::None),
            request: Slot::new(Request::bare(Instruction::Spin)),
            reserve: Slot::new(None),
            reply: Slot::new(0),
        };
        ProcessId::all(count).map(|process| Self(Rc::new(mailbox(process)))).collect()
    }
}

impl Mailbox {
    #[inline(always)]
    fn post(&self, mail: Mail) {
        if self.mail.replace(mail) != Mail::None {
            misused("an access was asked for before the one before it was awaited");
        }
    }

    #[inline(always)]
    fn take_reply(&self) -> Poll<u128> {
        if self.mail.get() != Mail::Reply {
            return Poll::Pending;
        }
        self.mail.set(Mail::None);
        Poll::Ready(self.reply.get())
    }
}

#[cold]
fn misused(how: &str) -> ! {
    panic!("{how}")
}

impl Memory for Sim {
    #[inline(always)]
    fn process(&self) -> ProcessId {
        self.0.process
    }

    #[inline]
    fn crashed(&self) -> bool {
        self.0.crashed.take()
    }

    #[inline(always)]
    fn perform(&self, request: Request) -> impl Future<Output = u128> {
        let mailbox = &*self.0;
        mailbox.request.set(request);
        mailbox.post(Mail::Access);
        poll_fn(move |_| mailbox.take_reply())
    }

    #[inline]
    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address> {
        let mailbox = &*self.0;
        mailbox.reserve.set(Some((shape, count)));
        mailbox.post(Mail::Reserve);
        poll_fn(move |_| mailbox.take_reply().map(|bits| Address::new(bits as u64)))
    }
}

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
}

/// Decides which of an algorithm's flushes and fences reach the machine, and adds others.
#[derive(Clone, Debug)]
pub struct Filter {
    policy: FlushPolicy,
    omitted: Vec<(String, Instruction)>,
    /// What `omitted` says of each site met so far, as comparing names is slow.
    met: Vec<(Site, Instruction, bool)>,
}

impl Filter {
    /// Applies a policy, and leaves out the flushes or fences at the `omitted` places (`file:line`).
    pub fn new(
        machine: MachineKind,
        policy: FlushPolicy,
        omitted: Vec<(String, Instruction)>,
    ) -> Self {
        // Where every write is durable at once, a flush is not worth a step.
        let policy = if machine == MachineKind::Ppm { FlushPolicy::None } else { policy };
        Self { policy, omitted, met: Vec::new() }
    }

    fn omits(&mut self, site: Site, instruction: Instruction) -> bool {
        let known = self.met.iter().find(|met| met.1 == instruction && met.0.is(site));
        known.map(|met| met.2).unwrap_or_else(|| {
            let omits = self.omitted.contains(&(site.to_string(), instruction));
            self.met.push((site, instruction, omits));
            omits
        })
    }
}

/// What the Izraelevitz policy still has to do before a process gets its reply.
#[derive(Clone, Copy)]
enum Owed {
    Nothing,
    FlushAndFence,
    Fence(u128),
    Reply(u128),
}

/// Processes that are real futures.
pub struct Live {
    tasks: Box<dyn Tasks>,
    ports: Vec<(Sim, Owed)>,
    filter: Filter,
}

impl Live {
    /// Joins tasks to the mailboxes that their futures await.
    pub fn new(tasks: Box<dyn Tasks>, memories: Vec<Sim>, filter: Filter) -> Self {
        Self {
            tasks,
            ports: memories.into_iter().map(|memory| (memory, Owed::Nothing)).collect(),
            filter,
        }
    }

    /// Makes every process as it is before its first step.
    pub fn reset(&mut self) {
        for process in ProcessId::all(self.ports.len()) {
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
        self.clear_port(process, state & 1 != 0);
    }

    fn clear_port(&mut self, process: ProcessId, crashed: bool) {
        let (Sim(mailbox), owed) = &mut self.ports[process.index()];
        mailbox.mail.set(Mail::None);
        mailbox.crashed.set(crashed);
        *owed = Owed::Nothing;
    }

    #[inline(always)]
    fn advance(&mut self, process: ProcessId) -> Next {
        let (Sim(mailbox), owed) = &mut self.ports[process.index()];
        loop {
            match (self.tasks.poll(process), mailbox.mail.get()) {
                (None, Mail::Access) => {}
                (Some(completion), Mail::None) => return Next::Done(completion),
                (None, Mail::Reserve) => {
                    let (shape, count) = mailbox.reserve.get().expect("it is set with the mail");
                    return Next::Reserve(shape, count);
                }
                (None, _) => misused("the algorithm awaited something other than its memory"),
                (Some(_), _) => misused("an access was asked for and never awaited"),
            }
            let Request { instruction, site, .. } = mailbox.request.get();
            match self.filter.policy.treat(instruction) {
                Treatment::Drop => {}
                Treatment::Run
                    if !self.filter.omitted.is_empty() && self.filter.omits(site, instruction) => {}
                Treatment::Run => return Next::Access,
                Treatment::RunAndPersist => {
                    *owed = Owed::FlushAndFence;
                    return Next::Access;
                }
            }
            mailbox.reply.set(0);
            mailbox.mail.set(Mail::Reply);
        }
    }
}

impl Processes for Live {
    #[inline]
    fn begin(&mut self, process: ProcessId, task: Task) -> Next {
        if matches!(task, Task::Repair | Task::Restart(_)) {
            self.ports[process.index()].0.0.crashed.set(true);
        }
        self.tasks.begin(process, task);
        self.advance(process)
    }

    #[inline(always)]
    fn resume(&mut self, process: ProcessId, mut reply: u128) -> Next {
        let (Sim(mailbox), owed) = &mut self.ports[process.index()];
        if !matches!(owed, Owed::Nothing) {
            let Request { address, site, .. } = mailbox.request.get();
            match std::mem::replace(owed, Owed::Nothing) {
                Owed::FlushAndFence => {
                    *owed = Owed::Fence(reply);
                    mailbox.request.set(
                        Request::on(Instruction::Flush, Cell::<u64>::at(address), 0, 0).at(site),
                    );
                    return Next::Access;
                }
                Owed::Fence(held) => {
                    *owed = Owed::Reply(held);
                    mailbox.request.set(Request::bare(Instruction::Fence).at(site));
                    return Next::Access;
                }
                Owed::Reply(held) => reply = held,
                Owed::Nothing => {}
            }
        }
        mailbox.reply.set(reply);
        mailbox.mail.set(Mail::Reply);
        self.advance(process)
    }

    #[inline(always)]
    fn request(&self, process: ProcessId) -> Request {
        self.ports[process.index()].0.0.request.get()
    }

    fn crash(&mut self, process: ProcessId) {
        self.tasks.crash(process);
        self.clear_port(process, false);
    }

    fn observation(&mut self, index: usize, last: Option<ResultId>) -> Option<OpId> {
        self.tasks.observation(index, last)
    }
}
