//! The back end that runs algorithms on a mapped file.
