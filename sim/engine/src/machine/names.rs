//! The names and values that traces show for simulated memory.

use super::Machine;
use super::store::{RUBBISH, locate};
use crashbed_memory::{Address, Compiled, Field, Names, Shape, Word};

/// An address, resolved to the record that holds it.
struct Place {
    record: String,
    shape: &'static Shape,
    offset: u64,
}

impl Place {
    /// The field at this place, with the name of the cell within the record.
    fn field(&self) -> Option<(&'static Field, String)> {
        self.shape.fields.iter().enumerate().find_map(|(index, field)| {
            let within = self.offset.checked_sub(self.shape.offset(index))?;
            let dot = if field.name.is_empty() { "" } else { "." };
            (within < field.bytes()).then(|| {
                let index = field.len.map(|_| format!("[{}]", within / field.cell_bytes));
                let amid = Some(within % field.cell_bytes).filter(|&bytes| bytes > 0);
                let amid = amid.map(|bytes| format!("+{bytes}")).unwrap_or_default();
                (field, format!("{dot}{}{}{amid}", field.name, index.unwrap_or_default()))
            })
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
    fn place(&self, address: Address) -> Option<Place> {
        self.store.line(address)?;
        let (segment, _) = locate(address);
        let (name, start, shape, stride, indexed) = if segment == 0 {
            let region = self.store.regions.iter().rev().find(|region| region.start <= address)?;
            (region.name.clone(), region.start, region.shape, region.stride, region.len.is_some())
        } else {
            let allocations = &self.store.segments[segment].allocations;
            let count = allocations.partition_point(|allocation| allocation.start <= address);
            let allocation = allocations[count.checked_sub(1)?];
            let shape = allocation.shape;
            let name = match shape.compiled {
                Some(_) => format!("p{}.{}#{count}", segment - 1, shape.name),
                None => format!("p{}.{}{count}", segment - 1, shape.name.to_lowercase()),
            };
            (name, allocation.start, shape, shape.bytes(), allocation.count > 1)
        };
        let within = address.get() - start.get();
        let (record, offset) = match indexed {
            _ if shape.compiled.is_some() => {
                (name, within.saturating_sub(shape.compiled.map_or(0, |it| it.origin)))
            }
            true => (format!("{name}[{}]", within / stride), within % stride),
            false => (name, within),
        };
        Some(Place { record, shape, offset })
    }

    /// The name of the cell at `address`, such as `A[1]` or `p0.node2.next`.
    pub fn cell_name(&self, address: Address) -> String {
        let Some(place) = self.place(address) else { return address.describe(self) };
        if let Some(compiled) = place.shape.compiled {
            return place.record + &member(compiled, place.offset);
        }
        match place.field() {
            Some((_, cell)) => place.record + &cell,
            None => format!("{}+{}", place.record, place.offset),
        }
    }

    /// The fixed cells or the allocation that a bad address lies just past or amid, if any.
    pub fn overrun(&self, address: Address) -> Option<String> {
        let may_overrun = address.get().is_multiple_of(8) || self.visible(address, 1).is_err();
        let record = self.place(address).filter(|it| may_overrun && !it.record.is_empty())?.record;
        Some(record.rsplit_once('[').map_or(record.clone(), |(name, _)| name.to_owned()))
    }

    /// The name of what a flush or a crash deals with: a line, or a word where words persist apart.
    pub fn unit_name(&self, address: Address) -> String {
        self.name(address).unwrap_or_else(|| address.to_string())
    }

    /// The `bytes` bytes of `bits` as a value of the type of the cell at `address`, or else as they are.
    pub fn describe(&self, address: Address, bytes: u8, bits: u128) -> String {
        let field = self.place(address).and_then(|place| place.field()).map(|found| found.0);
        if self.place(address).is_some_and(|it| it.shape.compiled.is_some()) {
            let is_rubbish =
                bits.to_le_bytes()[..bytes.into()].iter().all(|&it| it == RUBBISH as u8);
            match bytes {
                4.. if is_rubbish => return "rubbish".into(),
                ..8 => return bits.to_string(),
                _ => {}
            }
        }
        let cell_bytes = field.map_or(8, |field| field.cell_bytes as u8);
        // Untransformed programs use the low part of a cell, and leave the rest zero.
        let is_whole = |all: u128| bytes < cell_bytes && all >> (8 * bytes) == 0;
        match field {
            Some(field)
                if bytes == cell_bytes || self.visible(address, cell_bytes).is_ok_and(is_whole) =>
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
        Some(if place.offset == 0 && !place.record.is_empty() {
            place.record
        } else {
            self.cell_name(address)
        })
    }
}
