//! What the default machine and workloads find, and what a pass says of itself.

use crate::subjects::{Counter, Register, Set, entry};
use crashbed_engine::machine::MachineKind::{Ppm, SharedCache, X86};
use crashbed_harness::explore::{Explore, cut_down};
use crashbed_harness::{Entry, Finding, Fuzz, Replay, Scenario};
use crashbed_reports::Verdict;

fn fuzz(entry: Entry) -> Finding {
    Fuzz::new(entry).runs(300).jobs(1).run().unwrap()
}

fn explore(entry: Entry) -> Finding {
    Explore::new(cut_down(entry)).jobs(1).run().unwrap()
}

#[test]
fn an_entry_takes_its_weakest_machine_unless_one_is_named() {
    let weakest = |entry: Entry| entry.on_weakest(|_| true).settings().machine;
    let mine = entry::<Register<64>>();
    assert_eq!(weakest(mine.clone()), X86);
    assert_eq!(weakest(mine.clone().machines(&[Ppm, SharedCache])), SharedCache);
    assert_eq!(weakest(mine.clone().machines(&[Ppm])), Ppm);
    assert_eq!(weakest(mine.clone().machine(Ppm)), Ppm);
    assert_eq!(mine.clone().on_weakest(|it| it != X86).settings().machine, SharedCache);
    for (field, machine) in [("", X86), (r#", "machine": "ppm""#, Ppm)] {
        let scenario =
            Scenario::from_json(&format!(r#"{{"version": 1, "algorithm": "mine"{field}}}"#));
        assert_eq!(weakest(scenario.unwrap().entry(std::slice::from_ref(&mine)).unwrap()), machine);
    }
    assert_eq!(fuzz(mine.on_weakest(|_| true)).result.verdict, Verdict::Violation);
}

#[test]
fn a_pass_that_could_lose_no_write_says_so() {
    let (unflushed, flushed) = (entry::<Register<64>>(), entry::<Counter<true>>().machine(X86));
    let scenario = Scenario::from_json(r#"{"version": 1, "algorithm": "mine"}"#).unwrap();
    for finding in [
        fuzz(unflushed.clone()),
        explore(unflushed.clone()),
        Replay::on(scenario, unflushed).run().unwrap(),
        fuzz(flushed.clone().crashes(0)),
    ] {
        assert!(finding.passed(), "{finding}");
        for text in [finding.to_string(), finding.result.json_line()] {
            assert!(text.contains("flushes were not tested"), "{text}");
        }
    }
    assert!(fuzz(flushed).result.caveats.is_empty());
}

#[test]
fn the_default_workloads_let_a_reader_see_an_unfinished_writer() {
    let faulty = entry::<Counter<false>>().machine(SharedCache);
    assert_eq!(explore(faulty.clone()).result.verdict, Verdict::Violation);
    assert!(Explore::new(cut_down(faulty)).workloads(1).run().unwrap().passed());
    let mended = explore(entry::<Counter<true>>().machine(SharedCache));
    assert!(mended.passed() && mended.result.workloads.len() == 2, "{mended}");
    assert!(mended.to_string().contains("p0: fetch-add(1), read(); p1: read(), "), "{mended}");
}

#[test]
fn wide_values_show_a_truncation_and_no_false_one() {
    let alone = |entry: Entry| entry.processes(1).ops(6).crashes(0);
    for (entry, operations_max) in [
        (entry::<Counter<true, 32>>(), 1),
        (entry::<Register<32>>(), 1),
        (alone(entry::<Set<8, 32>>()), 2),
    ] {
        for search in [fuzz, explore] {
            assert!(search(entry.clone()).passed());
            let fits = search(entry.clone().value_bits(32));
            assert_eq!((fits.passed(), fits.result.value_bits), (true, Some(32)), "{fits}");
            let found = search(entry.clone().value_bits(33));
            let scenario = found.counterexample.clone().unwrap_or_else(|| panic!("{found}"));
            assert!(scenario.to_json().matches(r#""f""#).count() <= operations_max, "{found}");
            let replayed = Replay::on(scenario, entry.clone()).exact(true).run().unwrap();
            assert_eq!(replayed.result.verdict, Verdict::Violation);
        }
    }
}

#[test]
fn more_keys_reach_what_three_do_not() {
    let set = entry::<Set<4, 64>>().processes(1).ops(30).crashes(0);
    let few = fuzz(set.clone());
    assert!(few.to_string().contains("3 keys, values of up to 2 bits"), "{few}");
    let many = fuzz(set.clone().keys(20));
    assert_eq!(many.result.verdict, Verdict::Violation);
    assert!(many.result.reproduce.contains("--keys 20"));
    let text = r#"{"version": 1, "algorithm": "mine", "workload": {"keys": 4, "value_bits": 9}}"#;
    let result = fuzz(Scenario::from_json(text).unwrap().entry(&[set]).unwrap()).result;
    assert_eq!((result.verdict, result.keys, result.value_bits), (Verdict::Pass, Some(4), Some(9)));
    let keyless = fuzz(entry::<Register<64>>().keys(20));
    assert!(keyless.result.keys.is_none() && keyless.to_string().contains("had no effect"));
}

#[test]
fn ranges_that_cannot_be_drawn_are_refused() {
    let mine = entry::<Register<64>>;
    for (entry, cause) in [
        (mine().keys(0), "keys must be from 1"),
        (mine().value_bits(0), "from 1 to 64"),
        (mine().value_bits(65), "from 1 to 64"),
        (entry::<Counter<true>>().value_bits(64), "the top bit is reserved"),
        (mine().value_bits(4), "at least 5 value bits"),
        (mine().value_bits(8).keys(1_000), "at least 11 value bits"),
    ] {
        let message = entry.validate().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
