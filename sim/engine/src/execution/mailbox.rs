//! The simulated [`Memory`].
//!
//! An access posts its request in a mailbox and suspends. The world carries it out when the process
//! is next chosen, so a scheduler can see what each process is about to do. Waking a deep future is
//! most of the cost of a step, so for a [`Stretch`] the mailbox is lent the machine and answers at
//! once.

use super::futility::Claim;
use super::halt::HaltKind;
use super::status::ProcessStatus;
use super::stretch::{Kinds, Steps, Stretch};
use super::task::Point;
use crate::machine::{Machine, MachineKind};
use crate::set::first_processes;
use crashbed_memory::{Address, Instruction, Layout, Memory, ProcessId, Request, Shape, Site};
use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

/// The tag of the placeholder machine, which a mailbox holds while it has not borrowed the real
/// one. It lies beyond the end of every stretch.
const PLACEHOLDER: u32 = u32::MAX;

const LOAD: usize = Instruction::Load as usize;
const STORE: usize = Instruction::Store as usize;
const CAS: usize = Instruction::Cas as usize;
const FLUSH: usize = Instruction::Flush as usize;
const FENCE: usize = Instruction::Fence as usize;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mail {
    None,
    Access,
    Reserve,
    Reply,
    /// The reply to an instruction that the policy drops.
    Dropped,
}

/// Says whether a run that holds about so many bytes may go on.
pub(super) type GoesOn = Rc<dyn Fn(usize) -> bool>;

pub(super) struct Mailbox {
    process: ProcessId,
    pub crashed: Cell<bool>,
    pub mail: Cell<Mail>,
    request: Cell<Request>,
    /// The request's kind and line, which choosers ask for at every turn.
    step: Cell<Steps>,
    reserve: Cell<Option<(&'static Shape, usize)>>,
    pub reply: Cell<u128>,
    /// The process's last step.
    pub last: Cell<Point>,
    /// The instructions that the flush policy drops. They are not steps.
    pub dropped: Cell<Kinds>,
    /// The last dropped instruction, for naming it if its `.await` is missing.
    last_dropped: Cell<Point>,
    /// The accesses that the process may make on the borrowed machine without suspending.
    pub stretch: Cell<Stretch>,
    pub status: Arc<ProcessStatus>,
    /// The machine while it is borrowed, and otherwise a placeholder.
    machine: RefCell<Box<Machine>>,
    /// What compiled code says of its present loop.
    pub claim: Cell<Claim>,
    /// The limits on compiled code that computes without an access: when to stop, and the most
    /// jumps in one call.
    pub limits: RefCell<(GoesOn, u64)>,
    /// The jumps that such code has told of.
    pub jumps: Cell<u64>,
}

/// The memory that algorithms run on under every simulating engine.
#[derive(Clone)]
pub struct Sim(pub(super) Rc<Mailbox>);

impl Sim {
    /// The memories of `count` processes, each with a mailbox of its own.
    pub fn for_processes(count: usize) -> Vec<Self> {
        first_processes(count).map(Self::new).collect()
    }

    pub(super) fn new(process: ProcessId) -> Self {
        let mut placeholder = Box::new(Machine::new(MachineKind::Ppm.into(), &Layout::new(1)));
        placeholder.set_tag(PLACEHOLDER);
        Self(Rc::new(Mailbox {
            process,
            crashed: Cell::new(false),
            mail: Cell::new(Mail::None),
            request: Cell::new(Request::bare(Instruction::Spin)),
            step: Cell::default(),
            reserve: Cell::new(None),
            reply: Cell::new(0),
            last: Cell::new(Point::Start),
            dropped: Cell::default(),
            last_dropped: Cell::new(Point::Start),
            stretch: Cell::default(),
            status: Arc::default(),
            machine: RefCell::new(placeholder),
            claim: Cell::default(),
            jumps: Cell::new(0),
            limits: RefCell::new((Rc::new(|_| true), u64::MAX)),
        }))
    }

    /// Makes a request, and gives the reply if that comes at once. If not, [`reply`](Self::reply)
    /// must be awaited.
    #[inline(always)]
    pub fn ask(&self, request: Request) -> Option<u128> {
        drop(self.perform(request));
        match self.0.take_reply() {
            Poll::Ready(reply) => Some(reply),
            Poll::Pending => None,
        }
    }

    /// The reply to a request that was not answered at once.
    pub fn reply(&self) -> impl Future<Output = u128> {
        poll_fn(|_| self.0.take_reply())
    }

    /// Makes the process's next request wait for the world, which has news of its system to take in.
    pub fn end_stretch(&self) {
        self.0.stretch.take();
    }

    /// Gives `land` each store to a system's memory that has left its buffer during the present
    /// step.
    #[inline]
    pub fn take_landed(&self, mut land: impl FnMut(ProcessId, Address)) {
        self.0.machine.borrow_mut().landed().drain(..).for_each(|it| land(it.0, it.1));
    }

    /// Lets a system use the machine within the step that has just been granted.
    pub fn with_machine<T>(&self, work: impl FnOnce(&mut Machine) -> T) -> T {
        assert!(self.0.has_machine(), "a step has been granted");
        work(&mut self.0.machine.borrow_mut())
    }

    /// Tells of `more` jumps of compiled code, which has now made so many in one call and holds
    /// about so many bytes. That ends the run if it is past a limit.
    pub fn note_computing(&self, more: u64, jumps: u64, bytes: usize) {
        self.0.jumps.set(self.0.jumps.get() + more);
        let (goes_on, jumps_max) = &*self.0.limits.borrow();
        self.0.status.note_computing();
        if jumps > *jumps_max {
            HaltKind::Overlong.raise(format!("it is still computing after {jumps_max} jumps"));
        } else if !goes_on(bytes) {
            HaltKind::Stopped.raise("it was stopped".into());
        }
    }

    /// Says how many laps compiled code has made of a loop that it cannot leave by itself, or 0.
    pub fn note_futile_laps(&self, laps: u32) {
        self.0.claim.set(self.0.claim.get().with_laps(laps));
    }

    /// Makes a load at once, if it is within the stretch and changes nothing.
    #[inline]
    pub fn try_load(&self, address: Address, bytes: u8, site: Site) -> Option<u128> {
        self.0.load_now(site, |machine| machine.try_load_any(self.0.process, address, bytes))
    }
}

impl Mailbox {
    /// Lends the machine or gives it back. Its tag must be the number of choices so far, and each
    /// step raises it.
    #[inline(always)]
    pub fn exchange(&self, machine: &mut Box<Machine>) {
        std::mem::swap(machine, &mut self.machine.borrow_mut());
    }

    pub fn has_machine(&self) -> bool {
        self.machine.borrow().tag() != PLACEHOLDER
    }

    /// Makes this the access that the process is to make next.
    #[inline(always)]
    pub fn ask(&self, request: Request) {
        self.request.set(request);
        self.step.set(Steps::of(Point::Access(request.site, request.instruction)));
    }

    #[inline(always)]
    pub fn request(&self) -> Request {
        self.request.get()
    }

    #[inline(always)]
    pub fn step(&self) -> Steps {
        self.step.get()
    }

    pub fn reservation(&self) -> (&'static Shape, usize) {
        self.reserve.get().expect("it comes with the mail")
    }

    #[inline(always)]
    pub fn answer(&self, reply: u128) {
        self.reply.set(reply);
        self.mail.set(Mail::Reply);
    }

    #[inline(always)]
    fn check_empty(&self) {
        if self.mail.get() != Mail::None {
            self.missing_await();
        }
    }

    /// Reports that the algorithm started an access and did not await it.
    #[cold]
    pub fn missing_await(&self) -> ! {
        let Request { site, instruction, .. } = self.request.get();
        let asked = match self.mail.get() {
            Mail::Access => Point::Access(site, instruction),
            Mail::Dropped => self.last_dropped.get(),
            _ => self.last.get(),
        };
        let what = match asked {
            Point::Access(site, instruction) if self.mail.get() != Mail::Reserve => {
                format!("the {} at {site}", instruction.name())
            }
            _ => "an allocation".to_owned(),
        };
        misused(format!("{what} lacks its `.await`"))
    }

    #[inline(always)]
    fn post(&self, request: Request) {
        self.check_empty();
        let point = Point::Access(request.site, request.instruction);
        if request.instruction.persists() && self.dropped.get().holds(point) {
            self.last_dropped.set(point);
            self.reply.set(0);
            return self.mail.set(Mail::Dropped);
        }
        let machine = &mut **self.machine.borrow_mut();
        let steps = machine.tag();
        self.status.access(request.site, request.instruction, steps);
        if self.stretch.get().covers(steps as usize, Steps::of(point)) {
            machine.set_tag(steps + 1);
            if let Ok(reply) = machine.execute(self.process, &request) {
                self.last.set(point);
                return self.answer(reply);
            }
            // A bad access changes nothing, and is left for the world. So is one that must wait.
            machine.set_tag(steps);
        }
        self.ask(request);
        self.mail.set(Mail::Access);
        self.status.check_depth();
    }

    /// [`post`](Self::post), specialized for the instruction at `INDEX` of [`Instruction::ALL`] and for
    /// 8 or 16 bytes. With one copy for all, runs of a queue, a stack or a list take 10 to 20% longer.
    #[inline(never)]
    fn post_as<const INDEX: usize, const WIDE: bool>(
        &self,
        address: Address,
        site: Site,
        expected: u128,
        operand: u128,
    ) {
        self.post(Request::raw(Instruction::ALL[INDEX], address, WIDE, expected, operand, site));
    }

    /// Makes a load if it is within the stretch, and `read` finds its value.
    #[inline(always)]
    fn load_now(&self, site: Site, read: impl FnOnce(&Machine) -> Option<u128>) -> Option<u128> {
        let (point, mut machine) =
            (Point::Access(site, Instruction::Load), self.machine.try_borrow_mut().ok()?);
        let steps = machine.tag();
        let is_within = self.stretch.get().covers(steps as usize, Steps::of(point));
        let reply = is_within.then(|| read(&machine))??;
        self.status.access(site, Instruction::Load, steps);
        machine.set_tag(steps + 1);
        self.last.set(point);
        Some(reply)
    }

    /// Most accesses are plain loads within a stretch. This answers them without making a call, and
    /// so without saving registers.
    #[inline(never)]
    fn post_load<const WIDE: bool>(&self, address: Address, site: Site) {
        let read = |it: &Machine| it.try_load(address, if WIDE { 16 } else { 8 });
        if self.mail.get() == Mail::None
            && let Some(reply) = self.load_now(site, read)
        {
            return self.answer(reply);
        }
        self.post_as::<LOAD, WIDE>(address, site, 0, 0);
    }

    #[inline(never)]
    fn post_other(&self, request: &Request) {
        let mut request = *request;
        // A non-temporal store relies on a fence for its order. If the policy drops fences, it has
        // to become an ordinary store.
        if request.instruction == Instruction::NonTemporalStore
            && self.dropped.get().holds(Point::Access(request.site, Instruction::Fence))
        {
            request.instruction = Instruction::Store;
        }
        self.post(request);
    }

    #[inline(never)]
    fn post_reserve(&self, shape: &'static Shape, count: usize, site: Site) {
        self.check_empty();
        let machine = &mut **self.machine.borrow_mut();
        if machine.tag() != PLACEHOLDER
            && !machine.is_reusing()
            && let Ok(address) = machine.reserve(self.process, shape, count, site)
        {
            return self.answer(address.get().into());
        }
        let bytes = shape.bytes().saturating_mul(count as u64).into();
        self.ask(Request::raw(Instruction::Allocate, Address::NULL, false, 0, bytes, site));
        self.reserve.set(Some((shape, count)));
        self.mail.set(Mail::Reserve);
    }

    #[inline(always)]
    fn take_reply(&self) -> Poll<u128> {
        if self.mail.get() < Mail::Reply {
            return Poll::Pending;
        }
        self.mail.set(Mail::None);
        Poll::Ready(self.reply.get())
    }
}

/// Panics without a source location, which would point into crashbed although the mistake is in the
/// algorithm.
#[cold]
pub(super) fn misused(how: String) -> ! {
    HaltKind::Panic.raise(how)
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
        use Instruction::{Cas, Fence, Flush, Load, Store};
        let (mailbox, Request { address, site, expected, operand, .. }) = (&*self.0, request);
        // Once this is inlined, the instruction and the size are nearly always constants.
        match (request.instruction, request.bytes()) {
            _ if request.is_irregular() | request.is_continuation() => {
                mailbox.post_other(&{ request })
            }
            (Load, 8) => mailbox.post_load::<false>(address, site),
            (Load, 16) => mailbox.post_load::<true>(address, site),
            (Store, 8) => mailbox.post_as::<STORE, false>(address, site, 0, operand),
            (Store, 16) => mailbox.post_as::<STORE, true>(address, site, 0, operand),
            (Cas, 8) => mailbox.post_as::<CAS, false>(address, site, expected, operand),
            (Cas, 16) => mailbox.post_as::<CAS, true>(address, site, expected, operand),
            (Flush, _) => mailbox.post_as::<FLUSH, false>(address, site, 0, 0),
            (Fence, _) => mailbox.post_as::<FENCE, false>(address, site, 0, 0),
            _ => mailbox.post_other(&{ request }),
        }
        poll_fn(move |_| mailbox.take_reply())
    }

    #[inline]
    fn reserve(&self, shape: &'static Shape, count: usize) -> impl Future<Output = Address> {
        self.reserve_at(shape, count, Site::caller())
    }

    #[inline]
    fn reserve_at(
        &self,
        shape: &'static Shape,
        count: usize,
        site: Site,
    ) -> impl Future<Output = Address> {
        let mailbox = &*self.0;
        mailbox.post_reserve(shape, count, site);
        poll_fn(move |_| mailbox.take_reply().map(|bits| Address::new(bits as u64)))
    }
}
