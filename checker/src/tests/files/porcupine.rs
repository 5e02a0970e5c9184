//! Porcupine's records.

use super::assert_said;
use crate::history::{ModelName, Rules};

/// Records like `Call Return Input Output`, with ` | ` between them. Times are in Unix nanoseconds,
/// where neighbours differ by less than a floating-point number can tell.
fn operations(records: &str) -> String {
    let time =
        |time: &str| time.parse().map_or(time.into(), |it: u8| format!("170000000000000{it:04}"));
    let spell = |record: &str| {
        let [call, end, input, output] = record.split(' ').collect::<Vec<_>>()[..] else {
            panic!("a bad record: {record}")
        };
        let (call, end): (String, String) = (time(call), time(end));
        format!(
            r#"{{"ClientId":0,"Input":{input},"Call":{call},"Output":{output},"Return":{end}}}"#
        )
    };
    let records = records.replace("PUT", r#"{"Op":1,"Key":"x","Value":"a"} {"Value":""}"#);
    let records = records.replace("GET", r#"{"Op":"Get","Key":"x","Value":""}"#);
    format!("[{}]", records.split(" | ").map(spell).collect::<Vec<_>>().join(",\n"))
}

/// Records like `Kind Id Value`.
fn events(records: &str) -> String {
    let spell = |record: &str| {
        let [kind, id, value] = record.split(' ').collect::<Vec<_>>()[..] else {
            panic!("a bad record: {record}")
        };
        format!("{{\"Kind\":{kind},\"Value\":{value},\"Id\":{id},\"Metadata\":null}}\n")
    };
    records.split(" | ").map(spell).collect()
}

pub fn samples() -> impl Iterator<Item = (ModelName, String)> {
    let read = events(r#"false 0 {"Op":0,"Arg1":0} | true 0 {"Exists":false,"Value":0}"#);
    let put = operations(r#"1 3 PUT | 2 4 GET {"Value":"a"}"#);
    [(ModelName::Kv, put), (ModelName::CasRegister, read)].into_iter()
}

#[test]
fn operations_are_ordered_by_their_times_and_ties_overlap() {
    assert_said(
        &Rules::new(ModelName::Kv),
        operations,
        r#"
        3 4 GET {"Value":"a"} | 1 2 PUT => pass
        3 4 GET {"Value":""} | 1 2 PUT => line 1: get() on key "x" by process 0 returned ""
        2 4 GET {} | 1 2 PUT => pass
        1 2 GET "a" | 2 3 PUT => pass
        1 2 GET "a" | 3 4 PUT => returned "a"
        1 -1 PUT | 2 3 GET {"Value":""} | 4 5 GET {"Value":"a"} => pass
        1 2 PUT | 3 9223372036854775807 GET {"Value":""} => pass
        1 2 PUT | 3 4 GET {"Value":"","Err":"timeout"} => pass
        1 2 PUT | 3 4 GET {"Value":"","Err":"ErrNoKey"} => returned ""
        "2024-01-01T01:00:00+01:00" "2024-01-01T00:00:01Z" GET "a" => returned "a"
        3 2 PUT => refused: `Return` is before `Call`
        1 2 {} {} => refused: Go writes only exported fields
        1 2 {"Op":3,"Key":"x"} {} => refused: `Op` is 3
        1 2 {"Op":0,"Key":"x","Value":"a"} {} => refused: the field `Value` is "a"
        1 2 {"Op":1,"Key":"x","Value":"a","Version":2} {} => refused: the field `Version` is 2
        1 2 GET {"Value":"","Stale":false} => refused: the field `Stale` is false
        1 2 GET {"Value":"","Err":"ErrWrongLeader"} => refused: the field `Err`
        "#,
    );
}

#[test]
fn events_are_paired_by_their_ids() {
    let etcd = |records: &str| {
        let records = records.replace("READ", r#"{"Op":0,"Arg1":0,"Arg2":0}"#);
        let records = records.replace("WRITE", r#"{"Op":1,"Arg1":0,"Arg2":0}"#);
        let records = records.replace("CAS", r#"{"Op":2,"Arg1":0,"Arg2":5}"#);
        events(
            &records.replace("UNSET", r#"{"Ok":false,"Exists":false,"Value":0,"Unknown":false}"#),
        )
    };
    assert_said(
        &Rules::new(ModelName::CasRegister),
        etcd,
        r#"
        false 7 WRITE | false 8 READ | true 8 UNSET | true 7 UNSET => pass
        false 7 WRITE | true 7 UNSET | false 8 READ | true 8 UNSET => line 4: read() by process 0 returned null
        false 7 WRITE | true 7 UNSET | false 8 CAS | true 8 UNSET => could only have returned true
        false 7 WRITE | false 8 CAS | true 8 {"Unknown":true} | false 9 READ | true 9 {"Exists":true,"Value":5} => pass
        "call" 1 {"Op":"put","Value":3} | "return" 1 null | "call" 1 {"Op":"get"} | "return" 1 4 => only have returned 3
        false 1 {"Op":"cas","Old":null,"New":1} | true 1 false => could only have returned true
        false 7 READ | true 8 UNSET => refused: no call with the `Id` 8
        false 7 READ | false 7 READ => refused: a call with the `Id` 7 is running
        "#,
    );
    assert_said(
        &Rules::new(ModelName::Queue),
        events,
        r#"false 0 {"Op":"Dequeue","Value":0} | true 0 {"Value":0,"Ok":false} => pass
           false 0 {"Op":"Dequeue","Value":0} | true 0 {"Value":0,"Ok":true} => returned 0"#,
    );
}
