//! The operations on which delays are measured.

use crate::entry::Operations;
use serde_json::{Value, json};

/// Operations in the order in which they are performed when nothing overlaps.
pub(super) struct Plan {
    /// The process of each operation, in order.
    pub order: Vec<usize>,
    pub operations: Operations,
}

/// Whether the model's objects hold a number of items that can be chosen.
pub(super) fn has_size(model: &str) -> bool {
    matches!(model, "queue" | "stack" | "set")
}

/// First process 0 adds `size` items, and then the processes in `turns` do two operations each, which
/// leave the size as it was. `None` for a model that this module does not know.
pub(super) fn plan(model: &str, processes: usize, size: usize, turns: &[usize]) -> Option<Plan> {
    let mut plan = Plan { order: Vec::new(), operations: vec![Vec::new(); processes] };
    let filling = (0..size).map(|_| (0, false));
    let pairs = turns.iter().flat_map(|&process| [(process, false), (process, true)]);
    for (index, (process, second)) in filling.chain(pairs).enumerate() {
        let op = |f: &str, value: Value| json!({ "f": f, "value": value });
        let value = index + 1;
        // A set is filled from its highest key down, and used at its front. That keeps an operation's
        // own length, which is not the transformation's doing, from growing with the size.
        let key = if index < size { processes + size - index } else { process + 1 };
        plan.order.push(process);
        plan.operations[process].push(match (model, second) {
            ("queue", false) => op("enqueue", json!(value)),
            ("queue", true) => json!({ "f": "dequeue" }),
            ("stack", false) => op("push", json!(value)),
            ("stack", true) => json!({ "f": "pop" }),
            ("set", false) => op("insert", json!(key)),
            ("set", true) => op("remove", json!(key)),
            ("recoverable-cas" | "cas-register", _) => op("cas", json!([index, value])),
            ("cas-array", false) => op("write", json!([0, value])),
            ("cas-array", true) => op("cas", json!([0, index, value])),
            _ => return None,
        });
    }
    Some(plan)
}
