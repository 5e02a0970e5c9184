//! What each working thread shows of itself.

use super::host::HostThread;
use super::stall::{Cause, Place, Spot, Stage, Stall};
use crashbed_engine::execution::{Door, OpId, Sign};
use crashbed_memory::ProcessId;
use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

const NO_RUN: u64 = u64::MAX;

thread_local!(static OWN: OnceCell<Arc<Pulse>> = const { OnceCell::new() });

/// The threads of all jobs.
static WATCHED: Mutex<Vec<Weak<Pulse>>> = Mutex::new(Vec::new());

/// Describes an instance's operations, on any thread.
pub(crate) type OpNames = Box<dyn Fn(OpId) -> Option<String> + Send + Sync>;

/// What to print on standard output, if a stack overflow ends the process.
pub(crate) type LastWords = Box<dyn Fn(&Stall) -> Option<String> + Send + Sync>;

/// One campaign's work, on any number of threads.
pub(super) struct Job {
    pub name: String,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    pub last_words: LastWords,
    lowest_failure: AtomicU64,
    is_abandoned: AtomicBool,
}

impl Job {
    pub fn new(name: &str, last_words: LastWords) -> Self {
        let (lowest_failure, is_abandoned) = (NO_RUN.into(), false.into());
        Self { name: name.into(), last_words, lowest_failure, is_abandoned }
    }

    /// Makes the threads that still work stop for good before their next run.
    pub fn abandon(&self) {
        self.is_abandoned.store(true, Relaxed);
    }
}

/// The processes of one instance.
struct Cast {
    signs: Vec<Weak<Sign>>,
    names: OpNames,
}

/// Tells one step of a user's code from all that come soon before or after it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Moment(usize, u64);

/// One thread, as others see it.
#[derive(Default)]
pub(crate) struct Pulse {
    pub(super) job: Option<Arc<Job>>,
    pub(super) thread: Option<HostThread>,
    doors: [Door; Stage::ALL.len()],
    run: AtomicU64,
    casts: Mutex<Vec<Cast>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pulse {
    /// Does `work` with the pulse of this thread.
    #[inline]
    pub fn own<T>(work: impl FnOnce(&Arc<Self>) -> T) -> T {
        OWN.with(|own| work(own.get_or_init(Arc::default)))
    }

    /// Makes a thread that has just started part of a job.
    pub(super) fn join(job: Arc<Job>, run: Option<u64>) {
        let (job, thread, run) = (Some(job), HostThread::current(), run.unwrap_or(NO_RUN).into());
        let pulse = Arc::new(Self { job, thread, run, ..Self::default() });
        let mut watched = locked(&WATCHED);
        watched.retain(|pulse| pulse.strong_count() > 0);
        watched.push(Arc::downgrade(&pulse));
        OWN.with(|own| drop(own.set(pulse)));
    }

    pub(super) fn watched() -> Vec<Arc<Self>> {
        locked(&WATCHED).iter().filter_map(Weak::upgrade).collect()
    }

    /// Shows the processes of an instance that this thread has made, for as long as they exist.
    pub fn show(&self, signs: impl Iterator<Item = Arc<Sign>>, names: OpNames) {
        if self.job.is_some() {
            let signs = signs.inspect(|sign| sign.watch()).map(|sign| Arc::downgrade(&sign));
            let mut casts = locked(&self.casts);
            casts.retain(|cast| cast.signs[0].strong_count() > 0);
            casts.push(Cast { signs: signs.collect(), names });
        }
    }

    /// Runs a user's code that belongs to no process.
    #[inline(always)]
    pub fn during<T>(&self, stage: Stage, code: impl FnOnce() -> T) -> T {
        self.doors[stage as usize].pass(code)
    }

    /// Makes the seeded run with this number, which may fail or be stopped.
    #[inline]
    pub fn numbered<E, S>(
        &self,
        run: u64,
        make: impl FnOnce() -> Result<Result<(), E>, S>,
    ) -> Result<Result<(), E>, S> {
        while self.job.as_ref().is_some_and(|job| job.is_abandoned.load(Relaxed)) {
            std::thread::park();
        }
        self.run.store(run, Relaxed);
        let outcome = make();
        self.run.store(NO_RUN, Relaxed);
        if let (Ok(Err(_)), Some(job)) = (&outcome, &self.job) {
            job.lowest_failure.fetch_min(run, Relaxed);
        }
        outcome
    }

    pub(super) fn run(&self) -> Option<u64> {
        Some(self.run.load(Relaxed)).filter(|&run| run != NO_RUN)
    }

    fn in_stage(&self) -> Option<(Stage, u32)> {
        let visit = |stage: Stage| Some((stage, self.doors[stage as usize].visit()?));
        Stage::ALL.into_iter().find_map(visit)
    }

    /// Looks at the process whose code is running, if there is one.
    fn in_task<T>(&self, look: impl Fn(ProcessId, &Sign, &OpNames) -> Option<T>) -> Option<T> {
        // A thread whose stack overflowed might never let go.
        self.casts.try_lock().ok()?.iter().find_map(|Cast { signs, names }| {
            ProcessId::all(signs.len()).zip(signs).find_map(|(process, sign)| {
                look(process, &*sign.upgrade().filter(|sign| sign.step().is_some())?, names)
            })
        })
    }

    /// `None` while no code of the user's runs.
    pub(super) fn moment(&self) -> Option<Moment> {
        let stage = self.in_stage().map(|(stage, visit)| Moment(stage as usize, visit.into()));
        let task = |_, sign: &Sign, _: &_| Some(Moment((&raw const *sign).addr(), sign.step()?));
        stage.or_else(|| self.in_task(task))
    }

    pub(super) fn is_too_deep(&self) -> bool {
        self.in_task(|_, sign, _| Some(sign.is_too_deep())) == Some(true)
    }

    /// Names the code that is running.
    pub(super) fn stall(&self, cause: Cause) -> Option<Stall> {
        let task = |process, sign: &Sign, names: &OpNames| {
            let (task, last) = (sign.task(), sign.last_access());
            let op = task.invocation().and_then(|invocation| names(invocation.op));
            Some(Place::Task(Spot { process, task, op, last }))
        };
        let place = self.in_stage().map(|it| Place::Stage(it.0)).or_else(|| self.in_task(task))?;
        let (run, failure) = (self.run(), self.job.as_ref()?.lowest_failure.load(Relaxed));
        Some(Stall { place, cause, run, follows_failure: run.is_some_and(|run| failure < run) })
    }
}
