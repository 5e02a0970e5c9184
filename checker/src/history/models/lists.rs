//! Lists that transactions append to and read whole.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::prefixes::{Prefix, Prefixes};
use crate::Model;
use crate::history::values::{Id, Values};
use crate::models::update_sparse;

pub(in crate::history) struct Lists<'a> {
    pub prefixes: Prefixes<'a, Id>,
    /// Each list and item that some read shows together.
    seen: FxHashSet<(Id, Id)>,
    /// Whether no transaction touches two lists, so that each can be judged apart.
    separable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::history) struct ListStep {
    pub list: Id,
    /// `None` for a read.
    pub appended: Option<Id>,
}

impl<'a> Lists<'a> {
    /// The model for a history whose `reads` are each a list and its result.
    pub fn new(reads: &[(Id, Id)], separable: bool, values: &'a Values) -> Self {
        let (mut seen, mut longest) = (FxHashSet::default(), FxHashMap::<Id, &[Id]>::default());
        for &(list, result) in reads {
            let (items, longest) =
                (values.list(result).unwrap_or_default(), longest.entry(list).or_default());
            let known = items.iter().zip(*longest).take_while(|(ours, its)| ours == its).count();
            if known < items.len() {
                seen.extend(items[known..].iter().map(|&item| (list, item)));
                *longest = items;
            }
        }
        let prefixes = Prefixes::new(reads.iter().map(|it| it.1).collect(), |it| values.list(it));
        Lists { prefixes, seen, separable }
    }
}

impl Model for &Lists<'_> {
    /// The lists that are not empty, in order.
    type State = SmallVec<[(Id, Prefix); 1]>;
    type Op = Vec<ListStep>;
    /// What each read saw.
    type Output = Vec<Prefix>;

    fn name(&self) -> &'static str {
        "list-append"
    }

    fn initial(&self) -> Self::State {
        SmallVec::new()
    }

    fn apply(&self, lists: &mut Self::State, steps: &Vec<ListStep>) -> Vec<Prefix> {
        let perform = |step: &ListStep| {
            update_sparse(lists, step.list, self.prefixes.empty(), |held| {
                let Some(item) = step.appended else { return Some(*held) };
                *held = self.prefixes.append(*held, item, &[item]);
                None
            })
        };
        steps.iter().filter_map(perform).collect()
    }

    fn is_read_only(&self, steps: &Vec<ListStep>, observed: Option<&Vec<Prefix>>) -> bool {
        // An open transaction whose items nobody reads is never needed, and this drops it.
        let is_lost = |list, item| observed.is_none() && !self.seen.contains(&(list, item));
        steps.iter().all(|step| step.appended.is_none_or(|item| is_lost(step.list, item)))
    }

    fn key(&self, steps: &Vec<ListStep>) -> u64 {
        steps.first().filter(|_| self.separable).map_or(0, |step| step.list.code())
    }
}
