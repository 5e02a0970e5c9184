//! A driver's functions as a subject.

use super::models::Driven;
use super::prefill::Prefill;
use crashbed_harness::{Driver, Entry, Subject};
use crashbed_memory::{Fate, Layout, Memory, PROCESSES_MAX, ProcessId, Sequence};
use crashbed_native::{Executable, Function, Local, Returned, Simulation};
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;

const PREFILL_MAX: i32 = 10_000;

/// What a driver defines, and the results of its functions that are called before any run.
struct Definitions {
    executable: Arc<Executable>,
    /// For each operation of the model, its function and a bit mask of the processes that may call it.
    operations: Vec<Option<(Function, u64)>>,
    prefilled: Prefill,
    reads_freed: bool,
}

impl Definitions {
    fn of<M: Driven>(executable: Arc<Executable>) -> Result<Self, String> {
        let needed =
            |name| executable.function(name).ok_or(format!("its driver lacks `crashbed_{name}`"));
        let ask = |name, arguments: &[(u64, &str)]| {
            let ask = |function| Simulation::ask(executable.clone(), function, arguments);
            let answers = executable.function(name).map(ask).transpose();
            answers.map_err(|why| format!("`crashbed_{name}` may only compute, but {why}"))
        };
        let roles =
            M::FUNCTIONS.iter().flat_map(|&it| (0..PROCESSES_MAX as u64).map(move |p| (p, it)));
        let (roles, mut operations) = (ask("may", &Vec::from_iter(roles))?, Vec::new());
        for (nth, &name) in M::FUNCTIONS.iter().enumerate() {
            let function =
                if name == "delete" { executable.function(name) } else { Some(needed(name)?) };
            let may =
                |p: &usize| roles.as_ref().is_none_or(|it| it[nth * PROCESSES_MAX + p] as u8 != 0);
            let callers = (0..PROCESSES_MAX).filter(may).map(|process| 1 << process).sum();
            operations.push(function.map(|function| (function, callers)));
        }
        let prefilled = ask("prefill", &[(0, "")])?.map_or(0, |it| it[0] as i32);
        if !(0..=PREFILL_MAX).contains(&prefilled) || prefilled > 0 && M::filling(2).is_none() {
            return Err(format!(
                "`crashbed_prefill` gives {prefilled}; a queue, stack, set or map takes up to {PREFILL_MAX}"
            ));
        }
        let reads_freed = ask("reads_freed", &[(0, "")])?.is_some_and(|it| it[0] as u8 != 0);
        (!executable.opens()).then(|| needed("create")).transpose()?;
        Ok(Self { executable, operations, prefilled: Prefill(prefilled as u64), reads_freed })
    }

    fn prefill<M: Driven>(&self) -> Vec<M::Op> {
        self.prefilled.keys().filter_map(M::filling).collect()
    }

    fn may<M: Driven>(&self, process: ProcessId, op: &M::Op) -> bool {
        let function = M::call(op, 0).and_then(|(index, _)| self.operations[index]);
        function.is_some_and(|(_, callers)| callers >> process.index() & 1 == 1)
    }
}

pub(super) fn entry<M: Driven>(path: &str, executable: Arc<Executable>) -> Result<Entry, String> {
    let definitions = Arc::new(Definitions::of::<M>(executable)?);
    let facts = (definitions.prefilled.0 as usize, definitions.executable.opens());
    Ok(Entry::compiled(path, facts, move |layout| Compiled::<M> {
        simulation: Simulation::of_driver(definitions.executable.clone(), layout),
        optional: ["restart", "recover", "repair", "check"]
            .map(|it| definitions.executable.function(it)),
        definitions: definitions.clone(),
        model: PhantomData,
    }))
}

struct Compiled<M> {
    definitions: Arc<Definitions>,
    simulation: Simulation,
    /// `crashbed_restart`, `crashbed_recover`, `crashbed_repair` and `crashbed_check`.
    optional: [Option<Function>; 4],
    model: PhantomData<M>,
}

impl<M> Compiled<M> {
    /// Calls `function(s, p, out)`.
    async fn recovery(
        &self,
        process: ProcessId,
        caller: (&mut Local, Sequence),
        function: Function,
    ) -> Returned {
        let arguments = |state, out| [state, process.index() as u64, out, 0];
        self.simulation.call_function(process, caller, function, arguments).await
    }
}

impl<M: Driven> Subject for Compiled<M> {
    type Model = M;
    type Local = Local;

    fn layout(_: &mut Layout) -> Self {
        unreachable!("its entry lays it out with an executable")
    }

    fn driver(&self) -> Option<Driver<M>> {
        let definitions = self.definitions.clone();
        let (prefill, reads_freed) = (definitions.prefill::<M>(), definitions.reads_freed);
        let filled = M::filled(definitions.prefilled).filter(|_| !prefill.is_empty());
        let may = Box::new(move |process, op: &_| definitions.may::<M>(process, op));
        Some(Driver { may, prefill, filled, reads_freed, system: Rc::new(self.simulation.clone()) })
    }

    async fn initialize(&self, memory: &impl Memory) {
        let fill = async |local: &mut Local| {
            for op in self.definitions.prefill::<M>() {
                self.apply(memory, local, Sequence::ZERO, op).await;
            }
        };
        self.simulation.create(fill).await;
    }

    async fn apply(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        op: M::Op,
    ) -> M::Output {
        let (process, call) = (memory.process(), |out| M::call(&op, out).expect("it is allowed"));
        let (function, _) = self.definitions.operations[call(0).0].expect("it is allowed");
        let arguments =
            |state, out| [state, process.index() as u64, call(out).1[0], call(out).1[1]];
        let returned =
            self.simulation.call_function(process, (local, sequence), function, arguments).await;
        M::answer(&op, returned.value, returned.out)
    }

    async fn repair(&self, memory: &impl Memory) {
        if let [_, _, Some(repair), _] = self.optional {
            self.simulation.inspect(memory.process(), repair, false).await;
        }
    }

    async fn restart(&self, memory: &impl Memory, local: &mut Local) {
        if self.simulation.restart(memory.process(), local).await
            && let [Some(restart), ..] = self.optional
        {
            self.recovery(memory.process(), (local, Sequence::ZERO), restart).await;
        }
    }

    async fn recover(
        &self,
        memory: &impl Memory,
        local: &mut Local,
        sequence: Sequence,
        op: M::Op,
    ) -> Fate<M::Output> {
        let [_, Some(recover), ..] = self.optional else { return Fate::Unknown };
        let Returned { value, out } =
            self.recovery(memory.process(), (local, sequence), recover).await;
        match value as u32 {
            1 => Fate::NoEffect,
            2 => Fate::TookEffect(M::recovered(&op, out)),
            _ => Fate::Unknown,
        }
    }

    async fn check(&self, memory: &impl Memory) -> Result<(), String> {
        let [.., Some(check)] = self.optional else { return Ok(()) };
        self.simulation.inspect(memory.process(), check, true).await.map_or(Ok(()), Err)
    }
}
