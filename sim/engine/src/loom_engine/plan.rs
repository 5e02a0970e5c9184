//! Crash plans. Loom offers no nondeterministic choice, so it is run once for each plan of crashes.

use crate::set::SmallSet;
use crashbed_memory::ProcessId;
use std::collections::BTreeMap;

/// One crash of a plan.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crash {
    /// How many steps, of all processes together, come before it.
    pub after_steps: usize,
    /// `None` for the system.
    pub victim: Option<ProcessId>,
    /// Which of the states that a system crash can leave.
    pub survivors: usize,
    /// The victims that do not come back.
    pub stay_down: SmallSet,
}

pub(super) type Plan = Vec<Crash>;

/// The points at which some run of a plan could have had one more crash, each with the most states
/// that such a crash could leave.
#[derive(Default)]
pub(super) struct Openings(BTreeMap<(usize, Option<ProcessId>), usize>);

impl Openings {
    pub fn note(&mut self, after_steps: usize, victim: Option<ProcessId>, ways: usize) {
        let most = self.0.entry((after_steps, victim)).or_default();
        *most = ways.max(*most);
    }

    /// Every plan that is `plan` with one of these crashes after it.
    pub fn extend(&self, plan: &Plan, processes: usize) -> impl Iterator<Item = Plan> {
        let everyone = SmallSet::first(processes);
        self.0.iter().flat_map(move |(&(after_steps, victim), &ways)| {
            let victims = victim.map_or(everyone, SmallSet::of);
            let proper_subsets = (0..everyone.bits()).map(SmallSet::from_bits);
            let absences = proper_subsets.filter(move |down| down.without(victims).is_empty());
            absences.flat_map(move |stay_down| {
                (0..ways).map(move |survivors| {
                    let crash = Crash { after_steps, victim, survivors, stay_down };
                    plan.iter().copied().chain([crash]).collect()
                })
            })
        })
    }

    pub fn bytes(&self) -> usize {
        64 * self.0.len()
    }
}
