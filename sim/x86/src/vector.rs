//! The value of a vector register, and its lanes.

/// The 32 bytes of a `ymm` register, of which the first 16 are its `xmm` register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vector(pub [u8; 32]);

/// An integer that can be a lane of a vector.
pub(crate) trait Lane: Copy {
    const BYTES: usize = size_of::<Self>();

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

    /// The same vector, with another value in one lane.
    #[inline(always)]
    pub(crate) fn with<T: Lane>(mut self, nth: usize, value: T) -> Self {
        value.write(&mut self.0[nth * T::BYTES..]);
        self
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
