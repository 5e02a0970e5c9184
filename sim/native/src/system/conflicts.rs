//! Which accesses are steps, and what a run has taught about that.

use crate::code::Atlas;
use crashbed_engine::execution::{CodePlace, Conflicts, Spot};
use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::sync::Arc;

/// A [`Spot`] by its place in the table of those that have been met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SpotId(u32);

/// How strong the evidence is that a spot conflicts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    #[default]
    None,
    /// It has been seen, and nothing more.
    Seen,
    /// Another thread has used the same bytes, though steps have ordered the two accesses. That
    /// order may rest on a lock that is itself faulty.
    Shared,
    /// No steps have ordered them.
    Raced,
}

struct Known {
    spot: Spot,
    /// Whether it is the user's own access to memory that is not the thread's stack, or that of
    /// `memcpy` or its like on the user's behalf.
    is_users: bool,
    /// Whether it counts as a step until it has been seen.
    is_suspect: bool,
    is_step: bool,
    evidence: Evidence,
    has_stepped: bool,
}

/// The spots of one layout of code: by instruction, caller, and whether the access is to the stack.
pub(super) type SpotIds = FxHashMap<(u64, u64, bool), SpotId>;

#[derive(Default)]
pub(super) struct Spots {
    conflicts: Arc<Conflicts>,
    /// The instructions of all conflicts so far, and the last [`Conflicts::known`].
    instructions: FxHashSet<CodePlace>,
    known_when_decoded: Option<BTreeSet<CodePlace>>,
    known: Vec<Known>,
    ids: FxHashMap<Spot, SpotId>,
    /// Those that have evidence or have stepped in this run.
    noted: Vec<SpotId>,
    /// Whether a spot is a step as soon as it has raced.
    pub is_learning: bool,
    /// The user's spots that have conflicted in the run before, although they were no steps.
    pub unstepped: Vec<SpotId>,
    /// The path of the module whose instructions are not suspect, since its data is in the machine.
    pub trusted: Option<Vec<u8>>,
}

/// Whether an instruction names memory that may not be on the stack.
fn has_free_operand(instruction: &Instruction) -> bool {
    let names_memory = instruction.op_kinds().any(|it| it == OpKind::Memory);
    let is_idle = matches!(instruction.mnemonic(), Mnemonic::Lea | Mnemonic::Nop);
    let is_own =
        instruction.memory_base() == Register::RSP || instruction.memory_segment() == Register::FS;
    names_memory && !is_idle && !is_own || instruction.is_string_instruction()
}

impl Spots {
    pub fn conflicts(&self) -> &Arc<Conflicts> {
        &self.conflicts
    }

    /// Takes other conflicts, and says whether other instructions may now be steps.
    pub fn set(&mut self, conflicts: Arc<Conflicts>) -> bool {
        if Arc::ptr_eq(&conflicts, &self.conflicts) {
            return false;
        }
        // An instruction that is watched in vain costs only time, so the set just grows.
        let count = self.instructions.len();
        self.instructions.extend(conflicts.spots.iter().map(|it| it.instruction.clone()));
        let has_new = self.instructions.len() > count
            || conflicts.known.is_some() && conflicts.known != self.known_when_decoded;
        if has_new {
            self.known_when_decoded.clone_from(&conflicts.known);
        }
        self.known.iter_mut().for_each(|it| it.is_step = is_step(&conflicts, it));
        self.conflicts = conflicts;
        has_new
    }

    /// Whether some access of an instruction may be a step.
    pub fn may_step(&self, instruction: &Instruction, atlas: &mut Atlas) -> bool {
        if self.instructions.is_empty() && self.known_when_decoded.is_none() {
            return false;
        }
        let place = atlas.place(instruction.ip());
        let is_unknown = self
            .known_when_decoded
            .as_ref()
            .is_some_and(|it| has_free_operand(instruction) && !it.contains(&place));
        self.instructions.contains(&place) || is_unknown && self.suspects(atlas, instruction.ip())
    }

    fn suspects(&self, atlas: &mut Atlas, rip: u64) -> bool {
        let trusted = self.trusted.as_ref().zip(atlas.module_at(rip));
        !trusted.is_some_and(|(path, module)| module.0.is_at(path)) && atlas.own(rip).is_some()
    }

    #[inline]
    pub fn id(
        &mut self,
        ids: &mut SpotIds,
        atlas: &mut Atlas,
        [rip, landmark]: [u64; 2],
        is_on_own_stack: bool,
    ) -> SpotId {
        let caller = if atlas.own(rip).is_some() { 0 } else { landmark };
        *ids.entry((rip, caller, is_on_own_stack))
            .or_insert_with(|| self.add(atlas, rip, caller, is_on_own_stack))
    }

    #[cold]
    fn add(&mut self, atlas: &mut Atlas, rip: u64, caller: u64, is_on_own_stack: bool) -> SpotId {
        let spot = Spot {
            instruction: atlas.place(rip),
            caller: (caller != 0).then(|| atlas.place(caller)),
            is_on_own_stack,
        };
        if let Some(&id) = self.ids.get(&spot) {
            return id;
        }
        let is_own = atlas.own(rip).is_some();
        let copies =
            |name: String| ["mem", "str", "__mem", "__str"].iter().any(|it| name.starts_with(it));
        let is_inlined = atlas.module_at(rip).is_some_and(|it| !it.0.is_system && !it.0.has_glibc);
        let mut known = Known {
            is_users: !is_on_own_stack
                && (is_own || is_inlined || atlas.callee(caller).is_some_and(copies)),
            is_suspect: !is_on_own_stack
                && self.suspects(atlas, rip)
                && atlas.instruction(rip).is_some_and(|it| has_free_operand(&it)),
            spot: spot.clone(),
            is_step: false,
            evidence: Evidence::None,
            has_stepped: false,
        };
        known.is_step = is_step(&self.conflicts, &known);
        let id = SpotId(self.known.len() as u32);
        self.known.push(known);
        self.ids.insert(spot, id);
        id
    }

    #[inline]
    pub fn is_step(&self, id: SpotId) -> bool {
        let known = &self.known[id.0 as usize];
        known.is_step || self.is_learning && known.evidence == Evidence::Raced
    }

    pub fn is_on_own_stack(&self, id: SpotId) -> bool {
        self.known[id.0 as usize].spot.is_on_own_stack
    }

    pub fn is_users(&self, id: SpotId) -> bool {
        self.known[id.0 as usize].is_users
    }

    #[inline]
    fn noted(&mut self, id: SpotId) -> &mut Known {
        let known = &mut self.known[id.0 as usize];
        if known.evidence == Evidence::None && !known.has_stepped {
            self.noted.push(id);
        }
        known
    }

    #[inline]
    pub fn note(&mut self, id: SpotId, evidence: Evidence) {
        let known = self.noted(id);
        known.evidence = known.evidence.max(evidence);
    }

    /// Whether an access of a spot is a step, which it notes.
    #[inline]
    pub fn steps(&mut self, id: SpotId) -> bool {
        self.is_step(id) && {
            self.noted(id).has_stepped = true;
            true
        }
    }

    pub fn forget_run(&mut self) {
        self.unstepped.clear();
        for id in self.noted.drain(..) {
            let known = &mut self.known[id.0 as usize];
            self.unstepped
                .extend((known.is_users && known.evidence >= Evidence::Shared).then_some(id));
            (known.evidence, known.has_stepped) = (Evidence::None, false);
        }
    }

    fn of_run(&self) -> impl Iterator<Item = &Known> {
        self.noted.iter().map(|id| &self.known[id.0 as usize])
    }

    pub fn has_new_race(&self) -> bool {
        self.of_run().any(|it| it.evidence == Evidence::Raced && !it.is_step)
    }

    /// The conflicts, with those for which the run has given so much evidence.
    pub fn learned(&self, least: Evidence) -> Conflicts {
        let mut conflicts = Conflicts::clone(&self.conflicts);
        conflicts
            .spots
            .extend(self.of_run().filter(|it| it.evidence >= least).map(|it| it.spot.clone()));
        let seen = self.of_run().filter(|it| it.spot.caller.is_none());
        conflicts.known =
            (least < Evidence::Raced).then(|| seen.map(|it| it.spot.instruction.clone()).collect());
        conflicts
    }

    pub fn stepped(&self) -> BTreeSet<Spot> {
        self.of_run().filter(|it| it.has_stepped).map(|it| it.spot.clone()).collect()
    }
}

fn is_step(conflicts: &Conflicts, known: &Known) -> bool {
    let is_unknown =
        conflicts.known.as_ref().is_some_and(|it| !it.contains(&known.spot.instruction));
    conflicts.spots.contains(&known.spot) || known.is_suspect && is_unknown
}
