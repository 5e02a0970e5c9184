//! A subject with its own and its model's types hidden.
//!
//! Only [`tasks`] is compiled for each algorithm, and the rest for each model.

mod late;
mod monitor;
mod roles;
mod spec;
mod starts;
mod tables;
mod tasks;
mod watched;

pub(crate) use spec::{Blame, LooseOp, Spec};
pub use tables::Tables;

use crate::watchdog::{Stage, ThreadStatus};
use crate::{Driver, Op, Settings, Subject};
use crashbed_checker::Property;
use crashbed_engine::execution::{Filter, Live, OpId, Sim};
use crashbed_memory::Layout;
use roles::Roles;
use spec::ModelSpec;
use starts::Starts;
use std::any::Any;
use std::fmt;
use std::panic::RefUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;

/// All that depends on the subject's type.
pub(crate) struct Parts {
    pub layout: Layout,
    pub live: Live,
    pub spec: Box<dyn Spec>,
    pub recovery: Option<OpId>,
    pub reads_freed: bool,
    /// The model's [`Tables`].
    pub tables: Rc<dyn Any>,
}

/// Makes an algorithm's [`Parts`], any number of times and on any thread.
#[derive(Clone)]
pub(crate) struct Build {
    make: Arc<dyn Fn(&Settings) -> Parts + Send + Sync + RefUnwindSafe>,
    pub starts: Arc<Starts>,
}

impl Build {
    pub fn new<S: Subject>(
        lay_out: impl Fn(&mut Layout) -> S + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        Self::given_settings(move |layout, _| lay_out(layout))
    }

    pub fn given_settings<S: Subject>(
        lay_out: impl Fn(&mut Layout, &Settings) -> S + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        let make = move |settings: &Settings| parts(settings, &|layout| lay_out(layout, settings));
        Self { make: Arc::new(make), starts: Arc::default() }
    }

    pub fn parts(&self, settings: &Settings) -> Parts {
        ThreadStatus::current(|status| {
            let parts = status.during(Stage::Layout, || (self.make)(settings));
            // Compiled code cannot hang crashbed, and one of its steps may take long.
            if !settings.is_compiled() {
                status.register(parts.live.statuses(), parts.spec.op_names());
            }
            parts
        })
    }
}

impl fmt::Debug for Build {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Build").finish_non_exhaustive()
    }
}

/// Only `lay_out` may make the subject: entries of one type can differ in it.
fn parts<S: Subject>(settings: &Settings, lay_out: &dyn Fn(&mut Layout) -> S) -> Parts {
    let mut layout = Layout::with_gaps(settings.all_processes());
    let subject = lay_out(&mut layout);
    let memories = Sim::for_processes(settings.all_processes());
    let (may, tables, reads_freed, system) = match subject.driver() {
        Some(Driver { may, prefill, filled, reads_freed, system }) => {
            (Some(may), Tables::new(prefill, filled), reads_freed, Some(system))
        }
        None => (None, Tables::<S::Model>::new(Vec::new(), None), S::READS_FREED, None),
    };
    let tables = Rc::new(tables);
    let recovery: Option<Op<S>> =
        S::recovery_operation().filter(|_| settings.property != Property::Detectable);
    let filter = Filter::new(settings.additions(&mut layout), settings.omit.clone());
    system.iter().for_each(|system| system.attach(&memories, settings.conditions()));
    let live = Live::new(tasks::tasks(subject, &memories, tables.clone()), memories, filter);
    Parts {
        layout,
        reads_freed,
        tables: tables.clone(),
        recovery: recovery.map(|op| tables.op_id(op)),
        live: system.into_iter().fold(live, Live::on),
        spec: Box::new(ModelSpec::new(tables, settings.property, Roles::of::<S>(may))),
    }
}
