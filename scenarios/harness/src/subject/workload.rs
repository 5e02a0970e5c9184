//! The operations that runs are made of.

use crashbed_checker::Model;
use crashbed_checker::models::{
    Answer, CasArray, CasArrayOp, CasRegister, Counter, CounterOp, Queue, QueueOp, RecoverableCas,
    RecoverableCasOp, RegisterOp, Set, SetOp, Stack, StackOp,
};
use crashbed_engine::schedule::Dice;
use crashbed_memory::{PROCESSES_MAX, ProcessId};
use serde_json::Value;

/// Each process's operations, as scenario files write them.
pub(crate) type Operations = Vec<Vec<Value>>;

/// A model that can make up operations for itself, and knows how to look at its final state.
pub trait Workload: Model + Default + 'static {
    /// Draws one operation.
    fn draw(draw: &mut Draw<'_>) -> Self::Op;

    /// The operation with this `index` in the observation that ends every run, or `None` once the
    /// state has been seen. `script` holds the run's operations, and `last` is the result of the
    /// observation's previous one.
    fn observe(script: &[Self::Op], index: usize, last: Option<&Self::Output>) -> Option<Self::Op>;
}

/// The choices behind one operation of a workload.
///
/// The fuzzer draws them from its seed. The explorer, which wants one telling workload, makes them
/// by rule: each method says which.
pub struct Draw<'a> {
    dice: Option<&'a mut Dice>,
    processes: usize,
    process: ProcessId,
    index: usize,
    fresh: u64,
    /// Each process's latest fresh value.
    latest: [u32; PROCESSES_MAX],
    /// If not zero, decides which kind of operation each process favours.
    leanings: usize,
}

impl<'a> Draw<'a> {
    pub(crate) fn new(mut dice: Option<&'a mut Dice>, processes: usize) -> Self {
        let leanings =
            dice.as_mut().map_or(0, |dice| if dice.one_in(2) { 0 } else { dice.below(1 << 30) });
        Self {
            dice,
            processes,
            process: ProcessId::new(0),
            index: 0,
            fresh: 0,
            latest: [0; PROCESSES_MAX],
            leanings,
        }
    }

    /// Operations are drawn round by round: every process's first, then every process's second.
    #[inline]
    pub(crate) fn move_to(&mut self, process: ProcessId, index: usize) {
        (self.process, self.index) = (process, index);
    }

    /// The process that will perform the operation.
    pub fn process(&self) -> ProcessId {
        self.process
    }

    /// How many operations that process performs before this one.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Which of `kinds` kinds of operation to make. In half of all runs each process favours one
    /// kind, as producers and consumers do. By rule: each kind in turn.
    #[inline]
    pub fn kind(&mut self, kinds: usize) -> usize {
        let Some(dice) = &mut self.dice else { return self.index % kinds.max(1) };
        if self.leanings == 0 || dice.one_in(4) {
            return dice.below(kinds);
        }
        (self.leanings >> (self.process.index() % 6 * 5) & 31) * kinds / 32
    }

    /// A number below `bound`. By rule: 0 for the first two processes, 1 for the next two, and so on.
    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        match &mut self.dice {
            Some(dice) => dice.below(bound.min(u32::MAX.into()) as usize) as u64,
            None => self.process.index() as u64 / 2 % bound.max(1),
        }
    }

    /// A value that this workload has not used: 1, then 2, and so on.
    #[inline]
    pub fn fresh(&mut self) -> u64 {
        self.fresh += 1;
        self.latest[self.process.index()] = self.fresh as u32;
        self.fresh
    }

    /// Zero or a value that [`fresh`](Self::fresh) has given, mostly a recent one: what a CAS might
    /// find. By rule: zero in the first round, and then the next process's latest.
    pub fn earlier(&mut self) -> u64 {
        let Some(dice) = &mut self.dice else {
            let next = (self.process.index() + 1) % self.processes;
            return if self.index == 0 { 0 } else { self.latest[next].into() };
        };
        match dice.below(3) {
            0 => self.latest[self.process.index()].into(),
            1 => self.fresh,
            _ => (self.fresh + 1).saturating_sub(dice.any_scale(2 * self.processes) as u64),
        }
    }
}

/// Whether a drain should go on. Past one value for each operation the history is wrong already,
/// and a structure that has become a ring would never run dry.
fn drains_on<Op>(script: &[Op], index: usize, last: Option<&Answer>) -> bool {
    last != Some(&Answer::Empty) && index <= script.len()
}

/// The key with this index among the distinct `keys`, in rising order.
fn nth_key<K: Ord + Copy>(keys: impl Iterator<Item = K> + Clone, index: usize) -> Option<K> {
    (0..index)
        .try_fold(keys.clone().min()?, |key, _| keys.clone().filter(|&other| other > key).min())
}

impl Workload for Queue {
    #[inline]
    fn draw(draw: &mut Draw<'_>) -> QueueOp {
        if draw.kind(2) == 0 { QueueOp::Enqueue(draw.fresh()) } else { QueueOp::Dequeue }
    }

    fn observe(script: &[QueueOp], index: usize, last: Option<&Answer>) -> Option<QueueOp> {
        drains_on(script, index, last).then_some(QueueOp::Dequeue)
    }
}

impl Workload for Stack {
    fn draw(draw: &mut Draw<'_>) -> StackOp {
        if draw.kind(2) == 0 { StackOp::Push(draw.fresh()) } else { StackOp::Pop }
    }

    fn observe(script: &[StackOp], index: usize, last: Option<&Answer>) -> Option<StackOp> {
        drains_on(script, index, last).then_some(StackOp::Pop)
    }
}

impl Workload for Set {
    /// Three keys: few enough to collide, and enough for one to have two neighbours.
    fn draw(draw: &mut Draw<'_>) -> SetOp {
        let key = 1 + draw.below(3);
        match draw.kind(5) {
            0 | 3 => SetOp::Insert(key),
            1 | 4 => SetOp::Remove(key),
            _ => SetOp::Contains(key),
        }
    }

    fn observe(script: &[SetOp], index: usize, _: Option<&Answer>) -> Option<SetOp> {
        let keys = script
            .iter()
            .map(|&(SetOp::Insert(key) | SetOp::Remove(key) | SetOp::Contains(key))| key);
        nth_key(keys, index).map(SetOp::Contains)
    }
}

impl Workload for Counter {
    fn draw(draw: &mut Draw<'_>) -> CounterOp {
        if draw.kind(3) == 2 { CounterOp::Read } else { CounterOp::FetchAdd(1) }
    }

    fn observe(_: &[CounterOp], index: usize, _: Option<&Answer>) -> Option<CounterOp> {
        (index == 0).then_some(CounterOp::Read)
    }
}

impl Workload for CasRegister {
    fn draw(draw: &mut Draw<'_>) -> RegisterOp {
        match draw.kind(3) {
            0 => RegisterOp::Write(draw.fresh()),
            1 => RegisterOp::Cas(draw.earlier(), draw.fresh()),
            _ => RegisterOp::Read,
        }
    }

    fn observe(_: &[RegisterOp], index: usize, _: Option<&Answer>) -> Option<RegisterOp> {
        (index == 0).then_some(RegisterOp::Read)
    }
}

impl Workload for RecoverableCas {
    /// No value is installed twice, as the algorithm requires.
    fn draw(draw: &mut Draw<'_>) -> RecoverableCasOp {
        if draw.kind(5) == 4 {
            RecoverableCasOp::Read
        } else {
            RecoverableCasOp::Cas(draw.earlier(), draw.fresh())
        }
    }

    fn observe(
        _: &[RecoverableCasOp],
        index: usize,
        _: Option<&Answer>,
    ) -> Option<RecoverableCasOp> {
        (index == 0).then_some(RecoverableCasOp::Read)
    }
}

impl Workload for CasArray {
    /// Two objects.
    fn draw(draw: &mut Draw<'_>) -> CasArrayOp {
        let object = draw.below(2) as _;
        match draw.kind(3) {
            0 => CasArrayOp::Write(object, draw.fresh()),
            1 => CasArrayOp::Cas(object, draw.earlier(), draw.fresh()),
            _ => CasArrayOp::Read(object),
        }
    }

    fn observe(script: &[CasArrayOp], index: usize, _: Option<&Answer>) -> Option<CasArrayOp> {
        use CasArrayOp::{Cas, Read, Write};
        let objects =
            script.iter().map(|&(Read(object) | Write(object, _) | Cas(object, ..))| object);
        nth_key(objects, index).map(Read)
    }
}
