//! Persistent concurrent algorithms, with faulty variants, for crashbed.
