//! `explore` against a plain search: random small programs must print just what x86-TSO allows.

use super::build;
use crate::support::Sandbox;
use rand::{Rng, SeedableRng};
use std::collections::{BTreeSet, HashSet};

const PROGRAMS: u64 = 8;
const CELLS: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Op {
    Load(usize),
    Store(usize, u8),
    Swap(usize, u8),
    Fence,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Thread {
    done: usize,
    seen: Vec<u8>,
    buffer: Vec<(usize, u8)>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    memory: [u8; CELLS],
    threads: [Thread; 2],
}

impl State {
    fn drained(&self, nth: usize) -> Option<Self> {
        let (mut next, &(cell, value)) = (self.clone(), self.threads[nth].buffer.first()?);
        next.threads[nth].buffer.remove(0);
        next.memory[cell] = value;
        Some(next)
    }

    fn stepped(&self, nth: usize, ops: &[Op]) -> Option<Self> {
        let mut next = self.clone();
        let (Thread { done, seen, buffer }, memory) = (&mut next.threads[nth], &mut next.memory);
        match *ops.get(*done)? {
            Op::Load(cell) => {
                seen.push(buffer.iter().rfind(|it| it.0 == cell).map_or(memory[cell], |it| it.1))
            }
            Op::Store(cell, value) => buffer.push((cell, value)),
            _ if !buffer.is_empty() => return None,
            Op::Swap(cell, value) => seen.push(std::mem::replace(&mut memory[cell], value)),
            Op::Fence => {}
        }
        *done += 1;
        Some(next)
    }
}

/// What each thread has read, and then the cells, at the end of every run.
fn allowed(program: &[Vec<Op>; 2]) -> BTreeSet<String> {
    let (mut waiting, mut met, mut outputs) =
        (vec![State::default()], HashSet::new(), BTreeSet::new());
    while let Some(state) = waiting.pop() {
        let next = Vec::from_iter(
            (0..2)
                .flat_map(|nth| [state.drained(nth), state.stepped(nth, &program[nth])])
                .flatten(),
        );
        if next.is_empty() {
            let numbers = state.threads.iter().flat_map(|it| &it.seen).chain(&state.memory);
            outputs.insert(numbers.map(u8::to_string).collect());
        }
        waiting.extend(next.into_iter().filter(|it| met.insert(it.clone())));
    }
    outputs
}

/// The first thread is the main one, so that it runs on beside the other's start.
fn source(program: &[Vec<Op>; 2]) -> String {
    let statement = |nth: usize, op: &Op| match op {
        Op::Load(cell) => format!("*end[{nth}]++ = '0' + cells[{cell}];"),
        Op::Store(cell, value) => format!("cells[{cell}] = {value};"),
        Op::Swap(cell, value) => {
            format!("*end[{nth}]++ = '0' + __sync_lock_test_and_set(&cells[{cell}], {value});")
        }
        Op::Fence => "__sync_synchronize();".into(),
    };
    let [first, second] =
        [0, 1].map(|nth| String::from_iter(program[nth].iter().map(|op| statement(nth, op))));
    format!(
        "#include <pthread.h>\n#include <stdio.h>
        volatile int cells[2];
        char seen[2][16], *end[2] = {{seen[0], seen[1]}};
        void *other(void *unused) {{ {second} return 0; }}
        int main(void) {{
            pthread_t thread;
            pthread_create(&thread, 0, other, 0);
            {first}
            pthread_join(thread, 0);
            printf(\"%s%s%d%d\", seen[0], seen[1], cells[0], cells[1]);
        }}"
    )
}

#[test]
fn explore_finds_each_output_that_the_ordering_allows_and_no_other() {
    use Op::{Fence, Load, Store, Swap};
    let drawn = (0..PROGRAMS).map(|seed| {
        let (mut dice, mut value) = (rand_chacha::ChaCha8Rng::seed_from_u64(seed), 0);
        let mut op = |_| {
            let cell = dice.random_range(0..CELLS);
            value += 1;
            let kinds = [
                Load(cell),
                Load(cell),
                Load(cell),
                Store(cell, value),
                Store(cell, value),
                Store(cell, value),
                Swap(cell, value),
                Fence,
            ];
            kinds[dice.random_range(0..kinds.len())]
        };
        [(); 2].map(|()| Vec::from_iter((0..4).map(&mut op)))
    });
    let buffering = [vec![Store(0, 1), Load(0), Load(1)], vec![Store(1, 2), Load(1), Load(0)]];
    assert!(allowed(&buffering).contains("102012"));
    let sandbox = Sandbox::new();
    for program in drawn.chain([buffering]) {
        sandbox.write("t.c", source(&program));
        build(&sandbox, "t.c", "");
        let outputs = sandbox.run("explore ./t --json", 0).json()[0]["outputs"].clone();
        assert_eq!(outputs, serde_json::json!(allowed(&program)), "{program:?}");
    }
}
