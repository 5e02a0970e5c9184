//! Tests of the explore part of the catalog.
