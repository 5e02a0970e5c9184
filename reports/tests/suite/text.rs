use crate::samples::{HOSTILE, history, lost_enqueue, trace_saying};
use crate::{assert_golden, seeded};
use crashbed_reports::{Step, StepKind, Trace};
use proptest::prelude::*;
use textwrap::core::display_width;

#[test]
fn a_lost_write_is_marked_and_listed_by_its_crash() {
    assert_golden("lost-enqueue.txt", &lost_enqueue().to_string());
}

#[test]
fn a_history_gets_a_column_for_each_process() {
    assert_golden("history.txt", &history(4, 6).to_string());
}

#[test]
fn rows_name_their_process_when_columns_do_not_fit() {
    assert_golden("many-processes.txt", &history(20, 20).to_string());
}

#[test]
fn a_crash_stays_on_one_line_when_there_is_one_process() {
    let mut trace = history(1, 2);
    trace.steps.push(Step::new(None, StepKind::SystemCrash, ""));
    assert!(trace.to_string().ends_with("  5  === CRASH of the whole system ===\n"), "{trace}");
}

#[test]
fn a_long_trace_keeps_the_fault_and_what_it_rests_on() {
    let text = history(3, 50_000).to_string();
    assert!(text.lines().count() < 180);
    for kept in
        ["returns 25000\n", "returns 2\n", "line 50001); allowed: 1 or 2", "steps not shown"]
    {
        assert!(text.contains(kept), "no {kept:?} in:\n{text}");
    }
}

#[test]
fn names_cannot_steer_the_terminal() {
    let text = trace_saying(HOSTILE).to_string();
    assert!(text.chars().all(|character| character == '\n' || !character.is_control()));
    assert!(text.contains("<script>"));
}

#[test]
fn step_references_out_of_range_do_no_harm() {
    let mut trace = history(2, 500);
    trace.operations[250].first_step = usize::MAX;
    trace.operations[250].last_step = Some(usize::MAX);
    assert!(trace.to_string().contains("at fault"));
    assert_eq!(Trace::default().to_string(), "PASS:\n");
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn no_line_passes_100_columns(
        text in "[a-z/é界 \t]{0,30}[a-z界]{0,150}",
        processes in prop::collection::vec(prop_oneof![0..4u32, 0..40u32, any::<u32>()], 1..30),
    ) {
        let mut trace = trace_saying(&text);
        trace.steps = trace.steps.iter().cycle().take(45).cloned().collect();
        for (step, &process) in trace.steps.iter_mut().zip(processes.iter().cycle()) {
            step.process = Some(process);
        }
        for line in trace.to_string().lines() {
            prop_assert!(display_width(line) <= 100, "{line}");
        }
    }

    #[test]
    #[cfg(unix)]
    fn a_folded_command_means_the_same_to_a_shell(
        words in prop::collection::vec("[a-z]{1,150}|[a-z '\"$\\\\]{1,120}", 1..6),
    ) {
        let mut trace = Trace::default();
        trace.replay = shlex::try_join(words.iter().map(String::as_str)).unwrap();
        let text = trace.to_string();
        prop_assert!(text.lines().all(|line| line.len() <= 100), "{text}");
        let script = format!("printf '%s\\n' {}", text.split_once("replay: ").unwrap().1);
        let printed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
        prop_assert_eq!(String::from_utf8(printed.stdout).unwrap(), words.join("\n") + "\n");
    }
}
