//! The crashbed facade.
