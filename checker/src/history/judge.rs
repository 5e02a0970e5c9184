//! Puts a file's events into a model's terms, judges them, and puts the reason back into the file's.

use rustc_hash::FxHashMap;

use super::dialect::{Call, Dialect, Reply};
use super::excerpt::Excerpt;
use super::records::{Kind, Record};
use super::{Fault, History, HistoryError, Judgement, Outcome};
use crate::checker::Finding;
use crate::reason::Wording;
use crate::{Checker, Event, EventOf, Flaw, Limits, Model, Property, Reason, Seq};

#[derive(Clone, Copy)]
pub(super) struct Trial<'a> {
    pub history: &'a History,
    pub property: Property,
    pub limits: Limits<'a>,
}

impl Trial<'_> {
    pub fn judge<M: Model>(
        self,
        model: M,
        dialect: &dyn Dialect<M>,
    ) -> Result<Judgement, HistoryError> {
        let history = self.history;
        let events = self.translate(dialect)?;
        let mut checker = Checker::new(model, self.property);
        checker.objects = self.objects();
        let last = events.len().saturating_sub(1);
        let (outcome, excerpt) = match checker.find(&events, self.limits) {
            Ok(Finding::Pass) => (Outcome::Pass, Excerpt::around(history, last)),
            Ok(Finding::Inadmissible(it)) => return Err(history.inadmissible(it.event, it.flaw)),
            Ok(finding) => match checker.explain_finding(&events, finding, self.limits) {
                Ok(reason) => {
                    let reason = reason.expect("a violation has a reason");
                    let fault = self.fault(checker.model(), dialect, &events, &reason);
                    (Outcome::Violation(Ok(fault)), Excerpt::of_reason(history, &reason))
                }
                Err(cut) => {
                    let reached = cut.events_explained.min(last);
                    (Outcome::Violation(Err(cut.spent)), Excerpt::around(history, reached))
                }
            },
            Err(cut) => {
                let reached = cut.events_explained.min(last);
                (
                    Outcome::Inconclusive(cut, history.place(reached)),
                    Excerpt::around(history, reached),
                )
            }
        };
        let result = |event: usize| {
            let (call, output) = (history.records[event].last_call()?, events[event].output()?);
            Some(dialect.show(checker.model(), op_at::<M>(&events, call), output, &history.values))
        };
        Ok(excerpt.into_judgement(outcome, &result))
    }

    fn translate<M: Model>(
        self,
        dialect: &dyn Dialect<M>,
    ) -> Result<Vec<EventOf<M>>, HistoryError> {
        let history = self.history;
        let mut events: Vec<EventOf<M>> = Vec::with_capacity(history.records.len());
        for (index, record) in history.records.iter().enumerate() {
            if index % 4096 == 4095 {
                self.limits.check().map_err(HistoryError::Spent)?;
            }
            let op = || {
                let seq = if M::USES_CALLER { self.seq::<M>(record, &events)? } else { Seq(0) };
                Ok((seq, dialect.op(&Call::new(record, &history.values))?))
            };
            let output = || {
                let process = || history.process_name(index).unwrap_or_default();
                let uncalled = || format!("process {} {}", process(), Flaw::RecoveryWithoutCall);
                let call = record.last_call().ok_or_else(uncalled)?;
                let reply = Reply::new(&history.records[call], record, &history.values);
                dialect.output(op_at::<M>(&events, call), &reply)
            };
            let event =
                match (self.pair(record).and_then(|()| record.event(op, output)), record.kind) {
                    // The other properties ignore recoveries, so a bad one is no reason to refuse.
                    (Err(_), Kind::Recover(_)) if self.property != Property::Detectable => {
                        let process = record.process().unwrap_or_default();
                        Event::Recover { process, took_effect: None }
                    }
                    (event, _) => event.map_err(|cause| history.error(index, cause))?,
                };
            events.push(event);
        }
        Ok(events)
    }

    /// Checks that an answer or a recovery names the operation and key of its call, if it names any.
    fn pair(self, record: &Record) -> Result<(), String> {
        let closes = !matches!(record.kind, Kind::Invoke | Kind::Crash);
        let Some(index) = record.last_call().filter(|_| closes) else { return Ok(()) };
        let (call, values) = (&self.history.records[index], &self.history.values);
        for (field, ours, its) in [("f", record.f, call.f), ("key", record.key, call.key)] {
            if let Some(ours) = ours.filter(|&ours| Some(ours) != its) {
                let its = its.map_or("none".to_owned(), |its| values.show(its));
                let (ours, place) = (values.show(ours), self.history.place(index));
                return Err(format!(
                    "the answer has `{field}` {ours}, but its call on {place} has {its}"
                ));
            }
        }
        Ok(())
    }

    /// The number of a call: the one that it gives, or one more than its process's last.
    fn seq<M: Model>(self, call: &Record, events: &[EventOf<M>]) -> Result<Seq, String> {
        let last = match call.last_call().map(|last| &events[last]) {
            Some(Event::Invoke { seq, .. }) => seq.0,
            _ => 0,
        };
        let Some(given) = call.seq else { return Ok(Seq(last.saturating_add(1))) };
        let values = &self.history.values;
        let seq = values.integer(given).and_then(|seq| u64::try_from(seq).ok());
        seq.filter(|&seq| seq >= last).map(Seq).ok_or_else(|| {
            let given = values.show(given);
            format!("`seq` is {given}, but must be an integer from {last} up: it never decreases")
        })
    }

    /// For each call, a number for its key; nothing if there are no keys.
    fn objects(self) -> Vec<u32> {
        let records = &self.history.records;
        if records.iter().all(|record| record.key.is_none()) {
            return Vec::new();
        }
        let mut numbers = FxHashMap::default();
        let number = |record: &Record| {
            let next = numbers.len() as u32;
            *numbers.entry(record.key).or_insert(next)
        };
        records.iter().map(number).collect()
    }

    fn fault<M: Model>(
        self,
        model: &M,
        dialect: &dyn Dialect<M>,
        events: &[EventOf<M>],
        reason: &Reason<M::Output>,
    ) -> Fault {
        let (history, values) = (self.history, &self.history.values);
        let op = op_at::<M>(events, reason.invocation);
        let observed = dialect.show(model, op, &reason.observed, values);
        let show = |allowed| match reason.wording {
            Wording::Contradiction => dialect.show(model, op, allowed, values),
            _ => dialect.show_allowed(model, op, allowed, &reason.observed, values),
        };
        let allowed: Vec<String> = reason.allowed.iter().map(show).collect();
        let partial = reason.allowed.iter().any(|allowed| dialect.hides_others(allowed));
        let wording = if partial && reason.wording == Wording::Only {
            Wording::SuchAs
        } else {
            reason.wording
        };
        let describe = |call: usize| {
            let process = history.process_name(call).unwrap_or_default();
            format!("{} by process {process}", Call::new(&history.records[call], values))
        };
        let by_recovery = matches!(events[reason.event], Event::Recover { .. });
        let operation = describe(reason.invocation);
        let mut sentence = wording.sentence(&operation, by_recovery, &observed, allowed.clone());
        sentence.extend(reason.cause.map(|(cause, call)| cause.clause(&describe(call))));
        Fault { place: history.place(reason.event), observed, allowed, sentence }
    }
}

fn op_at<M: Model>(events: &[EventOf<M>], call: usize) -> &M::Op {
    match &events[call] {
        Event::Invoke { op, .. } => op,
        _ => unreachable!("a record's last call is an invocation"),
    }
}
