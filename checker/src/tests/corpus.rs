//! Public histories with known verdicts, from the folder that `CRASHBED_CORPUS` names.

use std::io::{self, Write};
use std::path::Path;

use crate::Limits;
use crate::history::{History, ModelName, Outcome, Rules};

fn rules(model: &str, flags: &str) -> Rules {
    let model = ModelName::ALL.iter().find(|known| known.name() == model).expect(model);
    let flags: Vec<&str> = flags.split_whitespace().collect();
    let rules = flags.chunks(2).try_fold(Rules::new(*model), |rules, flag| match flag {
        ["--initial", value] => rules.initial(value),
        ["--nil-reads", "any"] => rules.any_nil_reads(),
        _ => panic!("unknown flag {flag:?}"),
    });
    rules.unwrap()
}

#[test]
fn every_published_verdict_is_reproduced() {
    let Some(folder) = std::env::var_os("CRASHBED_CORPUS") else {
        // Written past the test harness, which would swallow it.
        return writeln!(io::stderr(), "skipped: CRASHBED_CORPUS names no folder of histories")
            .unwrap();
    };
    let table = std::fs::read_to_string(Path::new(&folder).join("expected.tsv")).unwrap();
    let (rows, mut wrong) = (table.lines().skip(1), Vec::new());
    assert!(rows.clone().count() >= 417);
    for row in rows {
        let [file, model, flags, expected, ..] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("a short row: {row}");
        };
        let limits = Limits::default().memory(1 << 28);
        let judgement = History::read_file(Path::new(&folder).join(file), limits)
            .and_then(|mut history| history.check(&rules(model, flags), limits));
        match (judgement.map(|judgement| judgement.outcome), expected) {
            (Ok(Outcome::Pass), "pass") | (Ok(Outcome::Violation(Ok(_))), "violation") => {}
            (other, _) => wrong.push(format!("{file}: expected {expected}, found {other:?}")),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
