//! The operands of vector instructions.

use crate::exec::{Exec, Form};
use crate::op::shape;
use crate::stop::Step;
use crate::vector::Vector;

impl<F: Form> Exec<'_, F> {
    /// The whole of a vector register, or any other operand as the low bytes of a vector.
    #[inline(always)]
    pub fn read_unaligned(&mut self, nth: usize) -> Step<Vector> {
        let mut vector = Vector::default();
        match shape::kind(self.shape(nth)) {
            shape::VECTOR => vector = *self.vector(self.op.registers[nth] as usize),
            shape::MEMORY => {
                self.load_bytes(self.address(), &mut vector.0[..self.bytes(nth).into()])?;
            }
            _ => vector = vector.with(0, self.read(nth)?),
        }
        Ok(vector)
    }

    /// The same, under the usual rule that 16 bytes of memory must be aligned unless VEX encodes
    /// the instruction.
    #[inline(always)]
    pub fn read_vector(&mut self, nth: usize) -> Step<Vector> {
        if self.shape(nth) == shape::M128 && !self.op.is_vex {
            self.aligned_address(16)?;
        }
        self.read_unaligned(nth)
    }

    /// The two inputs of an operation. Without VEX, the first one is also its target.
    #[inline(always)]
    pub fn read_inputs(&mut self) -> Step<(Vector, Vector)> {
        Ok(match self.shape(2) {
            shape::NONE | shape::IMM => (self.read_vector(0)?, self.read_vector(1)?),
            _ => (self.read_vector(1)?, self.read_vector(2)?),
        })
    }

    /// Writes the low bytes of a vector to any operand, with no check of alignment. A write to an
    /// `xmm` register clears the rest of its `ymm` register only if VEX encodes the instruction.
    #[inline(always)]
    pub fn write_vector(&mut self, nth: usize, vector: Vector) -> Step {
        let (shape, is_vex) = (self.shape(nth), self.op.is_vex);
        match shape::kind(shape) {
            shape::VECTOR => {
                let held = self.vector(self.op.registers[nth] as usize);
                let bytes = usize::from(shape::bytes(shape));
                held.0[..bytes].copy_from_slice(&vector.0[..bytes]);
                if is_vex {
                    held.0[bytes..].fill(0);
                }
                Ok(())
            }
            shape::MEMORY => self.store_bytes(self.address(), &vector.0[..self.bytes(nth).into()]),
            _ => self.write(nth, vector.lane(0)),
        }
    }

    /// The vector register with a number.
    #[inline(always)]
    pub fn vector(&mut self, number: usize) -> &mut Vector {
        &mut self.cpu.registers.vectors[number % 16]
    }
}
