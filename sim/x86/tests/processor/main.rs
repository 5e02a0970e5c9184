//! Compares the interpreter with the real processor, on every form of every instruction.
//!
//! `CRASHBED_FORMS=Vpaddd,Shld` picks the forms whose names in [`iced_x86::Code`] start so, with or
//! without `VEX_`. `CRASHBED_CASES=10000` sets the number of cases for each.

// Making cases.
mod addresses;
mod cases;
mod dice;
mod floats;
mod forms;
mod layout;
mod operands;
mod state;
mod values;

// Running them.
mod bus;
mod interpreted;
mod pages;
mod real;

// Judging them.
mod float_leeway;
mod leeway;
mod survey;

// Tests of more than one instruction, and of what the processor cannot show.
mod cpuid;
mod effects;
mod sequences;

use iced_x86::Code;
use real::Processor;
use std::env;
use std::sync::LazyLock;
use survey::{Findings, Tamper, survey};

fn cases_per_form() -> usize {
    env::var("CRASHBED_CASES").map_or(100, |it| it.parse().expect("CRASHBED_CASES is a number"))
}

fn is_picked(code: Code) -> bool {
    let Ok(prefixes) = env::var("CRASHBED_FORMS") else { return true };
    let name = format!("{code:?}");
    let names = [&name, name.trim_start_matches("VEX_")];
    prefixes.split(',').any(|prefix| names.iter().any(|name| name.starts_with(prefix)))
}

/// The findings for each form, which several tests look at.
static FINDINGS: LazyLock<Vec<(Code, Findings)>> = LazyLock::new(|| {
    let Some(mut processor) = Processor::start() else { return Vec::new() };
    let picked: Vec<_> = forms::all().filter(|&code| is_picked(code)).collect();
    assert!(!picked.is_empty(), "CRASHBED_FORMS names no form");
    let count = cases_per_form();
    picked.into_iter().map(|code| (code, survey(code, count, &mut processor, |_| {}))).collect()
});

/// Fails if `complain` has something to say of any form.
fn assert_no_form(failure: &str, complain: impl Fn(Code, &Findings) -> Option<String>) {
    let complaints: Vec<_> = FINDINGS.iter().filter_map(|(code, it)| complain(*code, it)).collect();
    assert!(
        complaints.is_empty(),
        "{} forms {failure}:\n{}",
        complaints.len(),
        complaints.join("\n")
    );
}

#[test]
fn every_form_does_what_the_processor_does() {
    assert_no_form("go wrong", |code, Findings { wrong, example, .. }| {
        example.as_ref().map(|example| format!("{code:?}, in {wrong} cases: {example}"))
    });
}

#[test]
fn every_supported_form_is_compared() {
    assert_no_form("were never compared in a case that ended properly", |code, findings| {
        let is_unchecked = findings.run > 0 && findings.proper == 0 && forms::is_on_host(code);
        is_unchecked.then(|| format!("{code:?}"))
    });
}

#[test]
fn every_required_form_is_supported_or_refused_for_a_reason() {
    assert_no_form("are refused for no listed reason", |code, findings| match &findings.refused {
        _ if findings.run + findings.wrong == 0 && !forms::is_required(code) => None,
        Some(example) => Some(format!("{code:?}: {example}")),
        None if findings.run + findings.wrong > 0 || findings.is_excused => None,
        None => Some(format!("{code:?}: no case could be made")),
    });
}

#[test]
fn a_planted_wrong_result_is_found() {
    let Some(mut processor) = Processor::start() else { return };
    let plants: [(&str, Tamper); 7] = [
        ("r9", |it| it.state.general[9] ^= 1 << 63),
        ("rip", |it| it.state.rip += 1),
        ("flags", |it| it.state.flags ^= state::AUXILIARY),
        ("ymm15", |it| it.state.vectors[15].0[31] ^= 1),
        ("mxcsr", |it| it.state.mxcsr ^= 1),
        ("]", |it| it.state.memory[0] ^= 1),
        ("ends as Divide", |it| it.ending = state::Ending::Divide),
    ];
    for (part, plant) in plants {
        let findings = survey(Code::Add_rm32_r32, 20, &mut processor, plant);
        assert!(findings.wrong >= findings.proper && findings.proper > 10, "{part}");
        assert!(findings.example.unwrap().contains(part), "{part}");
    }
}
