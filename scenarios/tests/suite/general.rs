//! Tests of the general part of the catalog.
