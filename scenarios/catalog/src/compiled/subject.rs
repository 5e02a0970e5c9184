//! A driver's functions as a subject.

use super::models::Driven;
use super::prefill::Prefill;
use crashbed_engine::execution::HaltKind;
use crashbed_harness::{Driver, Entry, Subject};
use crashbed_memory::{Fate, Layout, Memory, PROCESSES_MAX, ProcessId, Sequence};
use crashbed_native::{Function, Instance, Local, Modes, Program, Returned, TrapKind, out_pointer};
use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;

const PREFILL_MAX: i32 = 10_000;

/// What a driver defines, and the results of its functions that are called before any run.
struct Definitions {
    program: Arc<Program>,
    create: Function,
    /// For each operation of the model, its function and a bit mask of the processes that may call it.
    operations: Vec<Option<(Function, u64)>>,
    prefilled: Prefill,
    reads_freed: bool,
}

impl Definitions {
    fn of<M: Driven>(program: Arc<Program>) -> Result<Self, String> {
        let needed =
            |name| program.function(name).ok_or(format!("its driver lacks `crashbed_{name}`"));
        let ask = |name, number, text| {
            let answer = program.function(name).map(|it| program.ask(it, number, text)).transpose();
            answer.map_err(|trap| format!("`crashbed_{name}` may only compute, but {}", trap.why))
        };
        let mut operations = Vec::new();
        for &name in M::FUNCTIONS {
            let function =
                if name == "delete" { program.function(name) } else { Some(needed(name)?) };
            let may = |process| {
                Ok(u64::from(ask("may", process, name)?.is_none_or(|it| it as u8 != 0)) << process)
            };
            let callers = (0..PROCESSES_MAX as u64).map(may).sum::<Result<u64, String>>()?;
            operations.push(function.map(|function| (function, callers)));
        }
        let prefilled = ask("prefill", 0, "")?.unwrap_or(0) as i32;
        if !(0..=PREFILL_MAX).contains(&prefilled) || prefilled > 0 && M::filling(2).is_none() {
            return Err(format!(
                "`crashbed_prefill` gives {prefilled}; a queue, stack, set or map takes up to {PREFILL_MAX}"
            ));
        }
        let reads_freed = ask("reads_freed", 0, "")?.is_some_and(|it| it as u8 != 0);
        Ok(Self {
            create: needed("create")?,
            program,
            operations,
            prefilled: Prefill(prefilled as u64),
            reads_freed,
        })
    }

    fn prefill<M: Driven>(&self) -> Vec<M::Op> {
        self.prefilled.keys().filter_map(M::filling).collect()
    }

    fn may<M: Driven>(&self, process: ProcessId, op: &M::Op) -> bool {
        let function = M::call(op, 0).and_then(|(index, _)| self.operations[index]);
        function.is_some_and(|(_, callers)| callers >> process.index() & 1 == 1)
    }
}

pub(super) fn entry<M: Driven>(path: &str, program: Arc<Program>) -> Result<Entry, String> {
    let definitions = Arc::new(Definitions::of::<M>(program)?);
    Ok(Entry::compiled(path, definitions.prefilled.0 as usize, move |layout| Compiled::<M> {
        processes: layout.processes() as u64,
        instance: Instance::new(definitions.program.clone(), layout),
        definitions: definitions.clone(),
        root: Rc::new(Cell::new([0, Modes::default().0])),
        model: PhantomData,
    }))
}

struct Compiled<M> {
    definitions: Arc<Definitions>,
    instance: Instance,
    processes: u64,
    /// What `crashbed_create` returned, and the floating-point modes that it left. Every run starts
    /// after that.
    root: Rc<Cell<[u64; 2]>>,
    model: PhantomData<M>,
}

fn or_raise<T>(result: Result<T, crashbed_native::Trap>) -> T {
    result.unwrap_or_else(|trap| {
        let kind = match trap.kind {
            TrapKind::Abort => HaltKind::Abort,
            TrapKind::Segfault => HaltKind::Segfault,
            TrapKind::Hang => HaltKind::Hang,
            TrapKind::HeapFull => HaltKind::HeapFull,
            TrapKind::Refusal => HaltKind::Refusal,
        };
        kind.raise(trap.why)
    })
}

impl<M> Compiled<M> {
    async fn call(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        function: Function,
        arguments: [u64; 4],
    ) -> Returned {
        let caller = (local, Modes(self.root.get()[1]), sequence);
        or_raise(self.instance.call(memory, caller, function, arguments).await)
    }

    /// Calls `crashbed_NAME(s, p, out)`, if the driver has it.
    async fn optional(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        name: &str,
    ) -> Option<Returned> {
        let (function, process) = (self.definitions.program.function(name)?, memory.process());
        let arguments = [self.root.get()[0], process.index() as u64, out_pointer(process), 0];
        Some(self.call(memory, local, sequence, function, arguments).await)
    }
}

impl<M: Driven> Subject for Compiled<M> {
    type Model = M;
    type Local = Local;

    fn layout(_: &mut Layout) -> Self {
        unreachable!("its entry lays it out with a program")
    }

    fn driver(&self) -> Option<Driver<M>> {
        let definitions = self.definitions.clone();
        let (prefill, reads_freed) = (definitions.prefill::<M>(), definitions.reads_freed);
        let filled = M::filled(definitions.prefilled).filter(|_| !prefill.is_empty());
        let may = Box::new(move |process, op: &_| definitions.may::<M>(process, op));
        Some(Driver { may, prefill, filled, reads_freed, root: self.root.clone(), system: None })
    }

    async fn initialize(&self, memory: &impl Memory) {
        let (local, arguments) = (&mut Local::default(), [self.processes, 0, 0, 0]);
        or_raise(self.instance.initialize(memory, local).await);
        let root =
            self.call(memory, local, Sequence::ZERO, self.definitions.create, arguments).await;
        self.root.set([root.value, local.modes(Modes::default()).0]);
        self.optional(memory, local, Sequence::ZERO, "_keep").await;
        for op in self.definitions.prefill::<M>() {
            self.apply(memory, local, Sequence::ZERO, op).await;
        }
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        op: M::Op,
    ) -> M::Output {
        let process = memory.process();
        let (index, [first, second]) = M::call(&op, out_pointer(process)).expect("it is allowed");
        let (function, _) = self.definitions.operations[index].expect("it is allowed");
        let arguments = [self.root.get()[0], process.index() as u64, first, second];
        let returned = self.call(memory, local, sequence, function, arguments).await;
        M::answer(&op, returned.value, returned.out)
    }

    async fn repair(&self, memory: &impl Memory) {
        self.optional(memory, &mut Local::default(), Sequence::ZERO, "repair").await;
    }

    async fn restart(&self, memory: &impl Memory, local: &mut Local) {
        self.optional(memory, local, Sequence::ZERO, "restart").await;
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        op: M::Op,
    ) -> Fate<M::Output> {
        match self
            .optional(memory, local, sequence, "recover")
            .await
            .map(|it| (it.value as u32, it.out))
        {
            Some((1, _)) => Fate::NoEffect,
            Some((2, result)) => Fate::TookEffect(M::recovered(&op, result)),
            _ => Fate::Unknown,
        }
    }

    async fn check(&self, memory: &impl Memory) -> Result<(), String> {
        let local = &mut Local::default();
        let returned = self.optional(memory, local, Sequence::ZERO, "check").await;
        let Some(text @ 1..) = returned.map(|it| it.value) else { return Ok(()) };
        let say = self.definitions.program.function("_say").expect("the runtime has it");
        Err(self.call(memory, local, Sequence::ZERO, say, [text, 0, 0, 0]).await.stderr)
    }
}
