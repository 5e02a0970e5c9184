//! One workload, handed to either engine.

use super::{Engine, Explore};
use crate::Error;
use crate::campaign::caveats;
use crate::run::Instance;
use crashbed_checker::Property;
use crashbed_engine::execution::Execution;
use crashbed_engine::explore::{self as native, Budget, Deadline, Exploration, Rules};
#[cfg(feature = "loom")]
use crashbed_engine::loom_engine;
use crashbed_engine::schedule::{CrashKinds, Liveness};
use crashbed_reports::{RunResult, Scope};
use std::cell::RefCell;
use std::rc::Rc;

impl crashbed_engine::explore::Host for Instance {
    fn execution(&mut self) -> &mut Execution {
        &mut self.execution
    }

    fn passes(&mut self) -> bool {
        self.judge() == Ok(Ok(()))
    }
}

impl Explore {
    fn rules(&self) -> Rules {
        let settings = &self.common.entry.settings;
        Rules {
            crashes_max: settings.crashes as u32,
            process_crashes: settings.crash_kinds != CrashKinds::System,
            system_crashes: matches!(settings.crash_kinds, CrashKinds::Any | CrashKinds::System),
            kills: settings.kills(),
            lock_free: settings.progress == Liveness::LockFree,
            preemptions_max: self.preemptions.map(|most| most.try_into().unwrap_or(u32::MAX)),
            deadline: match settings.property {
                Property::Recoverable => Deadline::Invocation,
                Property::Durable | Property::Detectable | Property::Buffered => Deadline::Recovery,
                _ => Deadline::Crash,
            },
            steps_max: settings.step_bound(),
            eager_ways_max: native::EAGER_WAYS_MAX,
        }
    }

    /// The bounds of the entry, with those that are built into the engine.
    pub(super) fn scope(&self) -> Scope {
        let (mut scope, settings) =
            (caveats::scope(&self.common.entry), &self.common.entry.settings);
        match self.engine {
            Engine::Native if settings.has_real_processes() => {
                scope.run_steps_max = Some(settings.step_bound())
            }
            Engine::Native => {
                scope.operation_steps_max = Some(settings.step_bound());
                scope.early_timeouts_max = Some(native::EARLY_RETURNS_MAX);
                scope.random_values_max = Some(native::RANDOM_BOUND_MAX);
            }
            #[cfg(feature = "loom")]
            Engine::Loom => {
                scope.run_steps_max = Some(settings.step_bound().min(loom_engine::STEPS_MAX));
                (scope.early_timeouts_max, scope.random_values_max) = (Some(0), Some(0));
            }
            #[cfg(not(feature = "loom"))]
            Engine::Loom => {}
        }
        // The explorer may leave only the fresh process that ends a run with kills.
        scope.suspensions_max += usize::from(scope.lock_free && settings.kills());
        scope
    }

    fn budget(&self, instance: &Instance) -> Budget {
        let (limits, mut counted) = (instance.budget().clone(), 0);
        let goes_on = Box::new(move |count: u64| {
            limits.progress.advance(count.saturating_sub(counted));
            counted = count;
            limits.check().is_ok()
        });
        let bytes_max = self.common.memory.try_into().unwrap_or(usize::MAX);
        Budget { jobs: self.common.jobs, bytes_max, goes_on }
    }

    /// Explores the instance's present operations. It is shared because loom cannot borrow it.
    ///
    /// The engines that drive a world themselves need pure tasks. If compiled code turns out to have
    /// others, the stateless explorer takes over from the native one, and loom is refused.
    pub(super) fn explore(
        &self,
        instance: &Rc<RefCell<Instance>>,
        result: &mut RunResult,
    ) -> Result<Exploration, Error> {
        let demand_purity = |demands| {
            let instance = &mut *instance.borrow_mut();
            instance.heed(&None);
            instance.execution.reset();
            instance.execution.system().and_then(|it| it.demand_purity(demands))
        };
        let is_real = self.common.entry.settings.has_real_processes();
        let found = (!is_real && demand_purity(true).is_none()).then(|| self.drive(instance));
        match (found, demand_purity(false)) {
            (Some(found), None) => {
                add_work(result, &found, found.outcomes.len());
                Ok(found)
            }
            (_, Some(why)) if self.engine == Engine::Loom => {
                let why = format!("{why} Loom cannot follow that; use the native engine");
                Err(Error::new(why).at(self.common.entry.name()))
            }
            _ => Ok(self.explore_statelessly(&mut instance.borrow_mut(), result)),
        }
    }

    fn drive(&self, instance: &Rc<RefCell<Instance>>) -> Exploration {
        let (rules, budget) = (self.rules(), self.budget(&instance.borrow()));
        match self.engine {
            #[cfg(feature = "loom")]
            Engine::Loom => loom_engine::explore(instance.clone(), &rules, budget),
            #[cfg(not(feature = "loom"))]
            Engine::Loom => unreachable!("such an exploration is refused"),
            Engine::Native => {
                let instance = &mut *instance.borrow_mut();
                let mut judge = instance.spec.monitor();
                native::explore(&mut instance.execution, &mut *judge, &rules, budget)
            }
        }
    }

    #[cfg(feature = "programs")]
    fn explore_statelessly(&self, instance: &mut Instance, result: &mut RunResult) -> Exploration {
        let budget = self.budget(instance);
        let found = crashbed_engine::stateless::explore(instance, &self.rules(), budget);
        add_work(result, &found.exploration, found.outcomes);
        if self.common.entry.settings.is_program() {
            result.outputs =
                Some(found.outputs.iter().map(|it| String::from_utf8_lossy(it).into()).collect());
            result.workloads.clear();
        }
        found.exploration
    }

    #[cfg(not(feature = "programs"))]
    fn explore_statelessly(&self, _: &mut Instance, _: &mut RunResult) -> Exploration {
        unreachable!("only compiled code has a system")
    }
}

fn add_work(result: &mut RunResult, found: &Exploration, outcomes: usize) {
    result.executions += found.tally.executions;
    result.crashes += found.tally.crashes;
    result.steps += found.tally.steps;
    result.outcomes = result.outcomes.map(|sum| sum + outcomes as u64);
    result.states = result.states.map(|sum| sum + found.states);
}
