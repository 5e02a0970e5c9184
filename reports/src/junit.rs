//! `junit.xml`, for the test views of CI services.

use crate::{Campaign, Report, Verdict, terminal_safe};
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use std::collections::BTreeMap;
use std::time::Duration;

impl Report {
    /// The text of `junit.xml`: a suite for each command, and a case for each campaign.
    ///
    /// A violation is a failure. An inconclusive result or a [`Problem`](crate::Problem) is an error.
    pub fn junit(&self) -> String {
        let mut suites = BTreeMap::<_, Vec<_>>::new();
        for campaign in &self.campaigns {
            suites.entry(campaign.result.command.name()).or_default().push(case(campaign));
        }
        for problem in &self.problems {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Error);
            status.set_message(problem.to_string());
            suites.entry("report").or_default().push(TestCase::new(&*problem.detail, status));
        }
        let mut report = quick_junit::Report::new("crashbed");
        for (name, mut cases) in suites {
            let mut suite = TestSuite::new(name);
            for case in &mut cases {
                case.set_classname(format!("crashbed.{name}"));
            }
            suite.add_test_cases(cases);
            report.add_test_suite(suite);
        }
        report.to_string().expect("XML can be written to memory")
    }
}

fn case(campaign: &Campaign) -> TestCase {
    let result = &campaign.result;
    let finding = campaign.finding();
    let mut status = match result.verdict {
        Verdict::Violation if result.is_meant_to_fail() => TestCaseStatus::success(),
        // Whether another campaign caught it is for the report's problems to say.
        _ if result.is_meant_to_fail() => TestCaseStatus::skipped(),
        Verdict::Pass => TestCaseStatus::success(),
        Verdict::Violation => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Verdict::Inconclusive => TestCaseStatus::non_success(NonSuccessKind::Error),
    };
    status.set_message(&*finding);
    if let Some(trace) = result.trace.as_ref().filter(|_| result.is_alarming()) {
        status.set_message(&*terminal_safe(&trace.headline)).set_description(trace.to_string());
    }
    let seed = result.seed.map(|seed| format!(", seed {seed}")).unwrap_or_default();
    let engine = result.engine.as_ref().map(|engine| format!(", {engine}")).unwrap_or_default();
    let name = format!("{} ({}, {}{engine}{seed})", result.label(), result.property, result.bounds);
    let mut case = TestCase::new(&*terminal_safe(&name), status);
    case.set_time(Duration::try_from_secs_f64(result.seconds).unwrap_or_default());
    case.set_system_out(format!("{finding}\n{}", terminal_safe(&result.reproduce)));
    case
}
