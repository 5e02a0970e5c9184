//! The checker beside porcupine-rs, both on one thread, and on a million queue operations.
//!
//! crashbed is timed from the text of a file to the verdict and its reason. porcupine-rs is timed
//! from operations that are parsed and split by key already.

mod long_queue;
mod models;

use crashbed_checker::Limits;
use crashbed_checker::history::{History, ModelName, Outcome, Rules};
use models::{Kv, Peer, Register};
use std::path::{Path, PathBuf};
use std::time::Instant;

pub fn run() {
    match std::env::var_os("CRASHBED_CORPUS").map(PathBuf::from) {
        Some(corpus) => {
            let etcd =
                std::fs::read_dir(corpus.join("porcupine/etcd")).expect("the corpus has etcd");
            let mut etcd: Vec<PathBuf> = etcd.map(|entry| entry.unwrap().path()).collect();
            etcd.retain(|path| path.extension().is_some_and(|it| it == "jsonl"));
            println!("| histories | crashbed | porcupine-rs | ratio |\n|---|---|---|---|");
            compare::<Register>(&format!("etcd, {} files", etcd.len()), &etcd);
            compare::<Kv>("kv/c50-ok", &[corpus.join("porcupine/kv/c50-ok.edn")]);
        }
        None => println!("CRASHBED_CORPUS is not set, so the public histories are left out."),
    }
    println!();
    long_queue::run();
}

fn judge(mut history: History, model: ModelName) -> Outcome {
    history.check(&Rules::new(model), Limits::default()).expect("the history is valid").outcome
}

fn read(path: &Path) -> History {
    History::read_file(path, Limits::default()).expect("the history is valid")
}

/// The result of `work`, and its least time in seconds over three runs.
fn fastest<T>(work: impl Fn() -> T) -> (T, f64) {
    let runs = (0..3).map(|_| {
        let start = Instant::now();
        (work(), start.elapsed().as_secs_f64())
    });
    runs.min_by(|first, second| first.1.total_cmp(&second.1)).expect("there were runs")
}

fn compare<P: Peer>(name: &str, files: &[PathBuf]) {
    let (ours, our_time) = fastest(|| {
        files.iter().map(|file| judge(read(file), P::MODEL) == Outcome::Pass).collect::<Vec<_>>()
    });
    let texts = files.iter().map(|file| std::fs::read_to_string(file).expect("it was read before"));
    let histories: Vec<_> = texts.map(|text| models::operations_by_key::<P>(&text)).collect();
    // Given all keys at once, porcupine-rs would start a thread for each.
    let (theirs, their_time) = fastest(|| {
        let passes =
            |keys: &Vec<Vec<_>>| keys.iter().all(|key| porcupine_rs::check_operations(key));
        histories.iter().map(passes).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs, "the verdicts differ");
    let (ours, theirs) = (our_time * 1e3, their_time * 1e3);
    println!("| {name} | {ours:.1} ms | {theirs:.1} ms | {:.1} |", theirs / ours);
}
