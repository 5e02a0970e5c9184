//! Files and workloads as Jepsen's users have them.

use std::io::Write;
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{assert_said, check, edn, said};
use crate::history::{History, HistoryError, ModelName, Rules};
use crate::{Limits, Spent};

const COLUMNS: &str = "0\t:invoke\t:write\t{:a \"x y\"}
:nemesis\t:info\t:start\tCut off (n1
1   :invoke  :cas  [1 2]
1\t:fail\t:cas\t[1 2]\tjava.io.IOException: reset [
\tat Client.invoke(Client.java:7)
0\t:ok\t:write\t{:a \"x y\"}
\"client a\"\t:invoke\t:read\tnil
\"client a\"\t:ok\t:read\t3
";

const FAULT: &str =
    "read() by process client a returned 3, but could only have returned {:a: \"x y\"}";

fn log(prefix: &str) -> String {
    let lines = COLUMNS.lines().map(|line| match line.starts_with('\t') {
        true => format!("{line}\n"),
        false => format!("{prefix}{line}\n"),
    });
    format!(
        "[main] jepsen.core: Running test:\n{{:name 1}}\n{}0 :ok :read 9\n",
        lines.collect::<String>()
    )
}

pub fn samples() -> impl Iterator<Item = (ModelName, String)> {
    let drain = edn("enqueue 1 -> 1 | 1 invoke drain nil | drain nil -> [] | 1 ok drain [1]");
    [
        (ModelName::CasRegister, COLUMNS.to_owned()),
        (ModelName::CasRegister, log("INFO  jepsen.util - ")),
        (ModelName::Queue, drain.clone()),
        (ModelName::UnorderedQueue, drain),
    ]
    .into_iter()
}

fn register() -> Rules {
    Rules::new(ModelName::CasRegister)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn history_txt_and_the_logs_of_each_version_are_read() {
    assert_eq!(said(COLUMNS, &register()), format!("line 8: {FAULT}"));
    for prefix in [
        "INFO  jepsen.util - ",
        "2024-03-01 09:00:00,001{GMT}\tINFO\t[jepsen worker 0] jepsen.util: ",
        "INFO [2024-03-01 09:00:00,001] jepsen worker 0 - jepsen.print ",
    ] {
        assert_eq!(said(log(prefix), &register()), format!("line 10: {FAULT}"));
        assert!(said(log(prefix).repeat(2), &register()).contains("a second run begins here"));
    }
}

#[test]
fn gzip_is_inflated_whole_or_refused() {
    let (start, end) = COLUMNS.split_at(40);
    let members = [gzip(start), gzip(end)].concat();
    assert_eq!(said(&members, &register()), format!("line 8: {FAULT}"));
    let whole = gzip(COLUMNS);
    for end in 2..whole.len() {
        assert!(said(&whole[..end], &register()).contains("damaged or cut short"), "{end}");
    }
    let late = History::from_bytes(whole, Limits::default().until(Instant::now()));
    assert!(matches!(late, Err(HistoryError::Spent(Spent::Time))));
    assert!(said(b"JEPSEN\0\0\0\x01", &register()).contains("use the history.edn"));
}

#[test]
fn any_nemesis_is_skipped_and_no_client_is() {
    assert_said(
        &register(),
        edn,
        r#"
        :clock info bump {:a 1 :a 2} | -1 info recover nil | read nil -> nil => pass
        :disk-nemesis invoke fill nil | :disk-nemesis ok fill 1 | read nil -> nil => pass
        :a invoke write 1 | :a info write nil | "b" invoke read nil | "b" ok read 1 => pass
        :nemesis-reader invoke read nil | :nemesis-reader ok read 1 => returned 1
        :a info write 1 | read nil -> 1 => refused: process a answers, but has no running
        "#,
    );
}

#[test]
fn keys_in_values_are_found_and_pairs_in_a_register_are_left_alone() {
    assert_said(
        &register(),
        edn,
        "
        write [1 5] -> [1 5] | write [2 6] -> [2 6] | read [1 nil] -> [1 5] => pass
        write [1 5] -> [1 5] | cas [1 5 6] -> [1 5 6] | read [1 nil] -> [1 5] => only have returned 6
        write [1 5] -> [1 5] | write [2 6] -> [2 6] | read nil -> [1 5] => only have returned [2, 6]
        write [1 5] -> [1 5] | write [2 6] -> [2 6] | read [nil nil] -> [1 5] => returned [2, 6]
        write [1 5] -> [1 5] | write [2 6] -> [2 6] | read [1 5] -> [1 5] => refused: --independent
        write [1 5] -> [1 5] | read [2 nil] -> [2 nil] => refused: --independent
        write [1 5] -> [1 5] | read [1 nil] -> [1 5] | read nil -> 5 => refused: --independent
        cas [nil 1] -> [nil 1] | cas [nil 2] -> [nil 2] => could only have returned false
        ",
    );
    let transactions = edn("txn [1 [[:w 0 1]]] -> nil | txn [2 [[:r 0 nil]]] -> [2 [[:r 0 nil]]]");
    assert!(check(transactions, &Rules::new(ModelName::MultiRegister)).unwrap().found_keys);
}

#[test]
fn a_drain_is_dequeues_until_the_queue_is_empty() {
    let filled =
        |events: &str| edn(&format!("enqueue 1 -> 1 | enqueue 2 -> 2 | enqueue 3 -> 3 | {events}"));
    let either = "
        drain nil -> [1 2 3] | drain nil -> [] => pass
        drain nil -> [1 2] => drain() by process 0 returned empty
        drain nil -> [1 2 3 3] => returned 3
        1 invoke drain nil | drain nil -> [2] | 1 ok drain [1 3] => pass
        1 invoke drain nil | drain nil -> [3] | 1 ok drain [1 3] => returned
        1 invoke drain nil | 1 info drain nil | drain nil -> [3] => pass
        1 invoke drain nil | 1 fail drain nil | drain nil -> [3] => returned
    ";
    let (queue, unordered) = (Rules::new(ModelName::Queue), Rules::new(ModelName::UnorderedQueue));
    assert_said(&queue, filled, either);
    assert_said(&unordered, filled, either);
    for swapped in
        ["drain nil -> [2 1 3]", "1 invoke drain nil | drain nil -> [2] | 1 ok drain [3 1]"]
    {
        assert!(said(filled(swapped), &queue).contains("drain() by process"));
        assert_eq!(said(filled(swapped), &unordered), "pass");
    }
}
