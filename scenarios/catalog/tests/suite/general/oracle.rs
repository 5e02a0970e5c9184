//! Every outcome of a listing without crashes, by plain enumeration of its interleavings.
//!
//! It shares nothing with the library: each instruction is one atomic step on an array.

use super::code::{Code, FUEL, Listing, OPERATIONS, Place, SHARED, VALUES, digest};
use std::collections::HashSet;

/// What each operation saw, process by process, and last what the final observation saw.
pub type Outcome = Vec<u64>;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Activation {
    function: usize,
    pc: usize,
    accumulator: u64,
    fuel: u64,
    seen: u64,
}

impl Activation {
    fn new(function: usize, accumulator: u64) -> Self {
        Self { function, pc: 0, accumulator, fuel: FUEL, seen: 0 }
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Process {
    stack: Vec<Activation>,
    private: [u64; 2],
    results: Vec<u64>,
}

type Shared = [u64; SHARED.len()];

impl Process {
    /// Runs one instruction or return, and says whether it touched shared memory.
    fn step(&mut self, listing: &Listing, shared: &mut Shared) -> bool {
        let top = self.stack.last_mut().unwrap();
        let Some(&code) = listing.functions[top.function].get(top.pc) else {
            let Activation { accumulator, seen, .. } = self.stack.pop().unwrap();
            match self.stack.last_mut() {
                Some(caller) => {
                    caller.accumulator = accumulator;
                    caller.seen = digest(digest(caller.seen, seen), accumulator);
                }
                None => self.results.push(seen),
            }
            return false;
        };
        top.pc += 1;
        let (held, mut nowhere) = (top.accumulator, 0);
        let (cell, is_shared) = match code {
            Code::Read(place) | Code::Write(place, _) | Code::Cas(place, _) => match place {
                Place::Private(cell) => (&mut self.private[cell], false),
                _ => (&mut shared[SHARED.iter().position(|&other| other == place).unwrap()], true),
            },
            _ => (&mut nowhere, false),
        };
        match code {
            Code::Read(_) => top.accumulator = *cell,
            Code::Write(_, add) => *cell = (held + add) % VALUES,
            Code::Cas(_, add) if *cell == held => {
                (*cell, top.accumulator) = ((held + add) % VALUES, 1)
            }
            Code::Cas(..) => top.accumulator = 0,
            Code::Set(value) => top.accumulator = value,
            Code::SkipIfZero if held == 0 => top.pc += 1,
            Code::Loop if top.fuel > 0 => (top.pc, top.fuel) = (0, top.fuel - 1),
            Code::SkipIfZero | Code::Loop => {}
            Code::Call(callee) => {
                self.stack.push(Activation::new(callee, held));
                return false;
            }
        }
        top.seen = digest(top.seen, top.accumulator);
        is_shared
    }

    /// Runs up to and including the next access of shared memory.
    fn advance(&mut self, index: usize, listing: &Listing, shared: &mut Shared) {
        while self.results.len() < OPERATIONS {
            if self.stack.is_empty() {
                self.stack.push(Activation::new(listing.operation(index, self.results.len()), 0));
            }
            if self.step(listing, shared) {
                return;
            }
        }
    }
}

/// All outcomes, unless there are more than `states_max` states.
pub fn outcomes(listing: &Listing, states_max: usize) -> Option<HashSet<Outcome>> {
    let mut open = vec![(vec![Process::default(); listing.processes], Shared::default())];
    let (mut visited, mut outcomes) = (HashSet::new(), HashSet::new());
    while let Some(state) = open.pop() {
        if !visited.insert(state.clone()) {
            continue;
        }
        if visited.len() > states_max {
            return None;
        }
        let (processes, shared) = state;
        let open_before = open.len();
        for index in (0..processes.len()).filter(|&p| processes[p].results.len() < OPERATIONS) {
            let (mut processes, mut shared) = (processes.clone(), shared);
            processes[index].advance(index, listing, &mut shared);
            open.push((processes, shared));
        }
        if open.len() == open_before {
            let results = processes.into_iter().flat_map(|process| process.results);
            outcomes.insert(results.chain([shared.into_iter().fold(0, digest)]).collect());
        }
    }
    Some(outcomes)
}
