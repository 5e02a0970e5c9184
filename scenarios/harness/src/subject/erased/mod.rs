//! A subject with its own and its model's types hidden.
//!
//! Only [`tasks`] is compiled for each algorithm, and the rest for each model.

mod interner;
mod monitor;
mod passed;
mod spec;
mod tables;
mod tasks;

pub(crate) use spec::{Blame, Spec};

use crate::{Op, Settings, Subject};
use crashbed_checker::Property;
use crashbed_engine::execution::{Filter, Live, OpId, Sim};
use crashbed_memory::Layout;
use spec::ModelSpec;
use std::rc::Rc;
use tables::Tables;

/// All that depends on the subject's type.
pub(crate) struct Parts {
    pub layout: Layout,
    pub live: Live,
    pub spec: Box<dyn Spec>,
    pub recovery: Option<OpId>,
}

pub(crate) fn parts<S: Subject>(settings: &Settings) -> Parts {
    let mut layout = Layout::new(settings.processes);
    let subject = S::layout(&mut layout);
    let memories = Sim::for_processes(settings.processes);
    let tables = Rc::new(Tables::<S::Model>::default());
    let recovery: Option<Op<S>> =
        S::recovery_operation().filter(|_| settings.property != Property::Detectable);
    let filter = Filter::new(settings.machine, settings.flush, settings.omit.clone());
    Parts {
        layout,
        recovery: recovery.map(|op| tables.op_id(op)),
        live: Live::new(tasks::tasks(subject, &memories, tables.clone()), memories, filter),
        spec: Box::new(ModelSpec::new(tables, settings.property, S::draw, S::admit)),
    }
}
