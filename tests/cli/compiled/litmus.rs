//! Litmus tests as C, which must leave exactly the states that the machines' own engine finds.

use super::build;
use crate::support::{Sandbox, repository};
use crashbed::MachineKind;
use crashbed::explore::Explore;
use crashbed_harness::LitmusTest;
use serde_json::Value;
use std::collections::BTreeSet;

/// A placeholder in the compiled target. Before each exploration it is overwritten with the state
/// to look for, which saves compiling once for each state.
const BLANK: u64 = 0x1122_3344_5566_7788;

/// Translates a litmus instruction to C, written as published code writes it.
fn statement(text: &str) -> String {
    match text.split(' ').collect::<Vec<_>>()[..] {
        ["store", cell, value] => format!("*{cell} = {value};"),
        ["load", cell] => format!("seen = *{cell};"),
        ["stop_unless", value] => format!("if (seen != {value}) return;"),
        ["cas", cell, old, new] => {
            format!("seen = __sync_val_compare_and_swap({cell}, {old}, {new});")
        }
        ["faa", cell, amount] => format!("seen = __sync_fetch_and_add({cell}, {amount});"),
        ["clflushopt", cell] => {
            format!(r#"asm volatile(".byte 0x66; clflush %0" : "+m"(*{cell}));"#)
        }
        ["clwb", cell] => format!(r#"asm volatile(".byte 0x66; xsaveopt %0" : "+m"(*{cell}));"#),
        ["clflush", cell] => format!(r#"asm volatile("clflush %0" : "+m"(*{cell}));"#),
        [fence] => format!(r#"asm volatile("{fence}" ::: "memory");"#),
        _ => panic!("no C for `{text}`"),
    }
}

/// The test as a C driver. Its repair reads the cells as the digits of a number in base 256, and
/// aborts if that is the number that has replaced [`BLANK`].
fn source(test: &Value, cells: &[&str]) -> String {
    let list = |value: &'_ Value| value.as_array().unwrap().clone();
    let mut text = format!(
        "#include <crashbed.h>\n#include <stdlib.h>\n#include <unistd.h>\nconst uint64_t blank = {BLANK};\n"
    );
    for (line, names) in list(&test["lines"]).iter().enumerate() {
        for (word, name) in list(names).iter().enumerate() {
            text += &format!(
                "#define {} ((volatile uint64_t *)s + {})\n",
                name.as_str().unwrap(),
                8 * line + word
            );
        }
    }
    text +=
        "void *crashbed_create(int n) { return (char *)((uintptr_t)calloc(9, 64) + 63 & -64); }\n";
    text += "void crashbed_run(void *s, int p) { uint64_t seen = 0;\n";
    text += "if (IMPURE && p == 0) opterr = 0;\n";
    for (process, thread) in list(&test["threads"]).iter().enumerate() {
        let body: Vec<_> = list(thread).iter().map(|it| statement(it.as_str().unwrap())).collect();
        text += &format!("if (p == {process}) {{ {} }}\n", body.join(" "));
    }
    let number = cells.iter().fold("0".to_owned(), |sum, cell| format!("({sum}) * 256 + *{cell}"));
    text + &format!(
        "}}\nvoid crashbed_repair(void *s) {{ if ({number} == *(volatile uint64_t *)&blank) abort(); }}\n"
    )
}

#[test]
fn litmus_tests_in_c_give_their_exact_sets() {
    assert_exact_sets("-DIMPURE=0");
}

/// A write to a global of glibc hands the search to the explorer of programs.
#[test]
fn so_do_they_in_impure_runs() {
    assert_exact_sets("-DIMPURE=1");
}

fn assert_exact_sets(flags: &str) {
    let sample = repository("scenarios/catalog/tests/frozen/litmus-v1.json.frozen");
    let path = std::env::var_os("CRASHBED_LITMUS").map_or(sample, Into::into);
    let written: Vec<Value> = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    for (test, written) in LitmusTest::read(&path).unwrap().iter().zip(&written) {
        let sandbox = Sandbox::new();
        for machine in [MachineKind::SharedCache, MachineKind::X86] {
            let states = test.run(machine, &[]).unwrap().states;
            let cells: Vec<_> = states.first().unwrap().keys().map(String::as_str).collect();
            if machine == MachineKind::SharedCache {
                sandbox.write("t.c", source(written, &cells));
                build(&sandbox, "gcc", &format!("-O2 {flags} t.c"));
            }
            let library = std::fs::read(sandbox.path("t.so")).unwrap();
            let blank = library.windows(8).position(|it| it == BLANK.to_le_bytes()).unwrap();
            let threads = written["threads"].as_array().unwrap().len();
            let can_leave = |&number: &u64| {
                sandbox.write(
                    "one.so",
                    [&library[..blank], &number.to_le_bytes(), &library[blank + 8..]].concat(),
                );
                let entry = crashbed::compiled(sandbox.path("one.so").to_str().unwrap()).unwrap();
                let entry = entry.machine(machine).processes(threads).ops(1).crashes(1);
                !Explore::new(entry).jobs(1).shrink(false).run().unwrap().passed()
            };
            // Every mix of the values that the cells can have, and one more for each.
            let values = |cell: &&str| {
                states.iter().map(|it| it[*cell] as u64).chain([1]).collect::<BTreeSet<_>>()
            };
            let mixes = cells.iter().map(values).fold(vec![0], |numbers, values| {
                numbers
                    .iter()
                    .flat_map(|it| values.iter().map(move |value| it * 256 + value))
                    .collect()
            });
            let allowed =
                states.iter().map(|it| it.values().fold(0, |sum, &value| sum * 256 + value as u64));
            let found: BTreeSet<_> = mixes.into_iter().filter(can_leave).collect();
            assert_eq!(found, allowed.collect(), "{} on {machine}", written["name"]);
        }
    }
}
