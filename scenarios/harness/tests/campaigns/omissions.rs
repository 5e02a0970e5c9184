//! An omission follows its site, or is refused.

use crate::subjects::entry;
use crashbed_checker::models::{self, Answer, CounterOp};
use crashbed_engine::machine::MachineKind;
use crashbed_harness::explore::{Explore, cut_down};
use crashbed_harness::flushes::{Flushes, Need};
use crashbed_harness::{Entry, Error, Finding, Fuzz, Replay, Scenario, Subject};
use crashbed_memory::{Cell, Instruction, Layout, Memory, Sequence};
use crashbed_reports::Verdict;
use serde_json::{Value, json};

/// A counter that starts from a mark, with needed and spare flushes in both of its parts.
struct Marked {
    count: Cell<u64>,
    mark: Cell<u64>,
}

impl Subject for Marked {
    type Model = models::Counter;
    type Local = ();

    fn layout(layout: &mut Layout) -> Self {
        Self { count: layout.cell("count"), mark: layout.cell("mark") }
    }

    async fn initialize(&self, memory: &impl Memory) {
        memory.persist(self.count).await;
        memory.store(self.mark, 7).await;
        memory.persist(self.mark).await;
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, op: CounterOp) -> Answer {
        assert_eq!(memory.load(self.mark).await, 7);
        memory.persist(self.count).await;
        let count = memory.fetch_add(self.count, u64::from(op != CounterOp::Read)).await;
        memory.persist(self.count).await;
        Answer::Value(count)
    }
}

fn marked() -> Entry {
    entry::<Marked>().machine(MachineKind::SharedCache)
}

fn replay(file: &Value) -> Result<Finding, Error> {
    Replay::on(Scenario::from_json(&file.to_string())?, marked()).run()
}

#[test]
fn a_saved_omission_never_passes_wherever_its_line_has_gone() {
    let audit = Flushes::new(marked()).runs(500).jobs(1).run().unwrap();
    let mut places: Vec<_> = audit.sites.iter().map(|site| site.source.as_str()).collect();
    places.extend(["omissions.rs:1", "renamed.rs:9"]);
    assert_eq!((audit.sites.len(), audit.sites_with(Need::Needed).count()), (8, 4), "{audit}");
    for (nth, site) in audit.sites_with(Need::Needed).enumerate() {
        let saved = site.search.as_ref().unwrap().counterexample.as_ref().unwrap();
        let mut file: Value = serde_json::from_str(&saved.to_json()).unwrap();
        for place in &places {
            file["omit"][0]["at"] = json!(place);
            let Ok(finding) = replay(&file) else {
                // No schedule tells the constructor's two flushes apart.
                assert!(nth < 2 && *place != site.source && places[..8].contains(place), "{file}");
                continue;
            };
            assert_eq!(finding.result.verdict, Verdict::Violation, "{file}");
            let entry = Scenario::from_json(&file.to_string()).unwrap().entry(&[marked()]).unwrap();
            let moved = entry.settings().omit == [(site.source.clone(), site.instruction)];
            // A fence that the crash comes before need not be left out.
            assert!(moved || site.instruction == Instruction::Fence, "{file}");
        }
    }
}

#[test]
fn an_omission_that_leaves_nothing_out_is_refused() {
    let nowhere = marked().omit(Instruction::Flush, "omissions.rs:1");
    let written = json!({
        "version": 1,
        "algorithm": "mine",
        "omit": [{ "instruction": "flush", "at": "omissions.rs:1" }],
        "expect": { "verdict": "pass" },
    });
    for refused in [
        Fuzz::new(nowhere.clone()).runs(50).run().map(drop),
        Explore::new(cut_down(nowhere.clone()).ops(1)).run().map(drop),
        Flushes::new(nowhere.clone()).runs(50).run().map(drop),
        replay(&written).map(drop),
    ] {
        let message = refused.unwrap_err().to_string();
        assert!(message.contains("no flush ran at `omissions.rs:1`"), "{message}");
    }
    // There, no flush is a step.
    assert!(Fuzz::new(nowhere.machine(MachineKind::Ppm)).runs(50).run().unwrap().passed());
}
