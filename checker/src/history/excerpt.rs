//! Chooses the operations to show, so that a huge history gives a small report.

use super::call::Call;
use super::judgement::{Crash, Judgement, Operation, Outcome, Role, Sequel};
use super::records::{History, Kind};
use super::values::sorted;

/// How many operations are shown from before the event of interest, and from after it.
const BEFORE: usize = 100;
const AFTER: usize = 12;
/// How many crashes are shown that cut off none of them.
const IDLE_CRASHES: usize = 16;
/// A process can recover any number of times; later ones are shown only if they are at fault.
const SEQUELS_MAX: usize = 4;

pub(super) struct Excerpt<'a> {
    history: &'a History,
    focus: usize,
    /// In order.
    calls: Vec<(usize, Role)>,
}

impl<'a> Excerpt<'a> {
    pub fn around(history: &'a History, focus: usize) -> Self {
        Self::new(history, focus, Vec::new(), &|_| true)
    }

    /// The operations of a reason, and their neighbours with the same key.
    pub fn of_reason(
        history: &'a History,
        event: usize,
        invocation: usize,
        related: &[usize],
    ) -> Self {
        let mut calls = vec![(invocation, Role::AtFault)];
        calls.extend(related.iter().map(|&call| (call, Role::Related)));
        let key = history.records[invocation].key;
        Self::new(history, event, calls, &|call| history.records[call].key == key)
    }

    fn new(
        history: &'a History,
        focus: usize,
        calls: Vec<(usize, Role)>,
        wanted: &dyn Fn(usize) -> bool,
    ) -> Self {
        let wanted = |&event: &usize| history.records[event].kind == Kind::Invoke && wanted(event);
        let before = (0..focus).rev().filter(wanted).take(BEFORE);
        let after = (focus..history.records.len()).filter(wanted).take(AFTER);
        let mut shown = sorted(calls.iter().map(|it| it.0).chain(before).chain(after).collect());
        shown.dedup();
        let role = |call| calls.iter().find(|it| it.0 == call).map_or(Role::Bystander, |it| it.1);
        let calls = shown.into_iter().map(|call| (call, role(call))).collect();
        Excerpt { history, focus, calls }
    }

    /// `result` words the result that an event reports.
    pub fn into_judgement(
        self,
        outcome: Outcome,
        result: &dyn Fn(usize) -> Option<String>,
    ) -> Judgement {
        let (history, records) = (self.history, &self.history.records);
        let mut excerpt: Vec<Operation> = self.calls.iter().map(|it| self.operation(it)).collect();
        let first = self.calls.first().map_or(0, |it| it.0);
        let find = |call: usize| self.calls.binary_search_by_key(&call, |it| it.0).ok();
        let (mut running, mut crashes, mut idle_crashes) = (Vec::new(), Vec::new(), Vec::new());
        for (event, record) in records.iter().enumerate().skip(first) {
            let (shown, sequel) = match (record.kind, record.last_call().and_then(find)) {
                (Kind::Invoke, _) => {
                    running.extend(find(event));
                    continue;
                }
                (Kind::Crash, own) => {
                    let hit = |shown: &mut usize| record.process().is_none() || own == Some(*shown);
                    for victim in running.extract_if(.., hit) {
                        excerpt[victim].sequels.push((history.place(event), Sequel::CutOff));
                        crashes.push(event);
                    }
                    idle_crashes.extend((event <= self.focus).then_some(event));
                    continue;
                }
                (_, None) => continue,
                (Kind::Ok, Some(shown)) => {
                    (shown, Sequel::Returned(result(event).unwrap_or_default()))
                }
                (Kind::Fail, Some(shown)) => (shown, Sequel::Failed),
                (Kind::Info, Some(shown)) => (shown, Sequel::Abandoned),
                (Kind::Recover(took_effect), Some(shown)) => {
                    let result = || result(event).unwrap_or_else(|| "a result".to_owned());
                    (shown, Sequel::Recovered(took_effect.then(result)))
                }
            };
            running.retain(|&other| other != shown || matches!(sequel, Sequel::Recovered(_)));
            if excerpt[shown].sequels.len() < SEQUELS_MAX || event == self.focus {
                excerpt[shown].sequels.push((history.place(event), sequel));
            }
        }
        crashes.extend(idle_crashes.iter().rev().take(IDLE_CRASHES).filter(|&&it| it > first));
        crashes = sorted(crashes);
        crashes.dedup();
        let crash =
            |event| Crash { place: history.place(event), process: history.process_name(event) };
        let crashes = crashes.into_iter().map(crash).collect();
        Judgement { outcome, excerpt, crashes, vacuous: false, found_keys: false }
    }

    fn operation(&self, &(call, role): &(usize, Role)) -> Operation {
        let history = self.history;
        Operation {
            place: history.place(call),
            process: history.process_name(call).unwrap_or_default(),
            text: Call::new(&history.records[call], &history.values).to_string(),
            role,
            sequels: Vec::new(),
        }
    }
}
