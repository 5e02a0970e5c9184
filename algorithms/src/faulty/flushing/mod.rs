//! Missing and misplaced flushes.
