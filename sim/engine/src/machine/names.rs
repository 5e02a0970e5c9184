//! The names and values that traces show for simulated memory.

use super::store::{Allocation, RUBBISH, is_allocated};
use super::{Machine, is_aligned};
use crashbed_memory::{Address, Compiled, Field, Layout, Names, Shape, Word};

/// What a record is part of.
enum Owner<'a> {
    Region(&'a str),
    /// A process, and which of its allocations this is.
    Arena(usize, usize),
}

/// An address, resolved to the record that holds it.
struct Place<'a> {
    owner: Owner<'a>,
    /// Which record, if there are several.
    index: Option<u64>,
    shape: &'static Shape,
    offset: u64,
}

impl Place<'_> {
    fn record(&self) -> String {
        let shape = self.shape.name;
        let name = match self.owner {
            Owner::Region(name) => name.to_owned(),
            Owner::Arena(process, nth) if self.shape.compiled.is_some() => {
                format!("p{process}.{shape}#{nth}")
            }
            Owner::Arena(process, nth) => format!("p{process}.{}{nth}", shape.to_lowercase()),
        };
        if let Some(index) = self.index { format!("{name}[{index}]") } else { name }
    }

    /// The field at this place, and how far into it the place lies.
    fn field(&self) -> Option<(&'static Field, u64)> {
        self.shape.fields.iter().enumerate().find_map(|(index, field)| {
            let within = self.offset.checked_sub(self.shape.offset(index))?;
            (within < field.bytes()).then_some((field, within))
        })
    }
}

/// The name of the byte at `offset` in a block of compiled code, after the block's own.
fn member(compiled: &Compiled, offset: u64) -> String {
    let before = compiled.members.partition_point(|it| it.0 <= offset);
    match compiled.members[..before].last().filter(|it| offset - it.0 < it.1) {
        Some((start, _, name)) if *start == offset => name.clone(),
        Some((start, _, name)) => format!("{name}+{}", offset - start),
        None => format!("+{offset}"),
    }
}

impl Machine {
    fn place(&self, address: Address) -> Option<Place<'_>> {
        self.store.line(address)?;
        let (owner, start, shape, stride, indexed) = if !is_allocated(address) {
            let region = self.store.regions.iter().rev().find(|region| region.start <= address)?;
            // The constants of compiled code lie just below its globals.
            let is_compiled = self.store.regions.iter().any(|it| it.shape.compiled.is_some());
            if is_compiled && address < Layout::GLOBALS {
                return None;
            }
            let owner = Owner::Region(&region.name);
            (owner, region.start, region.shape, region.stride, region.len.is_some())
        } else {
            let (&Allocation { start, shape, count, .. }, process, nth) =
                self.store.allocation(address)?;
            (Owner::Arena(process, nth), start, shape, shape.bytes(), count > 1)
        };
        let within = address.get() - start.get();
        let (index, offset) = match shape.compiled {
            Some(compiled) => (None, within.saturating_sub(compiled.origin)),
            None if indexed => (Some(within / stride), within % stride),
            None => (None, within),
        };
        Some(Place { owner, index, shape, offset })
    }

    /// The name of the cell at `address`, such as `A[1]` or `p0.node2.next`.
    pub fn cell_name(&self, address: Address) -> String {
        let Some(place) = self.place(address) else { return address.describe(self) };
        let record = place.record();
        if let Some(compiled) = place.shape.compiled {
            return record + &member(compiled, place.offset);
        }
        let Some((field, within)) = place.field() else {
            return format!("{record}+{}", place.offset);
        };
        let dot = if field.name.is_empty() { "" } else { "." };
        let index = field.len.map(|_| format!("[{}]", within / field.cell_bytes));
        let amid = Some(within % field.cell_bytes).filter(|&bytes| bytes > 0);
        let amid = amid.map(|bytes| format!("+{bytes}")).unwrap_or_default();
        [&record, dot, field.name, &index.unwrap_or_default(), &amid].concat()
    }

    /// The fixed cells or the allocation that a bad address lies just past or amid, if any.
    pub fn overrun(&self, address: Address) -> Option<String> {
        let may_overrun = address.get().is_multiple_of(8) || self.visible(address, 1).is_err();
        let record =
            Some(self.place(address)?.record()).filter(|it| may_overrun && !it.is_empty())?;
        Some(record.rsplit_once('[').map_or(record.clone(), |(name, _)| name.to_owned()))
    }

    /// The name of what a flush or a crash deals with: a line, or a word where words persist apart.
    pub fn unit_name(&self, address: Address) -> String {
        self.name(address).unwrap_or_else(|| address.to_string())
    }

    /// The `bytes` bytes of `bits` as a value of the type of the cell at `address`, or else as they are.
    pub fn describe(&self, address: Address, bytes: u8, bits: u128) -> String {
        let place = self.place(address);
        let field = place.as_ref().and_then(Place::field).map(|found| found.0);
        if place.is_some_and(|it| it.shape.compiled.is_some()) {
            let is_rubbish =
                bits.to_le_bytes()[..bytes.into()].iter().all(|&it| it == RUBBISH as u8);
            match bytes {
                4.. if is_rubbish => return "rubbish".into(),
                8 | 16 => {}
                _ => return bits.to_string(),
            }
        }
        let cell_bytes = field.map_or(8, |field| field.cell_bytes as u8);
        // Untransformed programs use the low part of a cell, and leave the rest zero.
        let is_whole = |all: u128| bytes < cell_bytes && all >> (8 * bytes) == 0;
        match field {
            Some(field)
                if bytes == cell_bytes
                    || is_aligned(address, cell_bytes)
                        && self.visible(address, cell_bytes).is_ok_and(is_whole) =>
            {
                (field.describe)(bits, self)
            }
            _ if cell_bytes == 1 => {
                format!("\"{}\"", bits.to_le_bytes()[..bytes.into()].escape_ascii())
            }
            _ if bytes.min(cell_bytes) < 8 => format!("{bits:#x} as u{}", 8 * bytes),
            _ if bytes == 16 => bits.describe(self),
            _ => (bits as u64).describe(self),
        }
    }
}

impl Names for Machine {
    fn name(&self, address: Address) -> Option<String> {
        let place = self.place(address)?;
        let record = (place.offset == 0).then(|| place.record()).filter(|it| !it.is_empty());
        Some(record.unwrap_or_else(|| self.cell_name(address)))
    }
}
