//! Pools that release 0.1.0 wrote, one for each structure that it shipped.
//!
//! In each, process 1 added 10, 20, 30 and 40, and process 0 removed one of them. Process 1 then
//! began to add 50, and was cut off after three quarters of its steps.

use crashbed_algorithms::baselines::{DurableQueue, LogQueue, PbQueue, RomulusQueue};
use crashbed_algorithms::general::{
    Msq, MsqGeneral, MsqGeneralOpt, MsqIzraelevitz, MsqSingle, StackGeneral,
};
use crashbed_algorithms::normalized::{
    NormalizedList, NormalizedOptQueue, NormalizedQueue, NormalizedStack,
};
use crashbed_algorithms::pmem::{Fate, FlushPolicy, Handle, Operation, Options, Outcome};
use crashbed_algorithms::{Queue, Stack, Structure};
use std::{fs, iter};

const BYTES: usize = 512 << 10;

/// The file that a sample lists: a byte offset and the word there on each line, and zeros elsewhere.
pub fn unpack(sample: &str) -> Vec<u8> {
    let mut bytes = vec![0; BYTES];
    for line in sample.lines().filter(|line| !line.starts_with('#')) {
        let (offset, word) = line.split_once(' ').unwrap();
        let word = u64::from_str_radix(word, 16).unwrap();
        bytes[offset.parse().unwrap()..][..8].copy_from_slice(&word.to_le_bytes());
    }
    bytes
}

fn open<S: Structure>(name: &str) -> [Handle<S>; 2] {
    let sample = format!("{}/tests/pools/released/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, unpack(&fs::read_to_string(sample).unwrap())).unwrap();
    let policy =
        if name.ends_with("+izraelevitz") { FlushPolicy::Izraelevitz } else { FlushPolicy::Hand };
    let pool = Options::new(name, 2).flush(policy).open::<S>(&file).unwrap();
    [0, 1].map(|process| pool.join(process).unwrap())
}

/// The fate of the last call, which must be `operation`.
fn fate<S: Structure>(handle: &Handle<S>, operation: Operation) -> Fate<Outcome> {
    let call = handle.last_call().unwrap();
    assert_eq!(call.operation, operation);
    call.fate
}

/// The fate that a detectable structure must give the addition of 50.
fn fate_of_50(present: bool, outcome: Outcome) -> Fate<Outcome> {
    if present { Fate::TookEffect(outcome) } else { Fate::NoEffect }
}

fn check_queue<Q: Queue>(name: &str, detectable: bool) {
    let [mut consumer, mut producer] = open::<Q>(name);
    let fates = [fate(&consumer, Operation::Dequeue), fate(&producer, Operation::Enqueue(50))];
    let held: Vec<_> = iter::from_fn(|| consumer.dequeue().unwrap()).take(9).collect();
    assert!(held == [20, 30, 40] || held == [20, 30, 40, 50], "{name} holds {held:?}");
    let known =
        [Fate::TookEffect(Outcome::Taken(Some(10))), fate_of_50(held.len() == 4, Outcome::Added)];
    assert_eq!(fates, if detectable { known } else { [Fate::Unknown; 2] }, "{name}");
    for _ in 0..3 {
        (1..100).for_each(|value| producer.enqueue(value).unwrap());
        assert!(iter::from_fn(|| consumer.dequeue().unwrap()).eq(1..100), "{name}");
        (producer, consumer) = (consumer, producer);
    }
}

fn check_stack<S: Stack>(name: &str) {
    let [mut consumer, mut producer] = open::<S>(name);
    let fates = [fate(&consumer, Operation::Pop), fate(&producer, Operation::Push(50))];
    let held: Vec<_> = iter::from_fn(|| consumer.pop().unwrap()).take(9).collect();
    assert!(held == [30, 20, 10] || held == [50, 30, 20, 10], "{name} holds {held:?}");
    let popped = Fate::TookEffect(Outcome::Taken(Some(40)));
    assert_eq!(fates, [popped, fate_of_50(held.len() == 4, Outcome::Added)], "{name}");
    (1..100).for_each(|value| producer.push(value).unwrap());
    assert!(iter::from_fn(|| consumer.pop().unwrap()).eq((1..100).rev()), "{name}");
}

#[test]
fn each_released_queue_drains_and_goes_on() {
    check_queue::<Msq>("msq", false);
    check_queue::<MsqIzraelevitz>("msq-izraelevitz", false);
    check_queue::<MsqGeneral>("msq-general+izraelevitz", true);
    check_queue::<NormalizedQueue>("msq-normalized+izraelevitz", true);
    check_queue::<MsqSingle>("msq-single", true);
    check_queue::<MsqGeneral>("msq-general", true);
    check_queue::<MsqGeneralOpt>("msq-general-opt", true);
    check_queue::<NormalizedQueue>("msq-normalized", true);
    check_queue::<NormalizedOptQueue>("msq-normalized-opt", true);
    check_queue::<DurableQueue>("durable-queue", false);
    check_queue::<LogQueue>("log-queue", true);
    check_queue::<RomulusQueue>("romulus-queue", true);
    check_queue::<PbQueue>("pb-queue", true);
}

#[test]
fn each_released_stack_drains_and_goes_on() {
    check_stack::<StackGeneral>("stack-general");
    check_stack::<NormalizedStack>("stack-normalized");
}

#[test]
fn the_released_list_holds_its_keys_and_goes_on() {
    let [mut remover, mut adder] = open::<NormalizedList>("list-normalized");
    let fates = [fate(&remover, Operation::Remove(20)), fate(&adder, Operation::Insert(50))];
    let held: Vec<_> = (0..100).filter(|&key| remover.remove(key).unwrap()).collect();
    assert!(held == [10, 30, 40] || held == [10, 30, 40, 50], "{held:?}");
    let yes = Outcome::Answered(true);
    assert_eq!(fates, [Fate::TookEffect(yes), fate_of_50(held.len() == 4, yes)]);
    assert!((1..100).all(|key| adder.insert(key).unwrap() && remover.contains(key).unwrap()));
}
