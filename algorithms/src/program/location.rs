//! The kinds of cell that a program uses: the annotations that the paper asks of its users.

use crate::rcas::Tagged;
use crashbed_memory::{Names, Word};
use std::marker::PhantomData;

/// Who may access a cell, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// An [`Atomic`] or a [`Register`].
    Shared,
    /// A [`Private`].
    Private,
    /// A [`Payload`].
    Payload,
}

/// The contents of a cell that a program can read. Use it as a cell's or a record field's type.
pub trait Location: Word + sealed::Sealed {
    /// What the program sees: a word of 8 bytes.
    type Value: Word;
    /// Who may access the cell, and how.
    const KIND: Kind;

    /// The contents with this value, for an initializer to store before any process runs.
    fn new(value: Self::Value) -> Self;

    /// The value in these contents.
    fn get(self) -> Self::Value;
}

/// The contents of a cell that a program can write.
pub trait Assignable: Location {}

mod sealed {
    pub trait Sealed {}
}

macro_rules! location {
    ($(#[$meta:meta])* $name:ident: $kind:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name<T>(u128, PhantomData<fn() -> T>);

        impl<T> sealed::Sealed for $name<T> {}

        impl<T: Word> Location for $name<T> {
            type Value = T;
            const KIND: Kind = Kind::$kind;

            #[inline]
            fn new(value: T) -> Self {
                Self::from_bits(value.to_bits())
            }

            #[inline]
            fn get(self) -> T {
                T::from_bits((self.0 as u64).into())
            }
        }

        impl<T: Word> Word for $name<T> {
            // A shared cell has room for the tag of a recoverable CAS.
            const WIDE: bool = {
                assert!(!T::WIDE, "a program's values must fit 8 bytes");
                matches!(Kind::$kind, Kind::Shared)
            };

            #[inline]
            fn to_bits(self) -> u128 {
                self.0
            }

            #[inline]
            fn from_bits(bits: u128) -> Self {
                Self(bits, PhantomData)
            }

            fn describe(self, names: &dyn Names) -> String {
                let value = self.get().describe(names);
                match Tagged::from_bits(self.0).owner() {
                    Some(owner) => format!("{value} by {}#{}", owner.process, owner.sequence),
                    None => value,
                }
            }
        }
    };
}

location! {
    /// A shared word that any process may read and CAS.
    Atomic: Shared
}

location! {
    /// A shared word that any process may read and write.
    Register: Shared
}

location! {
    /// A word of the private heap: one process alone ever reads or writes it.
    Private: Private
}

location! {
    /// A field that a record's owner writes before publishing the record, and that others only read.
    ///
    /// It is cheaper than a [`Register`]. In return, an operation must not rely on what the field of
    /// an unpublished record held when the operation began.
    Payload: Payload
}

impl<T: Word> Assignable for Register<T> {}
impl<T: Word> Assignable for Private<T> {}
impl<T: Word> Assignable for Payload<T> {}
