//! Files that get a message with a place and a cause, and no verdict.

use std::io;

use super::check;
use crate::history::{History, ITEMS_MAX, ModelName, NESTING_MAX, PROCESSES_MAX, Rules};
use crate::{Property, text};

/// Each case is a file with ` | ` between its lines, then ` => ` and the start of the message.
/// `CALL` and `ANSWER` stand for those of a write.
#[track_caller]
fn assert_refused(model: ModelName, cases: &str) {
    let call = r#"{"process":0,"type":"invoke","f":"write","value":1}"#;
    for case in cases.trim().lines() {
        let (file, message) = case.trim().split_once("=> ").unwrap();
        let file = file.replace(" | ", "\n").replace("CALL", call);
        let file = file.replace("ANSWER", &call.replace("invoke", "ok"));
        let error =
            check(&file, &Rules::new(model).property(Property::Detectable)).expect_err(case);
        assert!(error.to_string().starts_with(message), "{case}\ngave: {error}");
    }
}

#[test]
fn bad_syntax_is_refused() {
    assert_refused(
        ModelName::CasRegister,
        r#"
        CALL | {"process":0,"ty => line 2, column 1: the event that begins here is cut short
        CALL | {"process":0,"ty | ANSWER => line 2, column 1: the event that begins here is cut
        CALL | {"process":0, | ANSWER => line 2, column 1: the event that begins here is cut
        CALL | {"process":0,"type":ok} => line 2, column 21: bad JSON: expected value
        CALL, | ANSWER => line 1, column 52: expected an event
        [CALL, | ANSWER => line 2, column 48: the file is cut short
        [CALL | ANSWER] => line 2, column 1: expected `,` or `]`
        [CALL] | ANSWER => line 2, column 1: more text follows
        [CALL, | ] => line 2, column 1: bad JSON: trailing comma
        process,type,f => line 1, column 1: expected an event
        {"type":"ok","type":"fail"} => line 1, column 19: the event has `type` twice
        {:process 0 :type | {:process 0} | {:process 1} => line 1, column 1: the event that begins
        {:value "abc} => line 1, column 1: the event that begins here is cut short
        {:value [1 2)} => line 1, column 13: bad EDN: unexpected `)`
        {:value {1}} => line 1, column 12: bad EDN: a map ends with a key
        {:value "\q"} => line 1, column 9: bad EDN: the string has a bad escape
        {:process 0 1} => line 1, column 14: bad EDN: unexpected `}`
        {:value #:a [1]} => line 1, column 16: bad EDN: a namespace needs a map
        {:type :crash :value {:a 1 :a 2}} => line 1, column 1: a map has the same key twice
        {"type":"crash","value":{"a":1,"a":2}} => line 1, column 1: a map has the same key twice
        0 :invoke :write => line 1, column 17: the event that begins here is cut short
        0 :invoke :write 1 2 => line 1, column 19: more text follows the value
        0 :invoke :write 1 | 0 ok write 1 => line 2, column 1: expected an event
        0 :invoke :write 1 | 0 :okay :write 1 => line 2, column 1: unknown type `okay`
        "#,
    );
}

#[test]
fn what_is_no_history_is_refused() {
    assert_refused(
        ModelName::CasRegister,
        r#"
        => the history has no operations
        [] => the history has no operations
        ; nothing => the history has no operations
        {:type :crash} => the history has no operations
        {"version":2} | CALL => line 1, column 1: format version 2, but this crashbed reads 1
        {} => line 1, column 1: the event has no `type`
        {:type :okay :process 0} => line 1, column 1: unknown type `okay`
        {:type :ok} => line 1, column 1: the event has no `process`
        {:type :ok :process [1]} => line 1, column 1: a process is an integer or a name
        {:type :crash :process :nemesis} => line 1, column 1: the nemesis cannot crash
        {:type :invoke :process 0} => line 1, column 1: the call has no `f`
        {:type :recover :process 0} => line 1, column 1: the recovery has no `took_effect`
        {:type :ok :process 0 :success 0} => line 1, column 1: `success` is true or false
        {"type":"crash","value":100000000000000000001} => line 1, column 1: a number is too large
        ANSWER => line 1: process 0 answers, but has no running operation
        CALL | ANSWER | ANSWER => line 3: process 0 answers, but has no running operation
        CALL | CALL => line 2: process 0 invokes an operation while its last one is still running (its last call is on line 1)
        CALL | {"type":"crash"} | ANSWER => line 3: process 0 answers an operation that a crash cut off
        CALL | {"type":"crash"} | CALL => line 3: process 0 invokes again without recovering
        CALL | {"process":0,"type":"recover","took_effect":true} => line 2: process 0 recovers while
        CALL | {"process":1,"type":"recover","took_effect":true} => line 2: process 1 recovers a result, but
        CALL | {"process":0,"type":"ok","f":"read"} => line 2: the answer has `f` "read", but its call on line 1 has "write"
        CALL | {"process":0,"type":"ok","key":1} => line 2: the answer has `key` 1, but its call on line 1 has none
        CALL | {"process":0,"type":"ok","value":2} => line 2: the answer has the value 2, but its call on line 1 has 1
        CALL | {"process":0,"type":"ok","success":false} => line 2: `write` cannot answer `success: false`
        "#,
    );
}

#[test]
fn what_the_model_lacks_is_refused() {
    for (model, call, answer, message) in [
        (ModelName::Queue, ":f :peek", "", "1: the model `queue` has no operation `peek`; it has"),
        (ModelName::Queue, ":f :enqueue", "", "1: `enqueue` has no `value`"),
        (ModelName::Stack, ":f :push :value nil", "", "1: `push` cannot add null"),
        (ModelName::Stack, ":f :pop", ":popped 1", "2: the answer to `pop` has no `value`"),
        (
            ModelName::CasRegister,
            ":f :cas :value 1",
            "",
            "1: `cas` needs the value [from, to], not 1",
        ),
        (
            ModelName::CasRegister,
            ":f :cas :value [1 2]",
            ":value true :success false",
            "2: `value` and",
        ),
        (ModelName::RecoverableCas, ":f :read :seq -1", "", "1: `seq` is -1"),
        (ModelName::RecoverableCas, ":f :recover", ":value 1", "2: `recover` needs the answer"),
        (ModelName::Set, ":f :contains :value 1", ":value 1", "2: the answer to `contains` needs"),
        (ModelName::Set, ":f :insert :value true", "", "1: `insert` needs a member other than"),
        (ModelName::Set, ":f :read", ":value [1 1]", "2: the result has 1 twice"),
        (ModelName::Counter, ":f :add :value 0.5", "", "1: `add` needs a signed 64-bit integer"),
        (ModelName::Queue, ":f :drain", ":value 1", "2: `drain` needs a list of values"),
        (ModelName::ListAppend, ":f :read", ":value 1", "2: `read` needs a list as the result"),
        (ModelName::ListAppend, ":f :txn :value [[:w 1 1]]", "", "1: `txn` needs steps like"),
        (ModelName::Kv, ":f :get", ":value 1", "2: `get` needs a string, not 1"),
        (ModelName::MultiRegister, ":f :txn :value [[:r 1]]", "", "1: `txn` needs steps like"),
        (
            ModelName::MultiRegister,
            ":f :txn :value [[:r 1 nil]]",
            ":value [[:r 2 0]]",
            "2: the answer",
        ),
    ] {
        let events =
            format!("{{:process 0 :type :invoke {call}}} | {{:process 0 :type :ok {answer}}}");
        assert_refused(model, &format!("{events} => line {message}"));
    }
}

#[test]
fn every_model_takes_just_the_operations_that_it_lists() {
    for &model in ModelName::ALL {
        for name in ModelName::ALL.iter().flat_map(|other| other.operations()) {
            let call = format!("{{:process 0 :type :invoke :f :{name} :value []}}");
            let error = check(call, &super::models::rules(model)).err();
            let unknown = error.is_some_and(|error| error.to_string().contains("has no operation"));
            assert_eq!(unknown, !model.operations().contains(name), "{name} of {model}");
        }
    }
}

#[test]
fn what_is_not_text_is_refused() {
    let message =
        |bytes: &[u8]| check(bytes, &Rules::new(ModelName::Queue)).unwrap_err().to_string();
    assert!(message(b"\n{\"caf\xe9").starts_with("line 2, column 6: the text is not valid UTF-8"));
    assert!(
        message("{:key\u{A0}1}".as_bytes()).starts_with("line 1, column 6: bad EDN: a no-break")
    );
    assert!(message(b"{}\n\0\0").starts_with("line 2, column 1: a zero byte"));
    assert!(message(b"\xff\xfe{\0}").ends_with("UTF-16 text is cut short"));
}

#[test]
fn input_past_a_limit_is_refused() {
    let message = |text: String| History::parse(&text).err().map(|error| error.to_string());
    for start in [
        r#"{"process":0,"type":"invoke","f":"x","value":"#,
        "{:process 0 :type :invoke :f :x :value ",
    ] {
        let nested =
            |depth| message(format!("{start}{}0{}}}", "[".repeat(depth), "]".repeat(depth)));
        assert_eq!(nested(NESTING_MAX), None);
        assert!(nested(NESTING_MAX + 1).unwrap().contains("nested deeper than the limit"));
        let long = message(format!("{start}[{}0]}}", "0,".repeat(ITEMS_MAX)));
        assert!(long.unwrap().contains("more items than the limit"));
    }
    for opening in ["#_", "#a ", "{", "#{"] {
        let skipped = message(format!("{{:ignored {}", opening.repeat(100_000)));
        assert!(skipped.unwrap().contains("nested deeper than the limit"));
    }
    let crashes = (0..=PROCESSES_MAX).map(|process| format!("{{:type :crash :process {process}}}"));
    assert!(message(crashes.collect()).unwrap().contains("more processes than the limit"));
    let endless = text::read(io::repeat(b' '), 1000).unwrap_err();
    assert_eq!(endless.to_string(), "it is larger than the limit of 1000 bytes");
}
