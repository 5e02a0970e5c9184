//! Nodes are reused, and writes cost what the paper says.

use super::plain::Plain;
use crashbed_algorithms::general::{Msq, MsqGeneral, MsqGeneralOpt, MsqSingle};
use crashbed_algorithms::normalized::{NormalizedOptQueue, NormalizedQueue};
use crashbed_algorithms::program::{Runner, Untransformed};
use crashbed_algorithms::writable::{Access, Amortized, Deamortized, Recycling, WritableArray};
use crashbed_algorithms::{Last, Outcome, Queue};
use crashbed_memory::{Fate, Layout, ProcessId, Sequence};

fn new_queue<Q: Queue>() -> (Plain, Q) {
    let (memory, queue) = (Plain::default(), Q::layout(&mut Layout::new(2)));
    memory.run(queue.initialize(&memory));
    (memory, queue)
}

/// The nodes that one process allocates, to feed another three values at a time.
fn nodes_of_a_producer<Q: Queue>(rounds: u64) -> u64 {
    let (memory, queue) = new_queue::<Q>();
    let (producer, consumer) = (&mut Q::Local::default(), &mut Q::Local::default());
    for round in 0..rounds {
        let values = (1..=3).map(|index| 3 * round + index);
        memory.process.set(ProcessId::new(0));
        for value in values.clone() {
            memory.run(queue.enqueue(&memory, producer, Sequence::new(value), value));
        }
        memory.process.set(ProcessId::new(1));
        for value in values {
            let taken = memory.run(queue.dequeue(&memory, consumer, Sequence::new(value)));
            assert_eq!(taken, Some(value));
        }
    }
    memory.allocations.get()
}

#[test]
fn a_consumers_nodes_go_back_to_the_producer() {
    // Three in the queue, and the consumer's spare.
    assert_eq!(nodes_of_a_producer::<Msq>(100), 4);
    assert_eq!(nodes_of_a_producer::<MsqSingle>(100), 4);
    assert_eq!(nodes_of_a_producer::<MsqGeneral>(100), 4);
    assert_eq!(nodes_of_a_producer::<MsqGeneralOpt>(100), 4);
    assert_eq!(nodes_of_a_producer::<NormalizedQueue>(100), 4);
    assert_eq!(nodes_of_a_producer::<NormalizedOptQueue>(100), 4);
}

/// The nodes that enqueue-dequeue pairs allocate, with a crash at each step in turn.
fn nodes_of_crashing_pairs<Q: Queue>() -> u64 {
    let (memory, queue) = new_queue::<Q>();
    let (mut sequence, mut local) = (Sequence::ZERO, Default::default());
    // The first pair runs to its end. A crash just after an allocation would leak that node.
    for steps in (0..100).rev() {
        for expected in [Outcome::Added, Outcome::Taken(Some(7))] {
            for steps in [steps, usize::MAX] {
                sequence = sequence.next();
                memory.run_for(steps, async {
                    match expected {
                        Outcome::Added => queue.enqueue(&memory, &mut local, sequence, 7).await,
                        _ => _ = queue.dequeue(&memory, &mut local, sequence).await,
                    }
                });
                local = Default::default();
                if let Fate::TookEffect(last) = memory.run(queue.recover(&memory, &mut local))
                    && last.sequence == sequence
                {
                    assert_eq!(last, Last { sequence, outcome: expected });
                    break;
                }
            }
        }
    }
    memory.allocations.get()
}

#[test]
fn pairs_need_no_new_node_wherever_they_crash() {
    assert_eq!(nodes_of_crashing_pairs::<MsqGeneral>(), 1);
    assert_eq!(nodes_of_crashing_pairs::<NormalizedQueue>(), 1);
    assert_eq!(nodes_of_crashing_pairs::<NormalizedOptQueue>(), 1);
}

/// The mean and the most steps of one process's writes.
fn write_steps<R: Recycling>(processes: usize) -> (usize, usize) {
    let memory = Plain::default();
    let array = WritableArray::<R>::layout(&mut Layout::new(processes), 1);
    memory.run(array.initialize(&memory));
    let steps = Vec::from_iter((1..=512).map(|value| {
        let write = Access::Write { index: 0, value };
        memory
            .run(Untransformed.run(&memory, &mut (), &array, Sequence::new(value), write))
            .unwrap();
        memory.steps().len()
    }));
    (steps.iter().sum::<usize>() / steps.len(), steps.into_iter().max().unwrap())
}

#[test]
fn only_the_amortized_writes_worst_case_grows_with_the_processes() {
    let (few, many) = (write_steps::<Amortized>(4), write_steps::<Amortized>(64));
    assert!(many.0 <= few.0 + 1 && many.1 > 10 * few.1, "{few:?} {many:?}");
    let (few, many) = (write_steps::<Deamortized>(4), write_steps::<Deamortized>(64));
    assert!(many.1 <= few.1 + 1, "{few:?} {many:?}");
}
