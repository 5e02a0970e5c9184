//! The main theorem: under crashes, a simulated program has only the original's outcomes.

use super::code::{Interpreter, Listing, OPERATIONS, listings};
use super::oracle::{Outcome, outcomes};
use crashbed_algorithms::capsule::{LineFrame, MaskedFrame};
use crashbed_algorithms::faulty::general::WriteAfterRead;
use crashbed_algorithms::general::{
    BoundedRecovery, ConstantDelay, LowComputationDelay, Simulator,
};
use crashbed_algorithms::program::{Runner, Untransformed};
use crashbed_algorithms::rcas::{AttiyaCas, PaperCas, PerObjectCas};
use crashbed_algorithms::writable::{Amortized, Deamortized, Recycling};
use crashbed_engine::execution::{
    Completion, Event, Execution, Filter, Live, OpId, ResultId, Sim, Task, Tasks,
};
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Profile, Profiler, Random, Strategy};
use crashbed_memory::{Fate, FlushPolicy, Layout, Memory, ProcessId};
use proptest::prelude::{TestCaseError, any};
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestError, TestRng, TestRunner};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

const ORACLE_STATES_MAX: usize = 20_000;
const RUNS: u64 = 40;
const CRASHES: usize = 4;

struct Instance<X, R> {
    program: Interpreter<R>,
    runner: X,
    /// For each result id, the function that gave it and what that saw.
    results: RefCell<Vec<(u32, u64)>>,
}

impl<X: Runner, R: Recycling> Instance<X, R> {
    /// Does a task as a user's program would: an operation that never began is run again.
    async fn perform(&self, memory: &Sim, local: &mut X::Local, task: Task) -> Completion {
        let (invocation, recovered) = match task {
            Task::Initialize => {
                self.program.initialize(memory).await;
                return Completion::Finished;
            }
            Task::Repair | Task::Check | Task::Restart(None) => return Completion::Finished,
            Task::Restart(Some(last)) => {
                (last, self.runner.recover(memory, local, &self.program).await.unwrap())
            }
            Task::Apply(invocation) => (invocation, Fate::NoEffect),
            Task::Thread => unreachable!("only a system starts threads"),
        };
        let (function, sequence) = (invocation.op.0, invocation.sequence);
        let (_, seen) = match recovered {
            Fate::TookEffect((number, output)) if number == sequence => output,
            _ => {
                let call = (function as usize, 0);
                self.runner.run(memory, local, &self.program, sequence, call).await.unwrap()
            }
        };
        let result = ResultId(self.results.borrow().len() as u32);
        self.results.borrow_mut().push((function, seen));
        match task {
            Task::Apply(_) => Completion::Returned(result),
            _ => Completion::Recovered(Fate::TookEffect(result)),
        }
    }

    /// What each function that answered saw. A result counts only once it is in the history: until
    /// the return step, its last fence may be in a store buffer, where a crash rightly undoes it.
    fn take_outcome(&self, history: &[Event]) -> Result<Outcome, String> {
        let (results, mut answers) = (self.results.take(), BTreeMap::new());
        for event in history {
            if let Event::Return(_, result) | Event::Recover(_, Fate::TookEffect(result)) = event {
                let (function, seen) = results[result.0 as usize];
                if answers.insert(function, seen).is_some_and(|earlier| earlier != seen) {
                    return Err(format!("recovery changed the result of function {function}"));
                }
            }
        }
        Ok(answers.into_values().collect())
    }
}

type Running<L> = Pin<Box<dyn Future<Output = (Completion, L)>>>;

/// What a process keeps between tasks, and its task.
type Process<L> = (L, Option<Running<L>>);

struct Driver<X: Runner, R> {
    instance: Rc<Instance<X, R>>,
    memories: Vec<Sim>,
    processes: Vec<Process<X::Local>>,
    observation: OpId,
}

impl<X: Runner, R: Recycling> Tasks for Driver<X, R> {
    fn begin(&mut self, process: ProcessId, task: Task) {
        let (instance, memory) = (self.instance.clone(), self.memories[process.index()].clone());
        let (local, running) = &mut self.processes[process.index()];
        let mut local = std::mem::take(local);
        *running =
            Some(Box::pin(
                async move { (instance.perform(&memory, &mut local, task).await, local) },
            ));
    }

    fn poll(&mut self, process: ProcessId) -> Option<Completion> {
        let (local, running) = &mut self.processes[process.index()];
        let polled = running.as_mut()?.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let Poll::Ready((completion, kept)) = polled else { return None };
        *local = kept;
        Some(completion)
    }

    fn crash(&mut self, process: ProcessId) {
        self.processes[process.index()] = Default::default();
    }

    fn observation(&mut self, index: usize, _: Option<ResultId>) -> Option<OpId> {
        (index == 0).then_some(self.observation)
    }

    fn save_local(&mut self, _: ProcessId) -> u32 {
        unreachable!("only the explorer saves processes")
    }

    fn load_local(&mut self, _: ProcessId, _: u32) {
        unreachable!("only the explorer loads processes")
    }
}

#[derive(Clone, Debug)]
struct Case {
    listing: Listing,
    machine: MachineKind,
    flush: FlushPolicy,
    seed: u64,
}

/// The outcomes of those of a case's runs in which every process came back and finished.
fn simulate<X: Runner, R: Recycling>(case: &Case, crashes: usize) -> Result<Vec<Outcome>, String> {
    let Case { listing, machine, flush, seed } = case.clone();
    let processes = listing.processes;
    let mut layout = Layout::new(processes);
    let instance = Rc::new(Instance {
        program: Interpreter::<R>::layout(&mut layout, listing.clone()),
        runner: X::layout::<Interpreter<R>>(&mut layout),
        results: RefCell::default(),
    });
    let memories = Sim::for_processes(processes);
    let driver = Driver {
        instance: instance.clone(),
        processes: memories.iter().map(|_| Default::default()).collect(),
        memories: memories.clone(),
        observation: OpId(listing.observation() as u32),
    };
    let operations = |memory: &Sim| {
        let first = listing.operation(memory.process().index(), 0) as u32;
        (first..).take(OPERATIONS).map(OpId).collect()
    };
    let script = memories.iter().map(operations).collect();
    let flush = if machine == MachineKind::Ppm { FlushPolicy::None } else { flush };
    let additions = crashbed_memory::plan::Additions::new(flush, &[], &mut layout);
    let live = Live::new(Box::new(driver), memories, Filter::new(additions, Vec::new()));
    let mut execution = Execution::new(machine.into(), &layout, live);
    execution.script_mut().operations = script;
    execution.set_steps_max(1_000_000);
    execution.initialize().map_err(|fault| format!("{fault:?}"))?;

    let (mut profile, mut profiler) = (Profile::guess(processes), Profiler::default());
    let mut found = Vec::new();
    for run in 0..RUNS {
        let mut chooser =
            Random::new(seed, profile.clone(), Strategy::Mix, crashes, CrashKinds::Any);
        chooser.start(run, processes);
        let ended = if run == 0 {
            execution.run(&mut chooser, &mut profiler).map(|()| profile = profiler.profile())
        } else {
            execution.run(&mut chooser, &mut ())
        };
        ended.map_err(|fault| format!("run {run}: {fault:?}"))?;
        let outcome = instance.take_outcome(&execution.world().history)?;
        if outcome.len() == processes * OPERATIONS + 1 {
            found.push(outcome);
        }
    }
    Ok(found)
}

/// Tries `cases` programs, and gives how many outcomes were compared with the original's.
/// `on_fault` judges a case with a run that cannot end.
fn compare<X: Runner, R: Recycling>(
    cases: u32,
    crashes: usize,
    on_fault: fn(String) -> TestCaseError,
) -> Result<usize, TestError<Case>> {
    let flushes = vec![FlushPolicy::Hand, FlushPolicy::Hand, FlushPolicy::Izraelevitz];
    let parts = (listings(), select(MachineKind::ALL), select(flushes), any::<u64>());
    let strategy =
        proptest::strategy::Strategy::prop_map(parts, |(listing, machine, flush, seed)| Case {
            listing,
            machine,
            flush,
            seed,
        });
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 16, ..Config::default() };
    let compared = std::cell::Cell::new(0);
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    TestRunner::new_with_rng(config, rng).run(&strategy, |case| {
        let Some(allowed) = outcomes(&case.listing, ORACLE_STATES_MAX) else {
            return Err(TestCaseError::reject("too many states to enumerate"));
        };
        for outcome in simulate::<X, R>(&case, crashes).map_err(on_fault)? {
            if !allowed.contains(&outcome) {
                return Err(TestCaseError::fail(format!("the original never gives {outcome:?}")));
            }
            compared.set(compared.get() + 1);
        }
        Ok(())
    })?;
    Ok(compared.get())
}

/// `PROPTEST_CASES` asks for a longer run.
fn holds<X: Runner, R: Recycling>(crashes: usize) {
    let asked = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok());
    let cases = asked.unwrap_or(100);
    let compared = compare::<X, R>(cases, crashes, TestCaseError::fail).unwrap();
    assert!(compared as u64 > u64::from(cases) * RUNS / 2, "only {compared} runs finished");
}

#[test]
fn the_untransformed_program_agrees_with_the_enumeration() {
    holds::<Untransformed, Deamortized>(0);
}

#[test]
fn the_constant_delay_simulator_adds_no_outcome() {
    holds::<ConstantDelay<AttiyaCas>, Amortized>(CRASHES);
}

#[test]
fn the_low_computation_delay_simulator_adds_no_outcome() {
    holds::<LowComputationDelay, Deamortized>(CRASHES);
}

#[test]
fn bounded_capsules_with_a_table_for_each_object_add_no_outcome() {
    holds::<BoundedRecovery<PerObjectCas, MaskedFrame, 2>, Amortized>(CRASHES);
}

/// The interpreter has more than six variables, so each boundary within a function is spilled.
#[test]
fn functions_that_outgrow_their_frames_add_no_outcome() {
    holds::<LowComputationDelay<PaperCas, LineFrame>, Amortized>(CRASHES);
}

#[test]
fn a_write_after_a_read_in_one_capsule_adds_an_outcome() {
    type Faulty = Simulator<WriteAfterRead, PaperCas, MaskedFrame>;
    // The fault can also end in a panic, which would not show that the comparison catches it.
    let verdict = compare::<Faulty, Deamortized>(2_000, CRASHES, TestCaseError::reject);
    let Err(TestError::Fail(reason, _)) = verdict else { panic!("{verdict:?}") };
    assert!(reason.message().contains("the original never gives"), "{reason}");
}
