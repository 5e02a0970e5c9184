//! Tests of the normalized part of the catalog.
