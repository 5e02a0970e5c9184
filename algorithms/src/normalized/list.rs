//! Harris's sorted list ("A Pragmatic Implementation of Non-Blocking Linked-Lists", DISC 2001) in
//! normalized form.
//!
//! A mark on a node's own link removes its key. The mark and the link to a new node are the
//! executor's CASes; unlinking a marked node is tidying.
//!
//! Deviations: there are no sentinels, so every key is allowed, and a search unlinks marked nodes
//! one at a time. Removed nodes are not reused.

use super::{CasList, Executed, Normalized, Tidy, Variables, WordReader, WordWriter};
use crate::Outcome;
use crate::rcas::{RecoverableCell, Tagged};
use crashbed_memory::record;
use crashbed_memory::{Address, Layout, Record};

/// The bit of a link that says that its node is removed. A marked link never changes.
const MARK: u64 = 1;

record! {
    /// One key of a [`HarrisList`].
    pub struct Node { next: Tagged, key: u64 }
}

/// Harris's lock-free set.
#[derive(Clone, Copy, Debug)]
pub struct HarrisList {
    first: RecoverableCell,
}

/// What to do with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetRequest {
    /// Add it.
    Insert,
    /// Remove it.
    Remove,
    /// Look for it.
    Contains,
}

/// What the generator has decided.
#[derive(Clone, Copy, Debug)]
pub enum Plan {
    /// The answer needs no CAS.
    Answer(bool),
    /// Link the spare node.
    Link,
    /// Mark a node, and then try to swing `link`, which held `seen`, past it.
    Mark { link: RecoverableCell, seen: Tagged, successor: u64 },
}

/// Where a key belongs.
struct Place {
    /// The link from the last node with a lower key, and what it held.
    link: RecoverableCell,
    seen: Tagged,
    /// The node that has the key, and what its own link held.
    matching: Option<(Node, Tagged)>,
}

impl HarrisList {
    async fn search(&self, memory: &impl Tidy, key: u64) -> Place {
        'search: loop {
            let (mut previous, mut link) = (None, self.first);
            let mut seen = memory.load(link).await;
            let mut matching = None;
            while let Some(node) = seen.target::<Node>() {
                let next = memory.load(node.next()).await;
                if next.value() & MARK != 0 {
                    // Were the unlinking to outlive the mark, the remover would remove again.
                    memory.flush(node.next()).await;
                    memory.tidy(link, seen, next.value() & !MARK).await;
                    continue 'search;
                }
                let found = memory.load(node.key()).await;
                if found >= key {
                    matching = (found == key).then_some((node, next));
                    break;
                }
                (previous, link, seen) = (Some(link), node.next(), next);
            }
            // A crash must not cut off the node that holds the link. The nodes before that one are
            // safe, as whoever inserted after them did the same.
            if let Some(previous) = previous {
                memory.flush(previous).await;
            }
            // A crash must not undo the insertion that an answer rests on.
            memory.flush(link).await;
            return Place { link, seen, matching };
        }
    }
}

impl Normalized for HarrisList {
    type Input = (SetRequest, u64);
    type Found = Plan;
    /// A node that no insertion has linked yet.
    type Kept = Option<Node>;
    type Output = Outcome;

    fn layout(layout: &mut Layout) -> Self {
        Self { first: layout.cell("first") }
    }

    async fn generate(
        &self,
        memory: &impl Tidy,
        (request, key): Self::Input,
        spare: &mut Option<Node>,
        list: &mut CasList,
    ) -> Plan {
        let Place { link, seen, matching } = self.search(memory, key).await;
        match (request, matching) {
            (SetRequest::Insert, None) => {
                let node = super::spare_or_new(memory, spare).await;
                memory.store(node.key(), key).await;
                memory.store(node.next(), Tagged::initial(seen.value())).await;
                // Were the link to outlive the node, the list would end in an empty one.
                memory.flush(node.next()).await;
                list.push(link, seen, node.address().get());
                Plan::Link
            }
            (SetRequest::Remove, Some((node, next))) => {
                list.push(node.next(), next, next.value() | MARK);
                Plan::Mark { link, seen, successor: next.value() }
            }
            (SetRequest::Contains, Some(_)) => Plan::Answer(true),
            _ => Plan::Answer(false),
        }
    }

    async fn wrap_up(
        &self,
        memory: &impl Tidy,
        plan: Plan,
        spare: &mut Option<Node>,
        executed: Executed,
    ) -> Option<Outcome> {
        match plan {
            _ if !executed.all() => return None,
            Plan::Answer(answer) => return Some(Outcome::Answered(answer)),
            Plan::Link => *spare = None,
            // If this fails, the next search to come by unlinks the node.
            Plan::Mark { link, seen, successor } => _ = memory.tidy(link, seen, successor).await,
        }
        Some(Outcome::Answered(true))
    }
}

impl Variables for SetRequest {
    fn save(self, words: &mut WordWriter) {
        words.put(self as u64);
    }

    fn restore(words: &mut WordReader<'_>) -> Self {
        [Self::Insert, Self::Remove, Self::Contains][words.take::<u64>() as usize]
    }
}

/// The first word is the link of a [`Plan::Mark`], or a number too small to be an address.
impl Variables for Plan {
    fn save(self, words: &mut WordWriter) {
        match self {
            Self::Answer(answer) => words.put(answer),
            Self::Link => words.put(2u64),
            Self::Mark { link, seen, successor } => words.put((link, seen, successor)),
        }
    }

    fn restore(words: &mut WordReader<'_>) -> Self {
        match words.take::<u64>() {
            answer @ (0 | 1) => Self::Answer(answer == 1),
            2 => Self::Link,
            link => {
                let link = RecoverableCell::at(Address::new(link));
                Self::Mark { link, seen: words.take(), successor: words.take() }
            }
        }
    }
}
