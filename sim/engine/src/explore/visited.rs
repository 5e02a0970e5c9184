//! The states reached so far, each kept whole, and the moves that are still to be made from them.
//!
//! Moves wait in layers, by the crashes and preemptions that it takes to get to them. Each is made
//! once, in the lowest layer that it belongs to, so deepening the bounds repeats no work.

use super::moves::{Arrival, Movers};
use super::{Bounds, Rules};
use crate::compact::{fold, widen};
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

/// Where a state's record starts, in units of [`ALIGN`] bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct StateId(u32);

pub(super) const NO_STATE: StateId = StateId(u32::MAX);

const ALIGN: usize = 8;
const CHUNK_SHIFT: u32 = 20;
const CHUNK_BYTES: usize = ALIGN << CHUNK_SHIFT;
const CHUNKS_MAX: usize = (1 << (32 - CHUNK_SHIFT)) - 1;
/// Many tables grow one at a time, so memory never doubles at once.
const TABLES: usize = 64;

// A record: the first state that led here, the length, then the fields of `Marks`, then the state.
const LENGTH: usize = 4;
const MARKS: usize = 7;
const STATE: usize = 12;

/// What has been done about a state's moves.
#[derive(Clone, Copy)]
struct Marks {
    /// The fewest preemptions that have led here.
    preemptions: u8,
    /// The movers that have been queued with that many. All others are, with one more.
    queued: Movers,
    moved: Movers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layer {
    pub crashes: u32,
    /// The highest number stands for all higher ones too.
    pub preemptions: u8,
}

impl Ord for Layer {
    /// Layers come in an order that lets neither bound wait until the other is exhausted.
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let key = |it: &Self| (2 * u64::from(it.crashes) + u64::from(it.preemptions), it.crashes);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Layer {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Work {
    pub state: StateId,
    pub movers: Movers,
}

/// The store has no room for a state.
pub(super) struct Full;

pub(super) struct Visited {
    chunks: Vec<Vec<u8>>,
    tables: Vec<HashTable<(StateId, u32)>>,
    layers: BTreeMap<Layer, Vec<Work>>,
    preemptions_max: Option<u32>,
    pub count: u64,
}

#[inline]
pub(super) fn hash_of(state: &[u8]) -> u64 {
    FxBuildHasher.hash_one(state)
}

#[inline]
fn table_of(hash: u64) -> usize {
    (hash >> 40) as usize % TABLES
}

#[inline]
fn place(id: StateId) -> (usize, usize) {
    ((id.0 >> CHUNK_SHIFT) as usize, (id.0 as usize % (1 << CHUNK_SHIFT)) * ALIGN)
}

impl Visited {
    pub fn new(rules: &Rules) -> Self {
        Self {
            chunks: Vec::new(),
            tables: vec![HashTable::new(); TABLES],
            layers: BTreeMap::new(),
            preemptions_max: rules.preemptions_max,
            count: 0,
        }
    }

    #[inline]
    fn record(&self, id: StateId) -> &[u8] {
        let (chunk, start) = place(id);
        &self.chunks[chunk][start..]
    }

    #[inline]
    pub fn state(&self, id: StateId) -> &[u8] {
        let record = self.record(id);
        let length = [record[LENGTH], record[LENGTH + 1], record[LENGTH + 2], 0];
        &record[STATE..][..u32::from_le_bytes(length) as usize]
    }

    pub fn parent(&self, id: StateId) -> StateId {
        let record = self.record(id);
        StateId(u32::from_le_bytes([record[0], record[1], record[2], record[3]]))
    }

    #[inline]
    fn marks(&self, id: StateId) -> Marks {
        let bytes = &self.record(id)[MARKS..STATE];
        let movers = |at: usize| Movers::from_le_bytes([bytes[at], bytes[at + 1]]);
        Marks { preemptions: bytes[0], queued: movers(1), moved: movers(3) }
    }

    #[inline]
    fn set_marks(&mut self, id: StateId, Marks { preemptions, queued, moved }: Marks) {
        let (chunk, start) = place(id);
        let ([a, b], [c, d]) = (queued.to_le_bytes(), moved.to_le_bytes());
        self.chunks[chunk][start..][MARKS..STATE].copy_from_slice(&[preemptions, a, b, c, d]);
    }

    /// The movers that have moved from a state.
    pub fn moved(&self, id: StateId) -> Movers {
        self.marks(id).moved
    }

    #[inline]
    fn find(&self, state: &[u8], hash: u64) -> Option<StateId> {
        let equal = |&(id, other): &(StateId, u32)| other == fold(hash) && self.state(id) == state;
        self.tables[table_of(hash)].find(widen(fold(hash)), equal).map(|entry| entry.0)
    }

    /// Notes that a move from `parent` leads to `state`, and queues what that makes possible.
    pub fn reach(
        &mut self,
        (state, hash): (&[u8], u64),
        arrival: Arrival,
        (parent, preemptions): (StateId, u8),
    ) -> Result<(), Full> {
        let Arrival { crashes, movers, free } = arrival;
        let (id, before) = match self.find(state, hash) {
            Some(id) => (id, Some(self.marks(id))),
            None => (self.insert(state, hash, parent)?, None),
        };
        let moved = before.map_or(0, |marks| marks.moved);
        let queued = match before {
            Some(marks) if marks.preemptions < preemptions => return Ok(()),
            Some(marks) if marks.preemptions == preemptions => marks.queued,
            _ => {
                let dearer = Layer { crashes, preemptions: preemptions.saturating_add(1) };
                self.queue(dearer, id, movers & !free & !moved);
                0
            }
        };
        self.queue(Layer { crashes, preemptions }, id, free & !queued & !moved);
        self.set_marks(id, Marks { preemptions, queued: queued | free, moved });
        Ok(())
    }

    #[inline]
    fn queue(&mut self, layer: Layer, state: StateId, movers: Movers) {
        if movers != 0 && self.preemptions_max.is_none_or(|max| u32::from(layer.preemptions) <= max)
        {
            self.layers.entry(layer).or_default().push(Work { state, movers });
        }
    }

    fn insert(&mut self, state: &[u8], hash: u64, parent: StateId) -> Result<StateId, Full> {
        let bytes = (STATE + state.len()).next_multiple_of(ALIGN);
        if self.chunks.last().is_none_or(|chunk| chunk.len() + bytes > CHUNK_BYTES) {
            let mut chunk = Vec::new();
            if bytes > CHUNK_BYTES || self.chunks.len() == CHUNKS_MAX {
                return Err(Full);
            }
            chunk.try_reserve_exact(CHUNK_BYTES).map_err(|_| Full)?;
            self.chunks.push(chunk);
        }
        let number = self.chunks.len() - 1;
        let chunk = &mut self.chunks[number];
        let start = chunk.len();
        chunk.extend_from_slice(&parent.0.to_le_bytes());
        chunk.extend_from_slice(&(state.len() as u64).to_le_bytes());
        chunk.extend_from_slice(state);
        chunk.resize(start + bytes, 0);
        let id = StateId((number << CHUNK_SHIFT | (start / ALIGN)) as u32);
        let table = &mut self.tables[table_of(hash)];
        table.insert_unique(widen(fold(hash)), (id, fold(hash)), |entry| widen(entry.1));
        self.count += 1;
        Ok(id)
    }

    /// Takes up to `count` states' moves from the lowest layer, and counts them as made. The
    /// latest go first, so that runs reach their end long before a large layer is done.
    pub fn take(&mut self, count: usize, batch: &mut Vec<Work>) -> Option<Layer> {
        let (layer, mut queue) = self.layers.pop_first()?;
        batch.clear();
        while batch.len() < count
            && let Some(Work { state, movers }) = queue.pop()
        {
            let marks = self.marks(state);
            if movers & !marks.moved != 0 {
                self.set_marks(state, Marks { moved: marks.moved | movers, ..marks });
                batch.push(Work { state, movers: movers & !marks.moved });
            }
        }
        if !queue.is_empty() {
            self.layers.insert(layer, queue);
        }
        Some(layer)
    }

    /// The most preemptions for which no move with up to so many crashes is waiting, if any.
    pub fn completed(&self, crashes: u32) -> Option<Bounds> {
        let waiting = self.layers.keys().filter(|layer| layer.crashes <= crashes);
        let preemptions = match waiting.map(|layer| layer.preemptions).min() {
            Some(lowest) => Some(lowest.checked_sub(1)?.into()),
            None => self.preemptions_max,
        };
        Some(Bounds { crashes, preemptions })
    }

    /// The most crashes of any waiting move.
    pub fn crashes_waiting(&self) -> Option<u32> {
        self.layers.keys().map(|layer| layer.crashes).max()
    }

    pub fn bytes(&self) -> usize {
        let full = self.chunks.len().saturating_sub(1) * CHUNK_BYTES;
        let tables: usize = self.tables.iter().map(HashTable::allocation_size).sum();
        let waiting: usize = self.layers.values().map(Vec::capacity).sum();
        full + self.chunks.last().map_or(0, Vec::len) + tables + waiting * size_of::<Work>()
    }
}
