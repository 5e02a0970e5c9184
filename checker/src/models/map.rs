//! An ordered map.

use serde::{Deserialize, Serialize};

use crate::Model;
use crate::answer::Answer;

/// A map from keys to values, with atomic scans.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Map;

/// An operation of a [`Map`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", content = "value", rename_all = "lowercase")]
pub enum MapOp {
    /// Gives a key a value, in place of any that it had. Answers `Done`.
    Put(u64, u64),
    /// Answers the `Value` of a key, or `Empty`.
    Get(u64),
    /// Takes a key out, if it is there. Answers `Done`.
    Delete(u64),
    /// Answers the `Entries` from one key to another, both included.
    Scan(u64, u64),
}

/// The result of a [`MapOp`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MapAnswer {
    /// Stored as `"ok"`.
    #[serde(rename = "ok")]
    Done,
    /// The key has no value. Stored as `null`.
    #[serde(untagged)]
    Empty,
    /// The key's value.
    #[serde(untagged)]
    Value(u64),
    /// Keys with their values, by rising key.
    #[serde(untagged)]
    Entries(Vec<(u64, u64)>),
    /// A result that no map gives.
    #[serde(untagged)]
    Other(Answer),
}

impl From<Option<u64>> for MapAnswer {
    fn from(found: Option<u64>) -> Self {
        found.map_or(Self::Empty, Self::Value)
    }
}

impl From<Answer> for MapAnswer {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Done => Self::Done,
            Answer::Empty => Self::Empty,
            Answer::Value(value) => Self::Value(value),
            other => Self::Other(other),
        }
    }
}

impl Model for Map {
    /// By rising key.
    type State = Vec<(u64, u64)>;
    type Op = MapOp;
    type Output = MapAnswer;

    fn name(&self) -> &'static str {
        "map"
    }

    fn initial(&self) -> Self::State {
        Vec::new()
    }

    fn apply(&self, entries: &mut Self::State, op: &MapOp) -> MapAnswer {
        let (MapOp::Put(key, _) | MapOp::Get(key) | MapOp::Delete(key) | MapOp::Scan(key, _)) = *op;
        match (*op, entries.binary_search_by_key(&key, |entry| entry.0)) {
            (MapOp::Put(_, value), Ok(place)) => entries[place].1 = value,
            (MapOp::Put(_, value), Err(place)) => entries.insert(place, (key, value)),
            (MapOp::Delete(_), Ok(place)) => _ = entries.remove(place),
            (MapOp::Delete(_), Err(_)) => {}
            (MapOp::Get(_), found) => return found.ok().map(|place| entries[place].1).into(),
            (MapOp::Scan(_, last), Ok(first) | Err(first)) => {
                let within = entries[first..].iter().take_while(|entry| entry.0 <= last);
                return MapAnswer::Entries(within.copied().collect());
            }
        }
        MapAnswer::Done
    }

    fn is_read_only(&self, op: &MapOp, _: Option<&MapAnswer>) -> bool {
        matches!(op, MapOp::Get(_) | MapOp::Scan(..))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_sees_the_latest_values_of_its_range_in_order() {
        use MapOp::{Delete, Get, Put, Scan};
        let mut state = Map.initial();
        let ops = [Put(4, 1), Put(2, 2), Put(9, 3), Put(3, 4), Put(4, 5), Delete(3), Delete(7)];
        assert!(ops.iter().all(|op| Map.apply(&mut state, op) == MapAnswer::Done));
        let shown = [Get(4), Get(3), Scan(2, 4), Scan(5, 8)]
            .map(|op| Map.describe_output(&Map.apply(&mut state, &op)));
        assert_eq!(shown, ["5", "empty", "[[2,2],[4,5]]", "[]"]);
    }
}
