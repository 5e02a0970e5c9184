//! An ordinary program as a subject: one process, whose one operation is to run it.

use crashbed_checker::models::{Unit, UnitOp};
use crashbed_engine::execution::Launch;
use crashbed_harness::{Driver, Entry, Subject};
use crashbed_memory::{Layout, Memory, Sequence};
use crashbed_native::{Executable, Simulation};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

struct Hosted(Simulation);

pub(super) fn entry(name: &str, path: PathBuf) -> Entry {
    // All simulations of one launch share what they have read of the host.
    let last = Mutex::new(None::<(Launch, Arc<Executable>)>);
    Entry::program(name, move |launch| {
        let mut last = last.lock().unwrap_or_else(PoisonError::into_inner);
        last.take_if(|it| it.0 != *launch);
        let made =
            last.get_or_insert_with(|| (launch.clone(), Arc::new(Executable::new(&path, launch))));
        Hosted(Simulation::new(made.1.clone()))
    })
}

impl Subject for Hosted {
    type Model = Unit;
    type Local = ();

    fn layout(_: &mut Layout) -> Self {
        unreachable!("its entry lays it out with a launch")
    }

    fn driver(&self) -> Option<Driver<Unit>> {
        Some(Driver {
            may: Box::new(|_, _| true),
            prefill: Vec::new(),
            filled: None,
            reads_freed: false,
            system: Rc::new(self.0.clone()),
        })
    }

    fn admit(operations: &[Vec<UnitOp>]) -> Result<(), String> {
        if operations == [[UnitOp::Run(0)]] {
            Ok(())
        } else {
            Err("a program has no operations".into())
        }
    }

    async fn initialize(&self, _: &impl Memory) {
        self.0.initialize().await;
    }

    async fn apply(&self, _: &impl Memory, (): &mut (), _: Sequence, _: UnitOp) {
        self.0.run().await;
    }

    async fn restart(&self, _: &impl Memory, (): &mut ()) {
        self.0.recover().await;
    }
}
