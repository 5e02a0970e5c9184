//! One instruction while it runs: the way in which its meaning reaches its operands.
//!
//! An instruction that faults or is suspended starts again later. So a meaning must change no
//! register before its last access to memory. The flags need no such care, since they are copied
//! back only at the end.

use crate::bus::{Access, Bus, Operation, Update};
use crate::cpu::{Cpu, number};
use crate::flags::{Flags, mask};
use crate::op::shape::{self, Shape};
use crate::op::{Op, Segment};
use crate::registers::Gpr;
use crate::stop::{Fault, Step, Stopped, Use};
use std::marker::PhantomData;

/// What is known about an instruction when its handler is compiled.
pub(crate) trait Form {
    /// Whether the shapes below are those of its operands, and it is [plain](Op::is_plain). Such a
    /// handler reaches only the private pages in the translation cache. For anything else it gives
    /// up, and leaves the instruction to the general handler.
    const IS_KNOWN: bool;
    const SHAPES: [Shape; 4];
    /// Whether its loads and stores of numbers reach any memory all the same.
    const REACHES_BUS: bool = !Self::IS_KNOWN;
}

/// A known form whose numbers in memory may be anywhere.
pub(crate) struct Anywhere<F>(PhantomData<F>);

impl<F: Form> Form for Anywhere<F> {
    const IS_KNOWN: bool = true;
    const SHAPES: [Shape; 4] = F::SHAPES;
    const REACHES_BUS: bool = true;
}

/// The form of the general handler.
pub(crate) struct Any;

impl Form for Any {
    const IS_KNOWN: bool = false;
    const SHAPES: [Shape; 4] = [shape::NONE; 4];
}

/// A form with these operands.
pub(crate) struct Known<
    const A: Shape = { shape::NONE },
    const B: Shape = { shape::NONE },
    const C: Shape = { shape::NONE },
    const D: Shape = { shape::NONE },
>;

impl<const A: Shape, const B: Shape, const C: Shape, const D: Shape> Form for Known<A, B, C, D> {
    const IS_KNOWN: bool = true;
    const SHAPES: [Shape; 4] = [A, B, C, D];
}

/// Where a completed instruction goes on.
#[derive(Clone, Copy)]
pub(crate) enum Flow {
    Next,
    /// To the target that it names.
    Direct,
    To(u64),
}

/// A running instruction. Its operands are numbered from 0.
pub(crate) struct Exec<'a, F = Any> {
    pub cpu: &'a mut Cpu,
    pub op: &'a Op,
    pub bus: &'a mut dyn Bus,
    pub flags: Flags,
    pub flow: Flow,
    form: PhantomData<F>,
}

impl<'a, F: Form> Exec<'a, F> {
    #[inline(always)]
    pub fn new(cpu: &'a mut Cpu, op: &'a Op, bus: &'a mut dyn Bus) -> Self {
        Self { flags: cpu.registers.flags, cpu, op, bus, flow: Flow::Next, form: PhantomData }
    }

    #[inline(always)]
    pub fn shape(&self, nth: usize) -> Shape {
        if F::IS_KNOWN { F::SHAPES[nth] } else { self.op.shapes[nth] }
    }

    /// The size of an operand.
    #[inline(always)]
    pub fn bytes(&self, nth: usize) -> u8 {
        shape::bytes(self.shape(nth))
    }

    #[inline(always)]
    pub fn is_memory(&self, nth: usize) -> bool {
        shape::kind(self.shape(nth)) == shape::MEMORY
    }

    /// Whether its condition holds. The test is passed in so that it can be a constant.
    #[inline(always)]
    pub fn holds(&self, test: u8) -> bool {
        self.flags.pass(test) != self.op.condition.is_negated
    }

    /// Ends the instruction with a fault.
    #[inline(always)]
    pub fn fault<T>(&mut self, fault: Fault) -> Step<T> {
        Err(self.cpu.fault(fault))
    }

    /// The low bytes of a general register.
    #[inline(always)]
    pub fn get(&self, register: Gpr, bytes: u8) -> u64 {
        self.cpu.registers[register] & mask(bytes)
    }

    /// Writes the low bytes of a general register. A write of four clears the other four.
    #[inline(always)]
    pub fn set(&mut self, register: Gpr, bytes: u8, value: u64) {
        let held = &mut self.cpu.registers[register];
        *held = value & mask(bytes) | if bytes < 4 { *held & !mask(bytes) } else { 0 };
    }

    /// The address of the memory operand within its segment, with this as its index.
    #[inline(always)]
    pub fn offset_with(&self, index: u64) -> u64 {
        let (op, base) = (self.op, self.cpu.registers[self.op.base]);
        self.wrapped(base.wrapping_add(op.displacement).wrapping_add(index << op.scale))
    }

    /// An offset, cut to the size of the instruction's addresses.
    #[inline(always)]
    pub fn wrapped(&self, offset: u64) -> u64 {
        if !F::IS_KNOWN && self.op.has_short_address { offset & mask(4) } else { offset }
    }

    /// The address of the memory operand within its segment.
    #[inline(always)]
    pub fn offset(&self) -> u64 {
        self.offset_with(self.cpu.registers[self.op.index])
    }

    /// The address at an offset in the instruction's segment.
    #[inline(always)]
    pub fn in_segment(&self, offset: u64) -> u64 {
        match if F::IS_KNOWN { Segment::Flat } else { self.op.segment } {
            Segment::Flat => offset,
            Segment::Fs => offset.wrapping_add(self.cpu.registers.fs_base),
            Segment::Gs => offset.wrapping_add(self.cpu.registers.gs_base),
        }
    }

    /// The address of the memory operand.
    #[inline(always)]
    pub fn address(&self) -> u64 {
        self.in_segment(self.offset())
    }

    /// The address of the memory operand, which must be a multiple of `bytes`.
    #[inline(always)]
    pub fn aligned_address(&mut self, bytes: u8) -> Step<u64> {
        match self.address() {
            address if address & (u64::from(bytes) - 1) == 0 => Ok(address),
            address => self.fault(Fault::Misaligned(address, bytes)),
        }
    }

    /// Reads a number of up to 8 bytes.
    #[inline(always)]
    pub fn load(&mut self, address: u64, bytes: u8) -> Step<u64> {
        if !F::REACHES_BUS {
            return Ok(number(self.cpu.memory.cached(address, bytes.into()).ok_or(Stopped)?) as u64);
        }
        self.cpu.load(self.bus, address, bytes)
    }

    /// Writes the low bytes of a number.
    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: u8, value: u64) -> Step {
        if !F::REACHES_BUS {
            return self.store_bytes(address, &value.to_le_bytes()[..bytes.into()]);
        }
        self.cpu.store(self.bus, address, bytes, value & mask(bytes))
    }

    #[inline(always)]
    pub fn load_bytes(&mut self, address: u64, into: &mut [u8]) -> Step {
        if F::IS_KNOWN {
            into.copy_from_slice(self.cpu.memory.cached(address, into.len()).ok_or(Stopped)?);
            return Ok(());
        }
        self.cpu.load_bytes(self.bus, address, into)
    }

    #[inline(always)]
    pub fn store_bytes(&mut self, address: u64, from: &[u8]) -> Step {
        if F::IS_KNOWN {
            self.cpu.memory.cached_mut(address, from.len()).ok_or(Stopped)?.copy_from_slice(from);
            return Ok(());
        }
        self.cpu.store_bytes(self.bus, Operation::Store, address, from)
    }

    /// Reads an operand of up to 8 bytes that is no vector register. An immediate is not cut to the
    /// size of the other operands.
    #[inline(always)]
    pub fn read(&mut self, nth: usize) -> Step<u64> {
        let (register, bytes) = (self.op.registers[nth], self.bytes(nth));
        Ok(match shape::kind(self.shape(nth)) {
            shape::GENERAL => self.get(register, bytes),
            shape::MEMORY => self.load(self.address(), bytes)?,
            shape::HIGH_BYTE => self.get(register, 2) >> 8,
            _ => self.op.immediate,
        })
    }

    /// Writes the low bytes of a number to such an operand.
    #[inline(always)]
    pub fn write(&mut self, nth: usize, value: u64) -> Step {
        let (register, bytes) = (self.op.registers[nth], self.bytes(nth));
        match shape::kind(self.shape(nth)) {
            shape::GENERAL => self.set(register, bytes, value),
            shape::MEMORY => self.store(self.address(), bytes, value)?,
            _ => self.set(register, 2, value << 8 | self.get(register, 1)),
        }
        Ok(())
    }

    /// Changes the first operand, at one stroke if the instruction is locked. Gives its old value.
    #[inline(always)]
    pub fn update(&mut self, update: Update, operand: u64) -> Step<u64> {
        if self.is_memory(0) {
            return self.update_at(self.address(), update, operand);
        }
        let old = self.read(0)?;
        self.write(0, update.apply(old.into(), 0, operand.into()) as u64)?;
        Ok(old)
    }

    /// The same, for memory of the first operand's size at any address.
    #[inline(always)]
    pub fn update_at(&mut self, address: u64, update: Update, operand: u64) -> Step<u64> {
        let bytes = self.bytes(0);
        if !F::IS_KNOWN && self.op.is_locked {
            let operands = [0, (operand & mask(bytes)).into()];
            return Ok(self.cpu.update(self.bus, (address, bytes), update, operands)? as u64);
        }
        let old = self.load(address, bytes)?;
        self.store(address, bytes, update.apply(old.into(), 0, operand.into()) as u64)?;
        Ok(old)
    }

    /// Makes a locked update of the first operand, given the expected value and the operand.
    #[inline(always)]
    pub fn locked(&mut self, update: Update, operands: [u128; 2]) -> Step<u128> {
        let place = (self.address(), self.bytes(0));
        self.cpu.update(self.bus, place, update, operands)
    }

    #[inline(always)]
    pub fn push(&mut self, bytes: u8, value: u64) -> Step {
        let top = self.get(Gpr::Rsp, 8).wrapping_sub(bytes.into());
        self.store(top, bytes, value)?;
        self.set(Gpr::Rsp, 8, top);
        Ok(())
    }

    #[inline(always)]
    pub fn pop(&mut self, bytes: u8) -> Step<u64> {
        let top = self.get(Gpr::Rsp, 8);
        let value = self.load(top, bytes)?;
        self.set(Gpr::Rsp, 8, top.wrapping_add(bytes.into()));
        Ok(value)
    }
}

impl Exec<'_> {
    /// Faults unless all these bytes allow a use.
    pub fn check(&mut self, address: u64, bytes: usize, how: Use) -> Step {
        self.cpu.check(self.bus, address, bytes, how)
    }

    /// Makes an access that names no memory, such as a fence.
    pub fn ask(&mut self, operation: Operation) -> Step<u128> {
        self.cpu.ask(self.bus, &Access::new(operation, 0, 0))
    }
}
