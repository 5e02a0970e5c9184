//! Queues and stacks.

use super::{BuiltIn, Call, Dialect, Id, ModelName, Reply, show_answer};
use crate::models::{Answer, Queue, QueueOp, Stack, StackOp};

pub(super) fn added(call: &Call) -> Result<u64, String> {
    match call.argument()? {
        Id::NULL => Err(format!("`{}` cannot add null, which stands for empty", call.name)),
        value => Ok(value.code()),
    }
}

fn taken(reply: &Reply) -> Result<Answer, String> {
    reply.result().map(|it| if it == Id::NULL { Answer::Empty } else { Answer::Value(it.code()) })
}

impl Dialect<Queue> for BuiltIn {
    fn op(&self, call: &Call) -> Result<QueueOp, String> {
        match call.name {
            "enqueue" => added(call).map(QueueOp::Enqueue),
            "dequeue" | "drain" => Ok(QueueOp::Dequeue),
            _ => Err(call.unknown(ModelName::Queue)),
        }
    }

    fn output(&self, op: &QueueOp, reply: &Reply) -> Result<Answer, String> {
        if *op == QueueOp::Dequeue { taken(reply) } else { reply.done() }
    }

    fn show(&self, _: &Queue, _: &QueueOp, output: &Answer, reply: &Reply) -> String {
        show_answer(output, reply.call.values)
    }
}

impl Dialect<Stack> for BuiltIn {
    fn op(&self, call: &Call) -> Result<StackOp, String> {
        match call.name {
            "push" => added(call).map(StackOp::Push),
            "pop" => Ok(StackOp::Pop),
            _ => Err(call.unknown(ModelName::Stack)),
        }
    }

    fn output(&self, op: &StackOp, reply: &Reply) -> Result<Answer, String> {
        if *op == StackOp::Pop { taken(reply) } else { reply.done() }
    }

    fn show(&self, _: &Stack, _: &StackOp, output: &Answer, reply: &Reply) -> String {
        show_answer(output, reply.call.values)
    }
}
