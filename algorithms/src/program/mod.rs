//! Ordinary concurrent programs.
