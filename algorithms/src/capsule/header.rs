//! The word whose store commits a boundary.

use super::{Boundary, FrameError, PC_BITS};
use crashbed_memory::{Names, Sequence, Word};

const COUNT_SHIFT: u32 = 48;
const PC_SHIFT: u32 = 54;
const MASK_SHIFT: u32 = PC_SHIFT + PC_BITS;

/// A boundary's sequence number, count of variables, program counter and validity mask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Header(u128);

impl Header {
    /// The header of `boundary`, with an empty mask, if it fits a frame of `limit` variables.
    #[inline]
    pub(crate) fn of(boundary: Boundary<'_>, limit: usize) -> Result<Self, FrameError> {
        let Boundary { sequence, pc, variables } = boundary;
        if variables.len() > limit {
            return Err(FrameError::TooManyVariables { needed: variables.len(), limit });
        }
        if pc >> PC_BITS != 0 {
            return Err(FrameError::PcTooWide { needed: pc.ilog2() + 1 });
        }
        if sequence > Sequence::MAX {
            return Err(FrameError::SequenceSpent);
        }
        let count = (variables.len() as u128) << COUNT_SHIFT;
        Ok(Self(u128::from(sequence.get()) | count | u128::from(pc) << PC_SHIFT))
    }

    #[inline]
    pub(super) fn with_mask(self, mask: u32) -> Self {
        Self(self.0 | u128::from(mask) << MASK_SHIFT)
    }

    /// The number of the capsule that the boundary starts.
    #[inline]
    pub fn sequence(self) -> Sequence {
        Sequence::new(self.0 as u64 & Sequence::MAX.get())
    }

    /// Where to resume.
    #[inline]
    pub fn pc(self) -> u64 {
        (self.0 >> PC_SHIFT) as u64 & ((1 << PC_BITS) - 1)
    }

    /// How many variables are live.
    #[inline]
    pub fn variables(self) -> usize {
        (self.0 >> COUNT_SHIFT) as usize & ((1 << (PC_SHIFT - COUNT_SHIFT)) - 1)
    }

    /// For each variable, which copy is valid.
    #[inline]
    pub(super) fn mask(self) -> u32 {
        (self.0 >> MASK_SHIFT) as u32
    }
}

impl Word for Header {
    const WIDE: bool = true;

    #[inline]
    fn to_bits(self) -> u128 {
        self.0
    }

    #[inline]
    fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    fn describe(self, _: &dyn Names) -> String {
        format!("(capsule {}, pc {:#x}, mask {:#b})", self.sequence(), self.pc(), self.mask())
    }
}
