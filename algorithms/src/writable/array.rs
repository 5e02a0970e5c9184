//! Writable CAS as a program of its own: an array of objects.

use super::{Amortized, Recycling, WritableCas};
use crate::program::{Processor, Program};
use crate::value;
use crashbed_memory::{Layout, Memory};

value! {
    /// An operation of a [`WritableArray`].
    #[allow(missing_docs, reason = "the fields are the arguments that their names say")]
    pub enum Access {
        /// Reads an object.
        Read { index: usize },
        /// Writes an object.
        Write { index: usize, value: u64 },
        /// Writes `new` to an object that holds `expected`.
        Cas { index: usize, expected: u64, new: u64 },
    }
}

value! {
    /// The result of an [`Access`].
    #[allow(missing_docs, reason = "the fields are the results that their names say")]
    pub enum Reply {
        /// Of a read.
        Read { value: u64 },
        /// Of a write.
        Written,
        /// Of a CAS.
        Cas { succeeded: bool },
    }
}

/// A program whose operations are those of an array of writable CAS objects, all 0 at first.
#[derive(Clone, Copy, Debug)]
pub struct WritableArray<R = Amortized>(WritableCas<R>);

impl<R: Recycling> WritableArray<R> {
    /// Lays out `len` objects.
    pub fn layout(layout: &mut Layout, len: usize) -> Self {
        Self(WritableCas::layout(layout, len))
    }

    /// Writes the first state, once, before any process starts.
    pub async fn initialize(&self, memory: &impl Memory) {
        self.0.initialize(memory).await;
    }

    /// The same array over a recycling of [`any`](crate::any).
    #[doc(hidden)]
    pub fn widen<S: From<R>>(self) -> WritableArray<S> {
        let WritableCas { objects, first_slots, announcements, recycling } = self.0;
        let recycling = recycling.into();
        WritableArray(WritableCas { objects, first_slots, announcements, recycling })
    }
}

impl<R: Recycling> Program for WritableArray<R> {
    type Call = Access;
    type Output = Reply;

    async fn run(&self, cpu: &mut impl Processor, access: Access) -> Reply {
        let (family, objects) = (&self.0, self.0.objects());
        match access {
            Access::Read { index } => {
                Reply::Read { value: family.read(cpu, objects.at(index)).await }
            }
            Access::Write { index, value } => {
                family.write(cpu, objects.at(index), value).await;
                Reply::Written
            }
            Access::Cas { index, expected, new } => {
                Reply::Cas { succeeded: family.cas(cpu, objects.at(index), expected, new).await }
            }
        }
    }
}
