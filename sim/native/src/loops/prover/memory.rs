//! Memory as the prover sees it during one instruction.

use super::state::{PART_BYTES, State};
use crate::loops::Surroundings;
use crate::loops::futility::{Key, Seen, operands};
use crashbed_x86::{Access, Bus, Cpu, Fault, Operation, Target, Touch, Use};

/// It answers no access that the proof cannot go on from.
pub(super) struct Memory<'a> {
    pub real: &'a mut Cpu,
    pub around: &'a mut dyn Surroundings,
    pub seen: &'a Seen,
    pub state: &'a mut State,
    /// Whether anything that the instruction has read is unknown.
    pub is_unknown: bool,
    /// Which answer a read gets if it has had several, and how many it has had.
    pub way: usize,
    pub ways: usize,
}

impl Bus for Memory<'_> {
    /// Every access comes to this bus, which keeps the real process's memory as it is.
    fn translate(&mut self, _: &mut crashbed_x86::Memory, _: &Touch) -> Result<Target, Fault> {
        Ok(Target::Bus)
    }

    fn fetch(
        &mut self,
        _: &mut crashbed_x86::Memory,
        address: u64,
        _: &mut [u8],
    ) -> Result<(), Fault> {
        Err(Fault::Page(address, Use::Execute))
    }

    fn perform(&mut self, access: &Access, rip: u64, _: u64) -> Option<u128> {
        match access.operation {
            Operation::Fence | Operation::FullFence | Operation::Time => {
                self.answer(Key::Read { rip, address: 0 })
            }
            _ if self.has_seen(rip, access.address) => self.shared(access, rip),
            _ if self.around.is_step(self.real, access.address, rip) => None,
            Operation::Flush | Operation::OrderedFlush => Some(0),
            Operation::Load => self.load(access),
            Operation::Store | Operation::NonTemporalStore => self.store(access, access.operand),
            Operation::Locked(update) => {
                let old = self.load(access)?;
                self.store(access, update.apply(old, access.expected, access.operand))
                    .and(Some(old))
            }
        }
    }
}

impl Memory<'_> {
    fn has_seen(&self, rip: u64, address: u64) -> bool {
        let keys = [Key::Read { rip, address }, Key::Written { rip, address }];
        keys.into_iter().any(|it| self.seen.get(it).is_some())
    }

    fn answer(&mut self, key: Key) -> Option<u128> {
        match *self.seen.get(key)? {
            [only] => Some(only),
            ref several @ [_, ..] if self.ways == 1 => {
                self.ways = several.len();
                Some(several[self.way])
            }
            _ => {
                self.is_unknown = true;
                Some(0)
            }
        }
    }

    /// Other processes rely on seeing nothing new either, so a write must have been made before.
    fn shared(&mut self, access: &Access, rip: u64) -> Option<u128> {
        let Access { operation, address, expected, operand, .. } = *access;
        if !matches!(operation, Operation::Load | Operation::Flush | Operation::OrderedFlush) {
            let written = self.seen.get(Key::Written { rip, address })?;
            let is_old = !self.is_unknown && written.contains(&operands(expected, operand));
            (is_old || written.is_empty()).then_some(())?;
        }
        self.state.last_shared = address;
        match operation {
            Operation::Store | Operation::NonTemporalStore => Some(0),
            _ => self.answer(Key::Read { rip, address }),
        }
    }

    /// The bytes of the part of private memory at an address, unless they are unknown.
    fn part(&mut self, address: u64) -> Option<Option<[u8; 4]>> {
        let mut bytes = [0; PART_BYTES as usize];
        self.around.peek(self.real, address, &mut bytes)?;
        Some(self.state.written.get(&address).map_or(Some(bytes), |it| it.map(u32::to_le_bytes)))
    }

    fn load(&mut self, access: &Access) -> Option<u128> {
        let mut bytes = [0; 16];
        for (byte, address) in bytes.iter_mut().zip(access.address..).take(access.bytes.into()) {
            let part = self.part(address - address % PART_BYTES)?;
            self.is_unknown |= part.is_none();
            *byte = part.unwrap_or_default()[(address % PART_BYTES) as usize];
        }
        Some(u128::from_le_bytes(bytes))
    }

    fn store(&mut self, access: &Access, bits: u128) -> Option<u128> {
        let range = access.address..access.address + u64::from(access.bytes);
        for (byte, address) in bits.to_le_bytes().into_iter().zip(range.clone()) {
            let first = address - address % PART_BYTES;
            let is_replaced = range.start <= first && first + PART_BYTES <= range.end;
            let old = self.part(first)?.or(is_replaced.then_some([0; 4]));
            let new = old.filter(|_| !self.is_unknown).map(|mut part| {
                part[(address % PART_BYTES) as usize] = byte;
                u32::from_le_bytes(part)
            });
            self.state.written.insert(first, new);
        }
        Some(0)
    }
}
