//! Makes a [`Subject`] of any queue, stack or set of the algorithms crate.

use crashbed_algorithms::{Last, Outcome, Queue, Set, Stack};
use crashbed_checker::models::{self, Answer, QueueOp, SetOp, StackOp};
use crashbed_harness::Subject;
use crashbed_memory::{Fate, Layout, Memory, Sequence};

/// The fate of operation `asked`, given what recovery says of the latest that took effect.
fn fate_of(asked: Sequence, latest: Fate<Last>) -> Fate<Answer> {
    if let Fate::TookEffect(Last { sequence, .. }) = latest {
        assert!(sequence <= asked, "recovery names operation {sequence}, but {asked} was the last");
        if sequence < asked {
            return Fate::NoEffect;
        }
    }
    latest.map(|last| match last.outcome {
        Outcome::Added => Answer::Done,
        Outcome::Taken(value) => value.into(),
        Outcome::Answered(flag) => Answer::Flag(flag),
    })
}

macro_rules! adapter {
    ($(#[$meta:meta])* $name:ident, $trait:ident, $op:ident,
     |$this:ident, $memory:ident, $local:ident, $sequence:ident| { $($pattern:pat => $answer:expr,)+ }) => {
        $(#[$meta])*
        #[derive(Debug)]
        pub struct $name<T>(pub(crate) T);

        impl<T: $trait> Subject for $name<T> {
            type Model = models::$trait;
            /// The structure's own state, and what its recovery said until that is asked for.
            type Local = (T::Local, Option<Fate<Last>>);
            const SYSTEM_CRASHES_ONLY: bool = T::SYSTEM_CRASHES_ONLY;

            fn layout(layout: &mut Layout) -> Self {
                Self(T::layout(layout))
            }

            fn initialize(&self, memory: &impl Memory) -> impl Future<Output = ()> {
                self.0.initialize(memory)
            }

            fn repair(&self, memory: &impl Memory) -> impl Future<Output = ()> {
                self.0.repair(memory)
            }

            async fn apply(&self, $memory: &impl Memory, local: &mut Self::Local, $sequence: Sequence, op: $op) -> Answer {
                local.1 = None;
                let ($this, $local) = (&self.0, &mut local.0);
                match op {
                    $($pattern => $answer,)+
                }
            }

            async fn restart(&self, memory: &impl Memory, local: &mut Self::Local) {
                local.1 = Some(self.0.recover(memory, &mut local.0).await);
            }

            async fn recover(&self, _: &impl Memory, local: &mut Self::Local, sequence: Sequence, _: $op) -> Fate<Answer> {
                fate_of(sequence, local.1.take().expect("a restart comes before each recovery"))
            }
        }
    };
}

adapter! {
    /// Tests a [`Queue`] against the queue model.
    QueueSubject, Queue, QueueOp, |queue, memory, local, sequence| {
        QueueOp::Enqueue(value) => {
            queue.enqueue(memory, local, sequence, value).await;
            Answer::Done
        },
        QueueOp::Dequeue => queue.dequeue(memory, local, sequence).await.into(),
    }
}

adapter! {
    /// Tests a [`Stack`] against the stack model.
    StackSubject, Stack, StackOp, |stack, memory, local, sequence| {
        StackOp::Push(value) => {
            stack.push(memory, local, sequence, value).await;
            Answer::Done
        },
        StackOp::Pop => stack.pop(memory, local, sequence).await.into(),
    }
}

adapter! {
    /// Tests a [`Set`] against the set model.
    SetSubject, Set, SetOp, |set, memory, local, sequence| {
        SetOp::Insert(key) => Answer::Flag(set.insert(memory, local, sequence, key).await),
        SetOp::Remove(key) => Answer::Flag(set.remove(memory, local, sequence, key).await),
        SetOp::Contains(key) => Answer::Flag(set.contains(memory, local, sequence, key).await),
    }
}
