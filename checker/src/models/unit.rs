//! The model that allows everything.

use serde::{Deserialize, Serialize};

use crate::Model;

/// Operations without results, for code whose assertions and invariant are the whole oracle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Unit;

/// The operation of [`Unit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "f", content = "value", rename_all = "lowercase", deny_unknown_fields)]
pub enum UnitOp {
    /// Runs the code. The number is for a subject that draws several kinds of work; by default 0.
    Run(u64),
}

impl Model for Unit {
    type State = ();
    type Op = UnitOp;
    type Output = ();

    fn name(&self) -> &'static str {
        "unit"
    }

    fn initial(&self) {}

    fn apply(&self, (): &mut (), _: &UnitOp) {}

    fn is_read_only(&self, _: &UnitOp, _: Option<&()>) -> bool {
        true
    }

    fn describe_output(&self, (): &()) -> String {
        "ok".to_owned()
    }
}
