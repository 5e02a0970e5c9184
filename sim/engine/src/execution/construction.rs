//! The constructor, which runs alone and leaves the state from which every run starts.

use super::limits::LIMIT_CHECK_STEPS;
use super::{Execution, Fault, Live, Processes, World, catch_panic};
use crate::machine::Machine;
use crashbed_memory::{Instruction, ProcessId, Request, Site};
use std::any::Any;
use std::sync::Arc;

/// The most steps that a constructor may take, unless a run may take more.
const INITIALIZE_STEPS_MAX: usize = 50_000_000;

/// What a constructor has left, from which other executions can start.
#[derive(Debug)]
pub struct Constructed {
    machine: Box<Machine>,
    /// Whether there is an invariant.
    checks: bool,
    reached: Vec<(Site, Instruction)>,
    /// What the operating system has [marked](System::mark).
    marked: Option<Arc<dyn Any + Send + Sync>>,
}

impl Execution {
    /// Runs the constructor, alone, and makes the state that it leaves the start of every run.
    pub fn initialize(&mut self) -> Result<(), Fault> {
        self.initialize_watched(&mut |_, _| {})
    }

    /// Like [`initialize`](Self::initialize), but shows each step to `watch` before it is made.
    pub fn initialize_watched(
        &mut self,
        watch: &mut dyn FnMut(&Machine, &Request),
    ) -> Result<(), Fault> {
        let (first, steps_max) = (ProcessId::new(0), INITIALIZE_STEPS_MAX.max(2 * self.steps_max));
        let Self { world, live, goes_on, patience, marked, .. } = self;
        let watch = |world: &World, live: &Live, process: ProcessId, steps: usize| {
            // Nothing but the constructor itself can change what it reads.
            let is_endless = |it| {
                steps > it
                    && live.mailbox(first).claim.get().laps > 1
                    && world.threads.live.is_empty()
            };
            match *patience {
                None if steps > INITIALIZE_STEPS_MAX => Err(Fault::StepBound(INITIALIZE_STEPS_MAX)),
                Some(patience) if is_endless(patience) => Err(Fault::StepBound(steps)),
                _ if steps > steps_max => Err(Fault::Overlong),
                _ if steps.is_multiple_of(LIMIT_CHECK_STEPS) && !goes_on(world.machine.bytes()) => {
                    Err(Fault::Stopped)
                }
                _ => {
                    watch(&world.machine, &live.request(process));
                    Ok(())
                }
            }
        };
        let initialized = catch_panic(|| {
            world.initialize(live, watch)?;
            *marked = live.system.as_ref().map(|system| system.mark());
            world.look_for_invariant(live);
            Ok(())
        });
        initialized
            .unwrap_or_else(|halt| {
                self.take_back_machine();
                Err(Fault::of(first, halt))
            })
            .map_err(|fault| self.blame_hang(fault))
    }

    /// What the constructor has left. No run may have been made since.
    pub fn constructed(&self) -> Constructed {
        let (machine, checks) = (self.world.machine.clone(), self.world.ending.checks);
        Constructed {
            machine,
            checks,
            reached: self.live.met().collect(),
            marked: self.marked.clone(),
        }
    }

    /// Takes the place of [`initialize`](Self::initialize), for an algorithm whose constructor has
    /// run with the same settings and leaves nothing outside memory and its system. The two machines share their
    /// pages until they write to them.
    pub fn start_from(&mut self, constructed: &Constructed) {
        (self.world.machine, self.world.ending.checks) =
            (constructed.machine.clone(), constructed.checks);
        self.live.meet(&constructed.reached);
        if let Some((system, marked)) = self.system().zip(constructed.marked.as_ref()) {
            system.adopt(marked);
        }
    }
}
