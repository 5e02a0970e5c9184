//! The same algorithms in C and in Rust must behave alike.

use super::in_rust::{InRust, Twin};
use super::{compilers, program};
use crate::support::Sandbox;
use crashbed::explore::Explore;
use crashbed::flushes::{Flushes, Need};
use crashbed::models::*;
use crashbed::{Entry, MachineKind, Scenario};
use serde_json::{Value, json};

fn in_c(sandbox: &Sandbox, compiler: &str, flags: &str) -> Entry {
    super::build(sandbox, compiler, &format!("{flags} -mclwb {}", program("twins.c")));
    crashbed::compiled(sandbox.path("t.so").to_str().unwrap()).unwrap()
}

fn outcomes(entry: &Entry, operations: &Value, machine: MachineKind) -> u64 {
    let scenario = json!({"version": 2, "algorithm": entry.name(), "operations": operations});
    let entry =
        Scenario::from_json(&scenario.to_string()).unwrap().entry(std::slice::from_ref(entry));
    let found = Explore::new(entry.unwrap().machine(machine).crashes(1)).jobs(1).run().unwrap();
    assert!(found.passed() && found.result.exhaustive == Some(true), "{found}");
    found.result.outcomes.unwrap()
}

fn agree<M: Twin>(name: &str, operations: [[M::Op; 2]; 2]) {
    let (sandbox, rust) = (Sandbox::new(), Entry::new::<InRust<M>>("twin", ""));
    let machines = [MachineKind::Ppm, MachineKind::SharedCache, MachineKind::X86];
    let expected = machines.map(|it| outcomes(&rust, &json!(operations), it));
    assert!(expected[0] > 20, "{expected:?}");
    for (compiler, level) in compilers().flat_map(|it| [(it, "-O0"), (it, "-O2")]) {
        let entry = in_c(&sandbox, compiler, &format!("{level} -D{name}"));
        let found = machines.map(|it| outcomes(&entry, &json!(operations), it));
        assert_eq!(found, expected, "{name} by {compiler} {level}");
    }
}

#[test]
fn a_queue_and_a_stack_have_as_many_outcomes_in_both_languages() {
    use {QueueOp::*, StackOp::*};
    agree::<Queue>("QUEUE", [[Enqueue(1), Dequeue], [Dequeue, Enqueue(2)]]);
    agree::<Stack>("STACK", [[Push(1), Pop], [Pop, Push(2)]]);
}

#[test]
fn so_have_a_counter_a_set_and_a_locked_map() {
    use {CounterOp::*, MapOp::*, SetOp::*};
    agree::<Counter>("COUNTER", [[FetchAdd(1), Read], [Read, FetchAdd(2)]]);
    agree::<Set>("SET", [[Insert(1), Remove(1)], [Contains(1), Insert(1)]]);
    agree::<Map>("MAP", [[Put(1, 5), Get(1)], [Get(1), Put(1, 6)]]);
}

#[test]
fn the_queue_needs_the_same_flushes_in_both_languages() {
    let needs = |entry: Entry| {
        let audit =
            Flushes::new(entry.machine(MachineKind::X86)).runs(6_000).jobs(1).run().unwrap();
        assert!(audit.as_written.passed(), "{audit}");
        // The last eight lines are those of the operations.
        let sites = audit.sites.iter().rev().take(8);
        sites.map(|site| (site.instruction, site.need() == Need::Needed)).collect::<Vec<_>>()
    };
    let expected = needs(Entry::new::<InRust<Queue>>("twin", ""));
    assert!(expected.iter().filter(|it| it.1).count() >= 6, "{expected:?}");
    for compiler in compilers() {
        assert_eq!(needs(in_c(&Sandbox::new(), compiler, "-O0 -DQUEUE")), expected, "{compiler}");
    }
}
