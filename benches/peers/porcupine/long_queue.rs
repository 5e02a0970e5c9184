//! Long queue histories by 4 overlapping processes, with crashes, read from files.

use super::{fastest, judge, read};
use crashbed_checker::history::{ModelName, Outcome};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

const PROCESSES: usize = 4;

/// What each process is doing. `None` is a dequeue, or its finding the queue empty.
#[derive(Clone, Copy)]
enum Client {
    Idle,
    Called(Option<u64>),
    Done(&'static str, Option<u64>),
}

fn event(
    file: &mut impl Write,
    process: usize,
    kind: &str,
    f: &str,
    value: Option<u64>,
) -> io::Result<()> {
    let value = serde_json::Value::from(value);
    writeln!(file, r#"{{"process":{process},"type":"{kind}","f":"{f}","value":{value}}}"#)
}

/// Records a run of a real queue. With `swap`, two values that are enqueued one after the other in
/// its middle change places; they are returned.
fn record(path: &Path, operations: u64, swap: bool) -> io::Result<Option<[u64; 2]>> {
    let (mut file, mut rng) = (BufWriter::new(File::create(path)?), ChaCha8Rng::seed_from_u64(1));
    let (mut queue, mut clients) = (VecDeque::new(), [Client::Idle; PROCESSES]);
    let (mut invoked, mut swapped) = (0, None);
    while invoked < operations {
        let process = rng.random_range(0..PROCESSES);
        if swap && swapped.is_none() && invoked >= operations / 2 {
            // A fifth process adds the pair, so that the two enqueues do not overlap.
            let pair = [2 * operations, 2 * operations + 1];
            for (kind, value) in pair.into_iter().flat_map(|it| [("invoke", it), ("ok", it)]) {
                event(&mut file, PROCESSES, kind, "enqueue", Some(value))?;
            }
            queue.extend([pair[1], pair[0]]);
            swapped = Some(pair);
        }
        // It also takes the pair, since a crash or an overlap there could excuse the swap.
        if swapped.is_some_and(|pair| queue.front() == Some(&pair[1])) {
            for value in queue.drain(..2) {
                event(&mut file, PROCESSES, "invoke", "dequeue", None)?;
                event(&mut file, PROCESSES, "ok", "dequeue", Some(value))?;
            }
        }
        clients[process] = match clients[process] {
            _ if rng.random_ratio(1, 3000) => {
                writeln!(file, r#"{{"type":"crash"}}"#)?;
                clients.fill(Client::Idle);
                Client::Idle
            }
            _ if rng.random_ratio(1, 3000) => {
                writeln!(file, r#"{{"process":{process},"type":"crash"}}"#)?;
                Client::Idle
            }
            Client::Idle => {
                invoked += 1;
                let value = rng.random::<bool>().then_some(invoked);
                let f = if value.is_some() { "enqueue" } else { "dequeue" };
                event(&mut file, process, "invoke", f, value)?;
                Client::Called(value)
            }
            Client::Called(Some(value)) => {
                queue.push_back(value);
                Client::Done("enqueue", Some(value))
            }
            Client::Called(None) => Client::Done("dequeue", queue.pop_front()),
            Client::Done(f, value) => {
                event(&mut file, process, "ok", f, value)?;
                Client::Idle
            }
        };
    }
    file.flush().map(|()| swapped)
}

/// The most memory that this process has held since the last call, where Linux tells.
fn peak_megabytes() -> Option<u64> {
    let peak = crate::measure::peak_kib(std::process::id())?;
    fs::write("/proc/self/clear_refs", "5").ok()?;
    Some(peak * 1024 / 1_000_000)
}

pub fn run() {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let path = folder.path().join("queue.jsonl");
    println!("| queue operations | time | against 100,000 | peak memory | verdict |");
    println!("|---|---|---|---|---|");
    let mut first_time = None;
    for (operations, swap) in [(100_000, false), (1_000_000, false), (1_000_000, true)] {
        let swapped = record(&path, operations, swap).expect("the history can be written");
        peak_megabytes();
        let (outcome, time) = fastest(|| judge(read(&path), ModelName::Queue));
        let peak = peak_megabytes().map_or("unknown".into(), |peak| format!("{peak} MB"));
        let verdict = match (outcome, swapped) {
            (Outcome::Pass, None) => "pass".to_owned(),
            (Outcome::Violation(Ok(fault)), Some(pair)) => {
                assert!(
                    pair.iter().all(|value| fault.sentence.contains(&value.to_string())),
                    "{fault:?}"
                );
                format!("{}: {}", fault.place, fault.sentence)
            }
            wrong => panic!("a wrong verdict: {wrong:?}"),
        };
        let ratio = time / *first_time.get_or_insert(time);
        println!("| {operations} | {:.0} ms | {ratio:.1} | {peak} | {verdict} |", time * 1e3);
    }
}
