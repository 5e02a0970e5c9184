//! Tests of the baselines part of the catalog.
