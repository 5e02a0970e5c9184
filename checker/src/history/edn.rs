//! EDN as Jepsen prints it, one event at a time.
//!
//! A general parser would build the whole file as one tree. This one keeps only the fields that
//! matter, knows where each event begins, and bounds the nesting.

use std::borrow::Cow;

use super::syntax::{self, CUT_SHORT, Entries, Fields, Framing};
use super::values::{EXACT_MAX, Id, Node, Values};
use super::{HistoryError, ITEMS_MAX, NESTING_MAX};

pub(super) struct Edn<'a> {
    text: &'a str,
    offset: usize,
    framing: Framing,
    /// Where the event being read begins.
    event: usize,
    depth: usize,
}

/// Where values go; `None` while they are skipped, and then each reads as null.
type Store<'a, 'b> = &'a mut Option<&'b mut Values>;

fn add(store: Store, node: Node) -> Id {
    store.as_mut().map_or(Id::NULL, |values| values.add(node))
}

fn ends_token(byte: u8) -> bool {
    byte.is_ascii_whitespace() || b",;\"()[]{}".contains(&byte)
}

impl<'a> Edn<'a> {
    pub fn new(text: &'a str) -> Self {
        Edn { text, offset: 0, framing: Framing::Start, event: 0, depth: 0 }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.offset..]
    }

    fn error(&self, cause: impl Into<String>) -> HistoryError {
        HistoryError::at(self.text, self.offset, cause)
    }

    fn cut_short(&self) -> HistoryError {
        HistoryError::at(self.text, self.event, CUT_SHORT)
    }

    /// The next byte that is not white space, a comment or a discarded value.
    fn peek(&mut self) -> Result<Option<u8>, HistoryError> {
        loop {
            match *self.rest() {
                [byte, ..] if byte == b',' || byte.is_ascii_whitespace() => self.offset += 1,
                [b';', ..] => {
                    self.offset += self.rest().iter().take_while(|&&it| it != b'\n').count()
                }
                [b'#', b'_', ..] => {
                    self.offset += 2;
                    self.nested(|edn| edn.value(&mut None))?;
                }
                _ => return Ok(self.rest().first().copied()),
            }
        }
    }

    fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, HistoryError>,
    ) -> Result<T, HistoryError> {
        if self.depth == NESTING_MAX {
            return Err(self.error(syntax::too_deep()));
        }
        self.depth += 1;
        let inner = read(self);
        self.depth -= 1;
        inner
    }

    /// A symbol, keyword, number, tag or character.
    fn token(&mut self) -> Result<&'a str, HistoryError> {
        let (start, rest) = (self.offset, self.rest());
        let sure = rest.len().min(if rest.starts_with(b"\\") { 2 } else { 1 });
        self.offset += sure + rest[sure..].iter().take_while(|&&it| !ends_token(it)).count();
        let token = &self.text[start..self.offset];
        // It would look like a gap, and yet make a field unknown or a number a symbol.
        if let Some(gap) = token.find(|it: char| !it.is_ascii() && it.is_whitespace()) {
            let cause = "bad EDN: a no-break or other special space; use a plain one";
            return Err(HistoryError::at(self.text, start + gap, cause));
        }
        Ok(token)
    }

    fn value(&mut self, store: Store) -> Result<Id, HistoryError> {
        self.peek()?;
        let node = match *self.rest() {
            [] => return Err(self.cut_short()),
            [b'[', ..] => Node::List(self.items(1, b']', store)?),
            [b'(', ..] => Node::List(self.items(1, b')', store)?),
            [b'#', b'{', ..] => Node::Set(self.items(2, b'}', store)?),
            [b'{', ..] => match self.items(1, b'}', store)?.as_chunks() {
                (entries, []) => Node::Map(entries.iter().map(|&entry| entry.into()).collect()),
                _ => return Err(self.error("bad EDN: a map ends with a key that has no value")),
            },
            [b'"', ..] => Node::Text(self.string()?),
            [b'#', b'"', ..] => Node::Atom(self.quoted(2)?.into()),
            [close @ (b']' | b')' | b'}'), ..] => {
                return Err(self.error(format!("bad EDN: unexpected `{}`", char::from(close))));
            }
            [b'#', second, ..] if second != b'#' => {
                let tag = add(store, Node::Atom(self.token()?.into()));
                Node::Tagged(tag, self.nested(|edn| edn.value(store))?)
            }
            _ => {
                let token = self.token()?;
                return Ok(store.as_mut().map_or(Id::NULL, |values| atom(token, values)));
            }
        };
        Ok(add(store, node))
    }

    fn items(&mut self, opening: usize, close: u8, store: Store) -> Result<Vec<Id>, HistoryError> {
        self.nested(|edn| {
            edn.offset += opening;
            let mut items = Vec::new();
            while edn.peek()? != Some(close) {
                if items.len() == ITEMS_MAX {
                    return Err(edn.error(syntax::too_long()));
                }
                items.push(edn.value(store)?);
            }
            edn.offset += 1;
            Ok(items)
        })
    }

    /// A string or a pattern as it is spelled, from its `opening` bytes to its closing quote.
    fn quoted(&mut self, opening: usize) -> Result<&'a str, HistoryError> {
        let (start, rest) = (self.offset, self.rest());
        let mut end = opening;
        loop {
            match rest.get(end).ok_or_else(|| self.cut_short())? {
                b'"' => break,
                b'\\' => end += 2,
                _ => end += 1,
            }
        }
        self.offset += end + 1;
        Ok(&self.text[start..self.offset])
    }

    fn string(&mut self) -> Result<Cow<'a, str>, HistoryError> {
        let start = self.offset;
        let quoted = self.quoted(1)?;
        if !quoted.contains('\\') {
            return Ok(quoted[1..quoted.len() - 1].into());
        }
        // The escapes are JSON's, but EDN also allows bare line breaks and tabs.
        let escaped = quoted.replace('\n', "\\n").replace('\t', "\\t");
        let bad = |_| HistoryError::at(self.text, start, "bad EDN: the string has a bad escape");
        serde_json::from_str::<String>(&escaped).map(Cow::Owned).map_err(bad)
    }

    /// Moves to the next event, and tells whether there is one.
    fn seek(&mut self) -> Result<bool, HistoryError> {
        if self.framing == Framing::Start {
            self.framing = match self.peek()? {
                Some(b'[') => Framing::Listed(b']'),
                Some(b'(') => Framing::Listed(b')'),
                _ => Framing::Bare,
            };
            self.offset += usize::from(self.framing != Framing::Bare);
        }
        match (self.peek()?, self.framing) {
            (None, Framing::Listed(_)) => Err(syntax::unclosed(self.text)),
            (Some(byte), Framing::Listed(close)) if byte == close => {
                self.offset += 1;
                self.peek()?.map_or(Ok(false), |_| Err(syntax::trailing(self.text, self.offset)))
            }
            (next, _) => Ok(next.is_some()),
        }
    }
}

impl Entries for Edn<'_> {
    fn next(&mut self, values: &mut Values) -> Result<Option<(usize, Fields)>, HistoryError> {
        self.event = self.offset;
        if !self.seek()? {
            return Ok(None);
        }
        self.event = self.offset;
        // Jepsen prints its records as `#jepsen.history.Op{...}`.
        if self.rest().starts_with(b"#") {
            self.token()?;
        }
        if self.peek()? != Some(b'{') {
            return Err(self.error("expected an event: an EDN map, which begins with `{`"));
        }
        self.offset += 1;
        let mut fields = Fields::default();
        loop {
            let name = match self.peek()? {
                None | Some(b'{') => return Err(self.cut_short()),
                Some(b'}') => break,
                Some(b':') => &self.token()?[1..],
                Some(_) => return Err(self.error("expected a field, such as :process")),
            };
            match fields.slot(name).map_err(|cause| self.error(cause))? {
                Some(slot) => *slot = Some(self.value(&mut Some(values))?),
                None => drop(self.value(&mut None)?),
            }
        }
        self.offset += 1;
        Ok(Some((self.event, fields)))
    }
}

fn atom(token: &str, values: &mut Values) -> Id {
    if token == "nil" {
        return Id::NULL;
    }
    if token.trim_start_matches(['+', '-']).starts_with(|first: char| first.is_ascii_digit()) {
        if let Ok(integer) = token.strip_suffix('N').unwrap_or(token).parse() {
            return values.add(Node::Integer(integer));
        }
        if let Some(number) = token.parse().ok().filter(|number: &f64| number.abs() < EXACT_MAX) {
            return values.add_float(number);
        }
    }
    values.add(Node::Atom(token.into()))
}
