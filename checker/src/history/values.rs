//! The values of a file, each stored once, so that equal values are equal numbers.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::num::NonZeroU64;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The most characters of a value in a message.
const SHOWN_MAX: usize = 72;

/// From here on, a floating-point number stands for several integers.
pub(super) const EXACT_MAX: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// A value. Natural numbers, which most values are, stand for themselves and need no table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Id(NonZeroU64);

impl Id {
    const FIRST_STORED: u64 = 1 << 63;
    pub const NULL: Id = Id::from_code(Id::FIRST_STORED);
    pub const FALSE: Id = Id::from_code(Id::FIRST_STORED + 1);
    pub const TRUE: Id = Id::from_code(Id::FIRST_STORED + 2);

    /// What stands for the value in a built-in model.
    pub const fn code(self) -> u64 {
        self.0.get() - 1
    }

    pub const fn from_code(code: u64) -> Id {
        Id(NonZeroU64::MIN.saturating_add(code))
    }

    pub fn as_bool(self) -> Option<bool> {
        (self == Id::TRUE || self == Id::FALSE).then_some(self == Id::TRUE)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node<'a> {
    Integer(i128),
    Text(Cow<'a, str>),
    /// Any other single token, as it is spelled: `null`, `1.5`, `:keyword`, `symbol`.
    Atom(Cow<'a, str>),
    List(Vec<Id>),
    Set(Vec<Id>),
    Map(Vec<(Id, Id)>),
    Tagged(Id, Id),
}

#[derive(Debug)]
pub(super) struct Values {
    nodes: Vec<Node<'static>>,
    table: HashTable<usize>,
}

impl Values {
    pub fn new() -> Self {
        let mut values = Values { nodes: Vec::new(), table: HashTable::new() };
        for constant in ["null", "false", "true"] {
            values.add(Node::Atom(constant.into()));
        }
        values
    }

    pub fn add(&mut self, mut node: Node) -> Id {
        match &mut node {
            Node::Integer(natural) if (0..Id::FIRST_STORED.into()).contains(natural) => {
                return Id::from_code(*natural as u64);
            }
            Node::Set(members) => members.sort_unstable(),
            Node::Map(entries) => entries.sort_unstable(),
            _ => {}
        }
        let Values { nodes, table } = self;
        let hash = FxBuildHasher.hash_one(&node);
        let index = table.find(hash, |&index| nodes[index] == node).copied().unwrap_or_else(|| {
            nodes.push(match node {
                Node::Integer(integer) => Node::Integer(integer),
                Node::Text(text) => Node::Text(text.into_owned().into()),
                Node::Atom(atom) => Node::Atom(atom.into_owned().into()),
                Node::List(items) => Node::List(items),
                Node::Set(members) => Node::Set(members),
                Node::Map(entries) => Node::Map(entries),
                Node::Tagged(tag, value) => Node::Tagged(tag, value),
            });
            let rehash = |&index: &usize| FxBuildHasher.hash_one(&nodes[index]);
            *table.insert_unique(hash, nodes.len() - 1, rehash).get()
        });
        Id::from_code(Id::FIRST_STORED + index as u64)
    }

    /// Adds a number below [`EXACT_MAX`]. `1.0` is the same value as `1`.
    pub fn add_float(&mut self, number: f64) -> Id {
        match number.fract() == 0.0 {
            true => self.add(Node::Integer(number as i128)),
            false => self.add(Node::Atom(format!("{number:?}").into())),
        }
    }

    fn stored(&self, id: Id) -> Option<&Node<'static>> {
        self.nodes.get(id.code().checked_sub(Id::FIRST_STORED)? as usize)
    }

    pub fn integer(&self, id: Id) -> Option<i128> {
        match self.stored(id) {
            None => Some(id.code().into()),
            Some(&Node::Integer(integer)) => Some(integer),
            Some(_) => None,
        }
    }

    pub fn text(&self, id: Id) -> Option<&str> {
        if let Node::Text(text) = self.stored(id)? { Some(text) } else { None }
    }

    /// A name, which may be a string or a keyword.
    pub fn word(&self, id: Id) -> Option<&str> {
        match self.stored(id)? {
            Node::Text(text) => Some(text.strip_prefix(':').unwrap_or(text)),
            Node::Atom(atom) => atom.strip_prefix(':'),
            _ => None,
        }
    }

    pub fn list(&self, id: Id) -> Option<&[Id]> {
        if let Node::List(items) = self.stored(id)? { Some(items) } else { None }
    }

    /// The items of a list or a set.
    pub fn members(&self, id: Id) -> Option<&[Id]> {
        if let Node::List(items) | Node::Set(items) = self.stored(id)? { Some(items) } else { None }
    }

    /// The nearest JSON value: a keyword becomes a string, a set a list, and a tag is dropped.
    pub fn json(&self, id: Id) -> Value {
        let token = |token: &str| serde_json::from_str(token).unwrap_or_else(|_| token.into());
        match self.stored(id) {
            None => id.code().into(),
            Some(Node::Integer(integer)) => {
                serde_json::to_value(integer).unwrap_or_else(|_| integer.to_string().into())
            }
            Some(Node::Text(text)) => text.as_ref().into(),
            Some(Node::Atom(atom)) => self.word(id).map_or_else(|| token(atom), Value::from),
            Some(Node::List(items) | Node::Set(items)) => {
                items.iter().map(|&item| self.json(item)).collect()
            }
            Some(Node::Map(entries)) => {
                let name = |key| self.word(key).map_or_else(|| self.spell(key), str::to_owned);
                entries.iter().map(|&(key, value)| (name(key), self.json(value))).collect()
            }
            Some(&Node::Tagged(_, value)) => self.json(value),
        }
    }

    /// The value for a message.
    pub fn show(&self, id: Id) -> String {
        shorten(self.spell(id))
    }

    /// Like [`show`](Self::show), but a name has no quotes or colon.
    pub fn show_bare(&self, id: Id) -> String {
        self.word(id).map_or_else(|| self.show(id), |word| shorten(word.to_owned()))
    }

    /// The values with commas between them, for a message.
    pub fn show_all(&self, ids: &[Id]) -> String {
        shorten(self.spell_all(ids))
    }

    fn spell_all(&self, ids: &[Id]) -> String {
        ids.iter().map(|&id| self.spell(id)).collect::<Vec<_>>().join(", ")
    }

    fn spell(&self, id: Id) -> String {
        match self.stored(id) {
            None => id.code().to_string(),
            Some(Node::Integer(integer)) => integer.to_string(),
            Some(Node::Text(text)) => Value::from(text.as_ref()).to_string(),
            Some(Node::Atom(atom)) => atom.to_string(),
            Some(Node::List(items)) => format!("[{}]", self.spell_all(items)),
            Some(Node::Set(members)) => format!("#{{{}}}", self.spell_all(members)),
            Some(Node::Map(entries)) => {
                let entry = |&(key, value)| format!("{}: {}", self.spell(key), self.spell(value));
                format!("{{{}}}", entries.iter().map(entry).collect::<Vec<_>>().join(", "))
            }
            Some(&Node::Tagged(tag, value)) => format!("{} {}", self.spell(tag), self.spell(value)),
        }
    }
}

/// Cuts the middle out of a long text. It keeps more of the end, which is where appends differ.
pub(super) fn shorten(text: String) -> String {
    if text.chars().nth(SHOWN_MAX).is_none() {
        return text;
    }
    let head = text.char_indices().nth(SHOWN_MAX / 4).map_or(0, |(end, _)| end);
    let tail = text.char_indices().nth_back(SHOWN_MAX * 2 / 3).map_or(0, |(start, _)| start);
    format!("{}...{}", &text[..head], &text[tail..])
}
