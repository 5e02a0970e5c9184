//! A memory for one process at a time, which counts what is done to it.

use crashbed_memory::{Address, Instruction, LINE_BYTES, Memory, ProcessId, Request, Shape};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::pending;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

const ARENA: u64 = 1 << 32;
const ALLOCATION_BYTES: u64 = 64 * LINE_BYTES;

#[derive(Default)]
pub struct Plain {
    pub process: Cell<ProcessId>,
    pub allocations: Cell<u64>,
    /// How many boundaries have been committed: nothing else stores 16 bytes in a run.
    pub wide_stores: Cell<usize>,
    cells: RefCell<HashMap<Address, u128>>,
    log: RefCell<Vec<Instruction>>,
    steps_left: Cell<usize>,
}

impl Plain {
    /// Runs a future, or crashes it after `steps` steps.
    pub fn run_for<T>(&self, steps: usize, future: impl Future<Output = T>) -> Option<T> {
        self.steps_left.set(steps);
        self.log.borrow_mut().clear();
        match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }

    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.run_for(usize::MAX, future).unwrap()
    }

    /// The steps of the last run.
    pub fn steps(&self) -> Vec<Instruction> {
        self.log.borrow().clone()
    }

    pub fn count(&self, instruction: Instruction) -> usize {
        self.log.borrow().iter().filter(|&&step| step == instruction).count()
    }
}

impl Memory for Plain {
    fn process(&self) -> ProcessId {
        self.process.get()
    }

    fn crashed(&self) -> bool {
        false
    }

    async fn perform(&self, request: Request) -> u128 {
        if self.steps_left.get() == 0 {
            return pending().await;
        }
        self.steps_left.set(self.steps_left.get() - 1);
        self.log.borrow_mut().push(request.instruction);
        let wide_store = request.wide && request.instruction == Instruction::Store;
        self.wide_stores.update(|count| count + usize::from(wide_store));
        let mut cells = self.cells.borrow_mut();
        let cell = cells.entry(request.address).or_default();
        match request.instruction {
            Instruction::Store => std::mem::replace(cell, request.operand),
            Instruction::Cas if *cell == request.expected => {
                std::mem::replace(cell, request.operand)
            }
            _ => *cell,
        }
    }

    async fn reserve(&self, shape: &'static Shape, count: usize) -> Address {
        assert!(shape.bytes() * count as u64 <= ALLOCATION_BYTES);
        Address::new(
            ARENA + ALLOCATION_BYTES * self.allocations.replace(self.allocations.get() + 1),
        )
    }
}
