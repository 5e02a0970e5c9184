//! A field that may change a verdict is used, or the file is refused.

use super::{assert_said, edn};
use crate::history::{ModelName, Rules};

#[test]
fn other_names_for_success_and_results_are_used() {
    assert_said(
        &Rules::new(ModelName::CasRegister),
        edn,
        r#"
        cas [0 1] -> [0 1] :result false | read nil -> nil => pass
        cas [nil 1] -> [nil 1] :result false => returned false, but could only have returned true
        cas [nil 1] -> [nil 1] :swapped? false => returned false
        cas [nil 1] -> [nil 1] :my/ok false => returned false
        cas [nil 1] -> [nil 1] :casSucceeded false => returned false
        cas [nil true] -> [nil true] :ret false => returned false
        write 1 -> 1 :status "OK" | read nil -> nil :output 1 => pass
        write 1 -> 1 :result :ok | read nil -> nil :output 2 => returned 2
        write [7 1] -> [7 1] | read [7 nil] -> [7 1] | read [7 nil] -> [7 nil] :ret [7 1] => pass
        read nil -> nil :result true :error :not-found => pass
        read nil -> 0 :found false => pass
        write 1 -> 1 :node "n1" :final? false :timeout 5000 :error nil :latency 3 => pass
        "#,
    );
    assert_said(
        &Rules::new(ModelName::Set),
        edn,
        "insert 1 -> 1 | contains 1 -> 1 :found false => could only have returned true
         insert 1 -> 1 :exists true => refused: the field `exists` is true",
    );
}

#[test]
fn what_cannot_be_used_is_named() {
    assert_said(
        &Rules::new(ModelName::CasRegister),
        edn,
        r#"
        write 1 -> 1 :ok false => refused: `write` cannot answer `ok: false`
        write 1 -> 1 :result "denied" => refused: has `result` "denied"
        write 1 -> 1 :status 500 => refused: the field `status` is 500
        write 1 -> 1 :error :timeout => refused: the field `error` is :timeout
        write 1 -> 1 :timed-out? true => refused: the field `timed-out?` is true
        write 1 -> 1 :failed true => refused: the field `failed` is true
        write 1 -> 1 :took_effect false => refused: the field `took_effect` is false
        0 invoke write 1 | 0 fail write 1 :success true => refused: the field `success` is true
        cas [0 1] -> [0 1] :result 0 => refused: has `result` 0
        cas [0 1] -> [0 1] :success true :result false => refused: the field `result` is false
        cas [0 1] -> true :result false => refused: `value` and `result` contradict
        cas [0 1] -> [0 1] :result true :result false => refused: has `result` twice
        read nil -> 1 :ret 2 => refused: has `ret` 2
        read nil -> nil :ret 2 :out 3 => refused: the field `out` is 3
        write true -> true | read nil -> nil :result true => refused: has `result` true
        write 1 :register :a -> 1 | read nil :register :b -> nil => refused: differ in `register`
        "#,
    );
}
