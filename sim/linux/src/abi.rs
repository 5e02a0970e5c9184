//! Linux's structs as bytes. Their layouts come from `linux-raw-sys`.

/// The size of the field that a function picks.
pub(crate) const fn size_of_field<S, F>(_: fn(&S) -> *const F) -> usize {
    size_of::<F>()
}

/// Where a field lies among the bytes of its struct: `span!(stat, st_size)`.
macro_rules! span {
    ($kind:ty, $($field:tt).+) => {{
        let start = std::mem::offset_of!($kind, $($field).+);
        start..start + $crate::abi::size_of_field(|it: &$kind| &raw const it.$($field).+)
    }};
}

/// A field of up to 8 bytes, zero-extended, from the bytes of its struct:
/// `field!(bytes, stat, st_size)`.
macro_rules! field {
    ($bytes:expr, $kind:ty, $($field:tt).+) => {
        $crate::abi::number(&$bytes[$crate::abi::span!($kind, $($field).+)])
    };
}

/// The bytes of a struct with these fields, and zeros elsewhere: `encode!(stat { st_size: 3 })`.
macro_rules! encode {
    ($kind:ty { $($($field:ident).+: $value:expr),* $(,)? }) => {{
        let mut bytes = [0; size_of::<$kind>()];
        $($crate::abi::put(&mut bytes[$crate::abi::span!($kind, $($field).+)], $value as u64);)*
        bytes
    }};
}

pub(crate) use {encode, field, span};

/// Up to 8 bytes as a little-endian number.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    let mut word = [0; 8];
    word[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(word)
}

/// Fills up to 8 bytes with the low ones of a number.
pub(crate) fn put(bytes: &mut [u8], value: u64) {
    bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
}
