//! The facts about a compiled target that are known only once it has been loaded.

use crashbed_checker::Model;
use crashbed_engine::execution::System;
use crashbed_memory::ProcessId;
use std::rc::Rc;
use std::sync::Arc;

/// What a driver declares about the way it may be used.
pub struct Driver<M: Model> {
    /// Like [`Subject::may`](super::Subject::may).
    #[expect(clippy::type_complexity, reason = "a name would say no more")]
    pub may: Box<dyn Fn(ProcessId, &M::Op) -> bool>,
    /// The operations that the constructor performs. Every history starts after them.
    pub prefill: Vec<M::Op>,
    /// The model as they leave it, if there are any.
    pub filled: Option<Filled<M>>,
    /// Like [`Subject::READS_FREED`](super::Subject::READS_FREED).
    pub reads_freed: bool,
    /// The operating system that it runs on.
    pub system: Rc<dyn System>,
}

/// A prefilled model. Its states hold only what has changed since, because a checker copies a state
/// at each operation.
pub struct Filled<M: Model> {
    /// The state in which nothing has changed.
    pub initial: M::State,
    /// Takes the place of [`Model::apply`].
    #[expect(clippy::type_complexity, reason = "a name would say no more")]
    pub apply: Arc<dyn Fn(&mut M::State, &M::Op) -> M::Output + Send + Sync>,
}

impl<M: Model> Clone for Filled<M> {
    fn clone(&self) -> Self {
        Self { initial: self.initial.clone(), apply: self.apply.clone() }
    }
}
