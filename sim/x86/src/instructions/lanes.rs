//! The operands of vector instructions.

use crate::cpu::number;
use crate::exec::{Exec, Form};
use crate::op::shape;
use crate::stop::Step;
use crate::vector::{Lane, Vector};

/// Runs code that is inlined into the handlers of known forms, but that all general handlers share.
/// A copy in each of those would take long to compile.
#[inline(always)]
fn shared<F: Form, T>(body: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn outlined<T>(body: impl FnOnce() -> T) -> T {
        body()
    }
    if F::IS_KNOWN { body() } else { outlined(body) }
}

impl<F: Form> Exec<'_, F> {
    /// The whole of a vector register, or any other operand as the low bytes of a vector.
    #[inline(always)]
    pub fn read_unaligned(&mut self, nth: usize) -> Step<Vector> {
        if shape::kind(self.shape(nth)) == shape::VECTOR {
            return Ok(*self.vector(self.op.registers[nth] as usize));
        }
        shared::<F, _>(
            #[inline(always)]
            || {
                // Here and in `write_vector`, a number is copied as a slice. An access of a fixed
                // size would make the optimizer split every vector there, and not vectorize it.
                let mut vector = Vector::default();
                let bytes = &mut vector.0[..self.bytes(nth).into()];
                if self.is_memory(nth) {
                    self.load_bytes(self.address(), bytes)?;
                } else {
                    bytes.copy_from_slice(&self.read(nth)?.to_le_bytes()[..bytes.len()]);
                }
                Ok(vector)
            },
        )
    }

    /// The same, under the usual rule that 16 bytes of memory must be aligned unless VEX encodes
    /// the instruction.
    #[inline(always)]
    pub fn read_vector(&mut self, nth: usize) -> Step<Vector> {
        shared::<F, _>(
            #[inline(always)]
            || {
                if self.shape(nth) == shape::M128 && !self.op.is_vex {
                    self.aligned_address(16)?;
                }
                self.read_unaligned(nth)
            },
        )
    }

    /// The two inputs of an operation. Without VEX, the first one is also its target.
    #[inline(always)]
    pub fn read_inputs(&mut self) -> Step<(Vector, Vector)> {
        let first = usize::from(!matches!(self.shape(2), shape::NONE | shape::IMM));
        Ok((self.read_vector(first)?, self.read_vector(first + 1)?))
    }

    /// Writes the low bytes of a vector to any operand, with no check of alignment.
    #[inline(always)]
    pub fn write_vector(&mut self, nth: usize, vector: Vector) -> Step {
        shared::<F, _>(
            #[inline(always)]
            || {
                let (register, bytes) = (self.op.registers[nth], self.bytes(nth));
                match shape::kind(self.shape(nth)) {
                    shape::VECTOR => self.set_vector(register as usize, bytes, vector),
                    shape::MEMORY => self.store_bytes(self.address(), &vector.0[..bytes.into()])?,
                    _ => self.write(nth, number(&vector.0[..bytes.into()]) as u64)?,
                }
                Ok(())
            },
        )
    }

    /// Writes the first operand, given the value of the lane with each number. `lane` may also be
    /// asked for lanes that only a `ymm` register has.
    #[inline(always)]
    pub fn write_lanes<T: Lane>(&mut self, lane: impl FnMut(usize) -> T) -> Step {
        // A loop of a constant length is vectorized, which more than pays for the unused lanes.
        let bytes = if F::IS_KNOWN { self.bytes(0) } else { 32 };
        self.write_vector(0, Vector::from_fn(bytes, lane))
    }

    /// The same for an instruction that works on each half by itself. `lane` is given the half, and
    /// the lane's number in that half.
    #[inline(always)]
    pub fn write_halves<T: Lane>(&mut self, lane: impl Fn(usize, usize) -> T) -> Step {
        // One loop over both halves would be too long for the optimizer to unroll.
        let mut vector = Vector::from_fn(16, |nth| lane(0, nth));
        if self.bytes(0) == 32 {
            vector.0[16..].copy_from_slice(&Vector::from_fn(16, |nth| lane(1, nth)).0[..16]);
        }
        self.write_vector(0, vector)
    }

    /// Writes 16 or 32 bytes to the vector register with a number. A write of 16 clears the rest
    /// only if VEX encodes the instruction.
    #[inline(always)]
    pub fn set_vector(&mut self, number: usize, bytes: u8, vector: Vector) {
        let is_vex = self.op.is_vex;
        let held = self.vector(number);
        if bytes == 32 {
            *held = vector;
        } else {
            held.0[..16].copy_from_slice(&vector.0[..16]);
            if is_vex {
                held.0[16..].fill(0);
            }
        }
    }

    /// The vector register with a number.
    #[inline(always)]
    pub fn vector(&mut self, number: usize) -> &mut Vector {
        &mut self.cpu.registers.vectors[number % 16]
    }
}
