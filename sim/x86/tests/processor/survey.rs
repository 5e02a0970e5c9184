//! Compares cases of one form with the real processor.

use crate::dice::Dice;
use crate::real::{BATCH_MAX, Processor};
use crate::state::{Case, Ending, Outcome, hexadecimal, parts};
use crate::{bus, cases, forms, interpreted, leeway};
use iced_x86::{Code, Decoder, DecoderOptions, FastFormatter, FlowControl, Register};
use std::panic::catch_unwind;

/// What the cases of one form have shown.
#[derive(Default)]
pub struct Findings {
    /// How many the interpreter has run.
    pub run: usize,
    /// How many have been compared, and have ended as the form should.
    pub proper: usize,
    /// Whether one has been refused for a listed reason.
    pub is_excused: bool,
    /// One that has been refused for no such reason.
    pub refused: Option<String>,
    pub wrong: usize,
    /// The first that has gone wrong.
    pub example: Option<String>,
}

impl Findings {
    fn note_wrong(&mut self, case: &Case, how: &str) {
        self.wrong += 1;
        self.example.get_or_insert_with(|| format!("{}\n{}{how}", listing(case), inputs(case)));
    }
}

/// A change to the interpreter's outcomes, which shows that the comparison can fail.
pub type Tamper = fn(&mut Outcome);

/// Tries so many cases of a form.
pub fn survey(code: Code, count: usize, processor: &mut Processor, tamper: Tamper) -> Findings {
    /// A form that is refused so often, and never run, is taken to be missing.
    const REFUSALS_MAX: usize = 24;
    let (mut dice, mut findings) = (Dice::new(code as u64), Findings::default());
    let mut batch = Vec::new();
    for nth in 0..count {
        let Some(case) = cases::draw(code, &mut dice) else { break };
        match interpret(&case) {
            Ok(outcome) if outcome.ending == Ending::Refused => {
                if forms::may_refuse(&case) {
                    findings.is_excused = true;
                } else {
                    findings.refused.get_or_insert_with(|| listing(&case));
                }
            }
            Ok(mut outcome) => {
                findings.run += 1;
                tamper(&mut outcome);
                // A split lock stalls the whole host, so Linux delays or kills whoever makes one.
                if !interpreted::is_split_lock(&case) {
                    batch.push((case, outcome));
                }
            }
            Err(how) => findings.note_wrong(&case, &how),
        }
        if batch.len() == BATCH_MAX {
            compare(code, &std::mem::take(&mut batch), processor, &mut findings);
        }
        if nth == REFUSALS_MAX && findings.run == 0 {
            break;
        }
    }
    compare(code, &batch, processor, &mut findings);
    findings
}

fn interpret(case: &Case) -> Result<Outcome, String> {
    let run = catch_unwind(|| interpreted::run(case)).unwrap_or(Err("    it panics\n".into()))?;
    let (accesses, ending) = &run.on_bus;
    if let Some(rule) = bus::broken_rule(case, *ending, accesses) {
        return Err(format!("    it breaks the rule that {rule}: {accesses:x?}\n"));
    }
    if run.has_looped && case.instruction.flow_control() == FlowControl::Next {
        return Err("    it is taken for a loop\n".into());
    }
    Ok(run.outcome)
}

fn compare(
    code: Code,
    batch: &[(Case, Outcome)],
    processor: &mut Processor,
    findings: &mut Findings,
) {
    if !forms::is_on_host(code) {
        return;
    }
    let cases: Vec<_> = batch.iter().map(|it| &it.0).collect();
    for ((case, ours), mut real) in batch.iter().zip(processor.run(&cases)) {
        findings.proper += usize::from(real.ending == forms::proper_ending(&case.instruction));
        leeway::excuse(case, ours, &mut real);
        if *ours != real {
            let is_first = findings.example.is_none();
            let how = if is_first { ours.differences(&real, &case.state) } else { String::new() };
            findings
                .note_wrong(case, &format!("    the processor ends as {:x?}\n{how}", real.ending));
        }
    }
}

/// A case's code, in bytes and in assembly.
pub fn listing(case: &Case) -> String {
    let (mut formatter, mut lines) = (FastFormatter::new(), Vec::new());
    for instruction in Decoder::with_ip(64, &case.code, case.state.rip, DecoderOptions::NONE) {
        let mut line = String::new();
        formatter.format(&instruction, &mut line);
        lines.push(line);
    }
    let bytes: String = case.code.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{} ({bytes})", lines.join("; "))
}

/// The operands of a case's instruction, and the modes that bear on it.
fn inputs(Case { instruction, state, address, .. }: &Case) -> String {
    let name = |register: Register| match register {
        _ if register.is_vector_register() => format!("ymm{}", register.number()),
        _ => format!("{:?}", register.full_register()).to_lowercase(),
    };
    let mut names: Vec<_> =
        (0..instruction.op_count()).map(|nth| name(instruction.op_register(nth))).collect();
    let unnamed: &[_] = match state.x87 {
        Some(_) => &["fcw fsw tags", "st0", "st1"],
        None if names.iter().any(|name| name.starts_with("ymm")) => &["mxcsr"],
        None if instruction.is_string_instruction() => &["flags", "rax", "rcx", "rsi", "rdi"],
        None => &["flags", "rax", "rcx", "rdx"],
    };
    names.extend(unnamed.iter().map(|&name| name.to_owned()));
    let mut parts = parts(state);
    parts.retain(|part| names.contains(&part.0));
    if let Some(address) = *address {
        let bytes = instruction.memory_size().size().min(32);
        parts.push((format!("[{address:x}]"), hexadecimal(&state.read(address, bytes))));
    }
    parts.iter().map(|(name, value)| format!("    given {name} = {value}\n")).collect()
}
