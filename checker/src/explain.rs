//! Finds the reason for a violation.
//!
//! The *culprit* is the first answer with which the history stops being linearizable, counting the
//! operations that have not answered by then as open. It depends on the history alone, not on the
//! way that a monitor or the search happened to go.

use std::ops::Range;

use crate::engine::{Decision, Engine, Failure, Key, Split};
use crate::limits::Budget;
use crate::monitor::suspects;
use crate::projection::{Contradiction, NEVER, Operation, Time};
use crate::reason::{Cause, Wording};
use crate::{Event, EventOf, Inconclusive, Limits, Model, Reason};

const ALLOWED_MAX: usize = 6;
const RELATED_MAX: usize = 6;
/// How many of the last withdrawn operations are tried as the cause.
const WITHDRAWN_MAX: usize = 8;

/// The work for each part of a reason that it can do without: a fraction of a second.
const EXTRA_WORK: u64 = 1 << 23;

pub(crate) struct Explainer<'a, M: Model> {
    pub split: Split<'a, M>,
    pub withdrawn: &'a [Operation],
    pub key: &'a dyn Fn(&Operation) -> Key,
    pub engine: &'a mut Engine<M>,
    pub limits: Limits<'a>,
}

struct Culprit {
    operation: Operation,
    key: Range<usize>,
}

/// The operations as they stand just after the event `last`.
fn prefix(operations: &[Operation], last: Time) -> Vec<Operation> {
    let called = operations.iter().take_while(|it| it.call < last);
    let open = |it: &Operation| Operation { end: NEVER, answered: false, ..*it };
    called.map(|it| if it.end > last { open(it) } else { *it }).collect()
}

impl<M: Model> Explainer<'_, M> {
    pub fn failure(&mut self, failure: Failure) -> Result<Reason<M::Output>, Inconclusive> {
        let mut budget = Budget::new(self.limits);
        let culprit = self.culprit(failure, NEVER, &mut budget)?;
        let earlier = self.culprit_before(culprit.operation.end, &culprit.key);
        Ok(self.blame(earlier.unwrap_or(culprit)))
    }

    pub fn contradiction(&mut self, found: Contradiction) -> Reason<M::Output> {
        if let Some(culprit) = self.culprit_before(found.recover, &(0..0)) {
            return self.blame(culprit);
        }
        let operation = Operation { call: found.call, end: found.recover, answered: true };
        let allowed = self.split.events[found.earlier as usize].output().cloned();
        self.reason(operation, allowed.into_iter().collect(), Vec::new(), Wording::Contradiction)
    }

    /// The first culprit before `time` in any key but `done`, as far as a bounded effort can tell.
    fn culprit_before(&mut self, mut time: Time, done: &Range<usize>) -> Option<Culprit> {
        let Split { model, events, operations, keys } = self.split;
        let (mut first, mut given_up) = (None, 0);
        for key in keys.iter().filter(|&key| key != done) {
            let mut budget = Budget::with_work(self.limits, EXTRA_WORK + 1024 * key.len() as u64);
            let earlier = prefix(&operations[key.clone()], time - 1);
            let found = self.engine.decide(model, events, &earlier, &mut budget).and_then(|it| {
                let Decision::Stuck(reached) = it else { return Ok(None) };
                let failure = Failure { operations: key.clone(), reached };
                self.culprit(failure, time, &mut budget).map(Some)
            });
            match found {
                Ok(Some(culprit)) => (time, first) = (culprit.operation.end, Some(culprit)),
                Ok(None) => {}
                Err(_) if given_up == 3 => break,
                Err(_) => given_up += 1,
            }
        }
        first
    }

    /// The culprit of a key whose events before `time` are known not to be linearizable.
    fn culprit(
        &mut self,
        failure: Failure,
        time: Time,
        budget: &mut Budget,
    ) -> Result<Culprit, Inconclusive> {
        let Split { model, events, .. } = self.split;
        let operations = &self.split.operations[failure.operations.clone()];
        let mut answers = operations.to_vec();
        answers.retain(|it| it.answered && (failure.reached..time).contains(&it.end));
        answers.sort_unstable_by_key(|it| it.end);
        // The search mostly gets stuck at the culprit itself, so its first answer is tried first.
        let (mut low, mut high, mut middle) = (0, answers.len() - 1, 0);
        while low < high {
            let events_explained = answers[low].end as usize;
            let spent = |spent| Inconclusive { spent, events_explained, states: 0 };
            self.limits.check().map_err(spent)?;
            let earlier = prefix(operations, answers[middle].end);
            match self.engine.decide(model, events, &earlier, budget)? {
                Decision::Linearizable => low = middle + 1,
                Decision::Stuck(_) => high = middle,
            }
            middle = (low + high) / 2;
        }
        Ok(Culprit { operation: answers[low], key: failure.operations })
    }

    fn blame(&mut self, Culprit { operation, key }: Culprit) -> Reason<M::Output> {
        let Split { model, events, .. } = self.split;
        let operations = &self.split.operations[key];
        let earlier = prefix(operations, operation.end);
        let monitored = model.monitored(events).filter(|_| self.engine.search.order.is_empty());
        let (allowed, wording, related) = match monitored {
            Some(monitored) => {
                let mut results = suspects::results(monitored.history, &earlier, operation);
                let outputs = results.iter().copied().map(monitored.to_output).collect();
                let (allowed, wording) = self.allowed(&earlier, operation, outputs, true);
                results.retain(|&result| allowed.contains(&(monitored.to_output)(result)));
                let history = monitored.history;
                (
                    allowed,
                    wording,
                    suspects::concerning(history, operations, operation.end, &results),
                )
            }
            None => {
                let mut budget =
                    Budget::with_work(self.limits, EXTRA_WORK + 256 * earlier.len() as u64);
                let search = &mut self.engine.search;
                search.probe = operation.call;
                let finished = search.run(model, events, &earlier, &mut budget).is_ok();
                search.probe = NEVER;
                let outputs = std::mem::take(&mut search.probed);
                let complete = finished && outputs.len() < crate::search::Search::<M>::PROBED_MAX;
                let (allowed, wording) = self.allowed(&earlier, operation, outputs, complete);
                (allowed, wording, None)
            }
        };
        let related = related.filter(|calls| !calls.is_empty());
        let related = related.unwrap_or_else(|| self.neighbours(&earlier, operation));
        let overtaker = model
            .monitored(events)
            .and_then(|it| suspects::overtaker(it.history, &earlier, operation));
        let related = overtaker.into_iter().flatten().chain(related).collect();
        let mut reason = self.reason(operation, allowed, related, wording);
        let overtook = overtaker.map(|[add, _]| (Cause::Overtook, add as usize));
        reason.cause = overtook.or_else(|| self.withdrawal(&earlier, operation));
        if let Some((cause, call)) = reason.cause {
            reason.sentence += &cause.clause(&self.describe(call));
            if let Err(place) = reason.related.binary_search(&call) {
                reason.related.insert(place, call);
            }
        }
        reason
    }

    /// An operation that was taken back, and with which `operations` would be linearizable.
    fn withdrawal(
        &mut self,
        operations: &[Operation],
        culprit: Operation,
    ) -> Option<(Cause, usize)> {
        let Split { model, events, .. } = self.split;
        let could_matter = |it: &&Operation| {
            it.call < culprit.end
                && (self.key)(it) == (self.key)(&culprit)
                && !model.is_read_only(it.op(events), None)
        };
        let mut budget = Budget::with_work(self.limits, EXTRA_WORK + 4 * operations.len() as u64);
        for withdrawn in self.withdrawn.iter().rev().filter(could_matter).take(WITHDRAWN_MAX) {
            budget.spend(operations.len()).ok()?;
            let mut restored = operations.to_vec();
            restored.insert(restored.partition_point(|it| it.call < withdrawn.call), *withdrawn);
            if self.engine.decide(model, events, &restored, &mut budget).ok()?
                == Decision::Linearizable
            {
                let by_recovery = matches!(events[withdrawn.end as usize], Event::Recover { .. });
                let cause = if by_recovery { Cause::Denied } else { Cause::Failed };
                return Some((cause, withdrawn.call as usize));
            }
        }
        None
    }

    fn describe(&self, call: usize) -> String {
        let Event::Invoke { process, op, .. } = &self.split.events[call] else {
            unreachable!("an operation starts at an invocation")
        };
        format!("{} by process {process}", self.split.model.describe_op(op))
    }

    /// The `candidates` with which `culprit` would leave `operations` linearizable.
    fn allowed(
        &mut self,
        operations: &[Operation],
        culprit: Operation,
        candidates: Vec<M::Output>,
        mut complete: bool,
    ) -> (Vec<M::Output>, Wording) {
        let mut edited: Vec<EventOf<M>> = self.split.events[..=culprit.end as usize].to_vec();
        let process = edited[culprit.call as usize].process().unwrap_or_default();
        let mut budget = Budget::with_work(self.limits, EXTRA_WORK + 24 * operations.len() as u64);
        let mut allowed = Vec::new();
        for output in candidates {
            if allowed.len() == ALLOWED_MAX || budget.spend(operations.len()).is_err() {
                complete = false;
                break;
            }
            edited[culprit.end as usize] = Event::Ok { process, output: output.clone() };
            match self.engine.decide(self.split.model, &edited, operations, &mut budget) {
                Ok(Decision::Linearizable) => allowed.push(output),
                Ok(Decision::Stuck(_)) => {}
                Err(_) => complete = false,
            }
        }
        (allowed, if complete { Wording::Only } else { Wording::SuchAs })
    }

    /// The operations that shaped the state that `culprit` met, the most telling first.
    fn neighbours(&self, operations: &[Operation], culprit: Operation) -> Vec<Time> {
        let Split { model, events, .. } = self.split;
        let writes = |it: &&Operation| !model.is_read_only(it.op(events), it.observed(events));
        let others = || operations.iter().rev().filter(|it| it.call != culprit.call);
        let before = || others().filter(|it| it.answered && it.end < culprit.call);
        let last_write = before().find(writes);
        let since = last_write.map_or(0, |write| write.call);
        let last_read = before().find(|it| !writes(it) && it.end > since);
        let rivals = others().filter(writes).filter(|it| it.end > since && Some(*it) != last_write);
        let (answered, open): (Vec<_>, Vec<_>) = rivals.partition(|it| it.answered);
        let related = last_write.into_iter().chain(last_read).chain(answered).chain(open);
        related.map(|it| it.call).collect()
    }

    fn reason(
        &self,
        culprit: Operation,
        allowed: Vec<M::Output>,
        related: Vec<Time>,
        wording: Wording,
    ) -> Reason<M::Output> {
        let Split { model, events, .. } = self.split;
        let mut related: Vec<_> = related.iter().take(RELATED_MAX).map(|&it| it as usize).collect();
        related.sort_unstable();
        related.dedup();
        let (invocation, event) = (culprit.call as usize, culprit.end as usize);
        let observed = culprit.observed(events).expect("a culprit has answered").clone();
        let sentence = wording.sentence(
            &self.describe(invocation),
            matches!(events[event], Event::Recover { .. }),
            &model.describe_output(&observed),
            allowed.iter().map(|output| model.describe_allowed(output)).collect(),
        );
        Reason { event, invocation, observed, allowed, related, sentence, wording, cause: None }
    }
}
