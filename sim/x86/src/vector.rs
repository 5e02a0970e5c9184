//! The value of a vector register, and its lanes.

/// The 32 bytes of a `ymm` register, of which the first 16 are its `xmm` register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(16))]
pub struct Vector(pub [u8; 32]);

/// An integer that can be a lane of a vector.
pub(crate) trait Lane: Copy {
    const BYTES: usize = size_of::<Self>();
    /// How many of them fit in an `xmm` register, which is half of a vector.
    const PER_HALF: usize = 16 / Self::BYTES;

    fn read(bytes: &[u8]) -> Self;
    fn write(self, bytes: &mut [u8]);
}

macro_rules! lanes {
    ($($integer:ty)+) => {$(
        impl Lane for $integer {
            #[inline(always)]
            fn read(bytes: &[u8]) -> Self {
                Self::from_le_bytes(*bytes.first_chunk().expect("the lane is in the vector"))
            }

            #[inline(always)]
            fn write(self, bytes: &mut [u8]) {
                bytes[..Self::BYTES].copy_from_slice(&self.to_le_bytes());
            }
        }
    )+};
}

lanes!(u8 u16 u32 u64 u128 i8 i16 i32 i64);

impl Vector {
    #[inline(always)]
    pub(crate) fn lane<T: Lane>(&self, nth: usize) -> T {
        T::read(&self.0[nth * T::BYTES..])
    }

    /// A lane of the lower or the upper half. Only the low bits of its number count.
    #[inline(always)]
    pub(crate) fn lane_in<T: Lane>(&self, half: usize, nth: usize) -> T {
        self.lane(half * T::PER_HALF + nth % T::PER_HALF)
    }

    /// The top bits of the lanes in the first `bytes` bytes, side by side.
    #[inline(always)]
    pub(crate) fn signs<T: Lane>(&self, bytes: u8) -> u32 {
        // One multiplication moves the top bit of each lane of a word to the top of that word.
        let (tops, factor): (u64, u64) = match T::BYTES {
            1 => (0x8080_8080_8080_8080, 0x0002_0408_1020_4081),
            2 => (0x8000_8000_8000_8000, 0x0000_2000_4000_8001),
            4 => (0x8000_0000_8000_0000, 0x0000_0000_8000_0001),
            _ => (0x8000_0000_0000_0000, 1),
        };
        let (per_word, mut signs) = (8 / T::BYTES, 0);
        for word in 0..usize::from(bytes) / 8 {
            let gathered = (self.lane::<u64>(word) & tops).wrapping_mul(factor) >> (64 - per_word);
            signs |= (gathered as u32) << (word * per_word);
        }
        signs
    }

    /// The same vector, with another value in one lane.
    #[inline(always)]
    pub(crate) fn with<T: Lane>(mut self, nth: usize, value: T) -> Self {
        value.write(&mut self.0[nth * T::BYTES..]);
        self
    }

    /// A vector with a value in its first lane, and zeros in the others.
    #[inline(always)]
    pub(crate) fn scalar<T: Lane>(value: T) -> Self {
        Self::default().with(0, value)
    }

    /// A vector whose first `bytes` bytes hold the lanes that `lane` gives. The rest are zero.
    #[inline(always)]
    pub(crate) fn from_fn<T: Lane>(bytes: u8, mut lane: impl FnMut(usize) -> T) -> Self {
        let mut vector = Self::default();
        for nth in 0..usize::from(bytes) / T::BYTES {
            lane(nth).write(&mut vector.0[nth * T::BYTES..]);
        }
        vector
    }
}
