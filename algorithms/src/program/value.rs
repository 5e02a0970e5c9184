//! How a function's arguments, loop states and results lie in its frame.

use crate::capsule::{Boundary, FrameError, PC_BITS, VARIABLES_MAX};
use crashbed_memory::{Address, Cell, Sequence, Word};
use std::ops::ControlFlow;

/// What a frame can hold. [`value!`](crate::value) implements it for your own types.
pub trait Value: Copy {
    /// Appends the value to a frame.
    fn save(self, locals: &mut Locals);

    /// Takes back what [`save`](Value::save) appended, in the same order.
    fn load(locals: &mut Locals) -> Self;
}

/// A place in [`Locals`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    words: usize,
    bits: u32,
}

impl Position {
    pub(crate) const AFTER_FIRST_WORD: Self = Self { words: 1, bits: 0 };
}

/// The volatile copy of a frame. Words are its variables; bits, such as which way a branch went,
/// make up its program counter.
///
/// It may overflow for a while: that is an error only if it still does at a boundary.
#[derive(Clone, Debug, Default)]
pub struct Locals {
    words: [u64; VARIABLES_MAX],
    bits: u64,
    pub(crate) position: Position,
}

impl Locals {
    #[inline]
    pub(crate) fn put_word(&mut self, word: u64) {
        if let Some(slot) = self.words.get_mut(self.position.words) {
            *slot = word;
        }
        self.position.words += 1;
    }

    #[inline]
    pub(crate) fn take_word(&mut self) -> u64 {
        self.position.words += 1;
        self.words[self.position.words - 1]
    }

    /// Appends one of `count` alternatives, in as few bits as can hold any of them.
    #[inline]
    pub fn put_choice(&mut self, choice: u32, count: u32) {
        if self.position.bits < PC_BITS {
            let earlier = self.bits & ((1 << self.position.bits) - 1);
            self.bits = earlier | u64::from(choice) << self.position.bits;
        }
        self.position.bits = self.position.bits.saturating_add(width(count));
    }

    /// Takes back what [`put_choice`](Self::put_choice) appended.
    #[inline]
    pub fn take_choice(&mut self, count: u32) -> u32 {
        let choice = self.bits >> self.position.bits & ((1 << width(count)) - 1);
        self.position.bits += width(count);
        choice as u32
    }

    /// All that has been appended, for a frame of `limit` variables.
    #[inline]
    pub(crate) fn boundary(
        &self,
        sequence: Sequence,
        limit: usize,
    ) -> Result<Boundary<'_>, FrameError> {
        let Position { words, bits } = self.position;
        if words > limit {
            return Err(FrameError::TooManyVariables { needed: words, limit });
        }
        if bits >= PC_BITS {
            return Err(FrameError::PcTooWide { needed: bits.saturating_add(1) });
        }
        // The highest one marks the length.
        let pc = self.bits & ((1 << bits) - 1) | 1 << bits;
        Ok(Boundary { sequence, pc, variables: &self.words[..words] })
    }

    /// Goes back to the start of a saved boundary. Gives its end, and the room for its variables.
    pub(crate) fn reopen(&mut self, pc: u64, words: usize) -> (Position, &mut [u64]) {
        self.bits = pc;
        self.position = Position::default();
        (Position { words, bits: pc.checked_ilog2().unwrap_or(0) }, &mut self.words[..words])
    }

    /// Appends a word of 8 bytes.
    #[inline]
    pub fn put<T: Word>(&mut self, word: T) {
        const { assert!(!T::WIDE, "a variable must fit 8 bytes") };
        self.put_word(word.to_bits() as u64);
    }

    /// Takes back what [`put`](Self::put) appended.
    #[inline]
    pub fn take<T: Word>(&mut self) -> T {
        T::from_bits(self.take_word().into())
    }
}

#[inline]
fn width(alternatives: u32) -> u32 {
    u32::BITS - alternatives.saturating_sub(1).leading_zeros()
}

/// Declares a struct or an enum that a frame can hold, or lets it hold an existing
/// [`Word`](crashbed_memory::Word), such as a record.
///
/// ```
/// # use crashbed_algorithms::value;
/// crashbed_memory::record! { struct Node { key: u64 } }
/// value!(word Node);
///
/// value! {
///     enum Call { Insert { key: u64, after: Option<Node> }, Clear }
/// }
/// value! {
///     struct Window { left: Node, right: Node }
/// }
/// ```
#[macro_export]
macro_rules! value {
    (word $($type:ty),+) => {$(
        impl $crate::program::Value for $type {
            #[inline]
            fn save(self, locals: &mut $crate::program::Locals) {
                locals.put(self);
            }

            #[inline]
            fn load(locals: &mut $crate::program::Locals) -> Self {
                locals.take()
            }
        }
    )+};
    (
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $type:ty),+ $(,)?
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        $visibility struct $name { $($(#[$field_meta])* $field_visibility $field: $type),+ }

        impl $crate::program::Value for $name {
            #[inline]
            fn save(self, locals: &mut $crate::program::Locals) {
                $($crate::program::Value::save(self.$field, locals);)+
            }

            #[inline]
            fn load(locals: &mut $crate::program::Locals) -> Self {
                Self { $($field: $crate::program::Value::load(locals)),+ }
            }
        }
    };
    (
        $(#[$meta:meta])*
        $visibility:vis enum $name:ident {$(
            $(#[$variant_meta:meta])*
            $variant:ident $({ $($(#[$field_meta:meta])* $field:ident: $type:ty),+ $(,)? })?
        ),+ $(,)?}
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        $visibility enum $name {
            $($(#[$variant_meta])* $variant $({ $($(#[$field_meta])* $field: $type),+ })?),+
        }

        const _: () = {
            enum VariantIndex { $($variant),+ }
            const VARIANTS: &[VariantIndex] = &[$(VariantIndex::$variant),+];

            impl $crate::program::Value for $name {
                #[inline]
                fn save(self, locals: &mut $crate::program::Locals) {
                    match self {$(
                        Self::$variant $({ $($field),+ })? => {
                            locals.put_choice(VariantIndex::$variant as u32, VARIANTS.len() as u32);
                            $($($crate::program::Value::save($field, locals);)+)?
                        }
                    )+}
                }

                #[inline]
                fn load(locals: &mut $crate::program::Locals) -> Self {
                    match VARIANTS[locals.take_choice(VARIANTS.len() as u32) as usize] {$(
                        VariantIndex::$variant => Self::$variant $({
                            $($field: $crate::program::Value::load(locals)),+
                        })?,
                    )+}
                }
            }
        };
    };
}

value!(word u64, i64, Address, Sequence);

impl<T: Word> Value for Cell<T> {
    #[inline]
    fn save(self, locals: &mut Locals) {
        locals.put(self);
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        locals.take()
    }
}

impl Value for usize {
    #[inline]
    fn save(self, locals: &mut Locals) {
        locals.put_word(self as u64);
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        locals.take_word() as usize
    }
}

impl Value for bool {
    #[inline]
    fn save(self, locals: &mut Locals) {
        locals.put_choice(self.into(), 2);
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        locals.take_choice(2) == 1
    }
}

impl Value for () {
    #[inline]
    fn save(self, _: &mut Locals) {}

    #[inline]
    fn load(_: &mut Locals) {}
}

impl<T: Value> Value for Option<T> {
    #[inline]
    fn save(self, locals: &mut Locals) {
        self.is_some().save(locals);
        if let Some(value) = self {
            value.save(locals);
        }
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        bool::load(locals).then(|| T::load(locals))
    }
}

impl<B: Value, C: Value> Value for ControlFlow<B, C> {
    #[inline]
    fn save(self, locals: &mut Locals) {
        self.is_break().save(locals);
        match self {
            Self::Break(result) => result.save(locals),
            Self::Continue(state) => state.save(locals),
        }
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        match bool::load(locals) {
            true => Self::Break(B::load(locals)),
            false => Self::Continue(C::load(locals)),
        }
    }
}

impl<T: Value, const N: usize> Value for [T; N] {
    #[inline]
    fn save(self, locals: &mut Locals) {
        self.into_iter().for_each(|element| element.save(locals));
    }

    #[inline]
    fn load(locals: &mut Locals) -> Self {
        std::array::from_fn(|_| T::load(locals))
    }
}

macro_rules! tuple_value {
    ($($index:tt $type:ident),+) => {
        impl<$($type: Value),+> Value for ($($type,)+) {
            #[inline]
            fn save(self, locals: &mut Locals) {
                $(self.$index.save(locals);)+
            }

            #[inline]
            fn load(locals: &mut Locals) -> Self {
                ($($type::load(locals),)+)
            }
        }
    };
}

tuple_value!(0 A, 1 B);
tuple_value!(0 A, 1 B, 2 C);
tuple_value!(0 A, 1 B, 2 C, 3 D);
