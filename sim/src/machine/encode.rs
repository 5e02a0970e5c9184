//! A machine's state as words, for the explorer.
