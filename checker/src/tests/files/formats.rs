//! One history in every format and encoding, and mutations of it.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::{EDN, JSON_LINES, check, fault, json_array};
use crate::history::{History, ModelName, Rules};
use crate::tests::{Tally, for_seeds};
use crate::{Limits, Property};

fn register(property: Property) -> Rules {
    Rules::new(ModelName::CasRegister).property(property)
}

#[test]
fn the_frozen_samples_mean_what_they_did() {
    for text in [JSON_LINES, EDN, &json_array()] {
        assert_eq!(History::parse(text).unwrap().operations(), 8);
        assert_eq!(fault(text, &register(Property::Strict)), None);
        let fault = fault(text, &register(Property::Detectable)).unwrap();
        assert_eq!((fault.place.line, fault.place.column), (20, None));
        assert_eq!(
            fault.sentence,
            "read() on key \"x\" by process 0 returned 4, but could only have returned \"é\", \
             as recovery says that write(4) on key \"x\" by process 0 had no effect"
        );
    }
}

#[test]
fn files_as_people_save_them_give_the_same_judgement() {
    let rules = register(Property::Detectable);
    let expected = check(JSON_LINES, &rules).unwrap();
    for text in [JSON_LINES, EDN, &json_array()] {
        let marked = format!("\u{FEFF}{text}");
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 8] = [
            marked.clone().into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', " \t\r").into(),
            text.trim_end().into(),
            format!("{text}\n\n").into(),
            utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(check(bytes, &rules).unwrap(), expected);
        }
        assert_eq!(fault(&text.replace('\n', "\n\n"), &rules).unwrap().place.line, 39);
    }
}

#[test]
fn events_that_share_a_line_are_placed_by_their_column() {
    let text = json_array().replace('\n', "");
    let place = fault(&text, &register(Property::Detectable)).unwrap().place;
    let column = text[..text.rfind('{').unwrap()].chars().count() + 1;
    assert_eq!(place.to_string(), format!("line 1, column {column}"));
}

#[test]
fn values_are_equal_just_when_they_mean_the_same() {
    let json = r#"{"process":0,"type":"KIND","f":"NAME","value":VALUE}"#;
    let edn = "{:process 0 :type :KIND :f :NAME :value VALUE}";
    for (event, written, read, equal) in [
        (json, "1", "1.0", true),
        (json, "1", "\"1\"", false),
        (json, "0", "null", false),
        (json, "0", "false", false),
        (json, "null", "\"null\"", false),
        (json, "9223372036854775808", "null", false),
        (json, "18446744073709551615", "-1", false),
        (json, "9007199254740993", "9007199254740992", false),
        (json, r#"{"a":1,"b":2}"#, r#"{"b":2,"a":1}"#, true),
        (json, "[1,2]", "[2,1]", false),
        (edn, "#{1 2}", "#{2 1}", true),
        (edn, "[1 2]", "(1 2)", true),
        (edn, ":a", "\"a\"", false),
        (edn, "#a 1", "#b 1", false),
        (edn, "100000000000000000001", "100000000000000000002", false),
        (edn, "null", "nil", false),
        (edn, "[16 -16 8 5 35 1]", "[0x10 -0X10N 010 2r101 36rZ +1N]", true),
        (edn, "10", "010", false),
        (
            edn,
            "0x100000000000000000000000000000000",
            "340282366920938463463374607431768211456N",
            true,
        ),
        (edn, "[1.5 100 0 1e20 ##-Inf]", "[1.50M 1e2M -0.0M 1.0E20 -1e999]", true),
        (edn, "0.1", "0.10000000000000000001M", false),
        (edn, "[1/2 2 -1/3]", "[2/4 4/2 -3/9]", true),
        (edn, r"[\A \newline \space \( \é\,]", r"[\u0041 \o12 \u0020 \( \u00e9 \,]", true),
        (edn, r"\a", "\"a\"", false),
        (edn, "\"\u{1}\t\0😀A\\n\"", r#""\u0001\t\0\ud83d\ude00\101\n""#, true),
        (edn, "#:a{:b 1 :_/c 2 :d/e 3 f 4 5 6}", "{:a/b 1 :c 2 :d/e 3 a/f 4 5 6}", true),
        (edn, "#:a {:b 1}", "{:b 1}", false),
        (edn, "^{:a 1} ^:b [1 #_ #_ 2 3 ^c d]", "[1 d]", true),
        (edn, "[#'a/b 'c]", "[#'a/b (quote c)]", true),
        (edn, "#'a/b", "#'a/c", false),
        (edn, "#my.Rec{:a 1 :b 2}", "#my.Rec {:b 2 :a 1}", true),
        (edn, "[#<Atom@1: #<A b -> c>> 1]", "[#<Atom@1: #<A b -> c>>, 1]", true),
        (edn, r#"#uuid "AB-01""#, r#"#uuid "ab-01""#, true),
        (edn, r#"#inst "2024-03""#, r#"#inst "2024-02-29T23:00:00.000-01:00""#, true),
        (edn, r#"#inst "2024-03""#, r#"#inst "2024-03-01T00:00:00.001Z""#, false),
    ] {
        let operation = |name, value| {
            let event = event.replace("NAME", name).replace("VALUE", value);
            event.replace("KIND", "invoke") + &event.replace("KIND", "ok")
        };
        let text = operation("write", written) + &operation("read", read);
        assert_eq!(fault(&text, &register(Property::Durable)).is_none(), equal, "{text}");
    }
}

#[test]
fn no_cut_inside_an_event_gets_a_verdict() {
    for (text, framed) in [(JSON_LINES, false), (EDN, true), (&json_array(), true)] {
        for end in 0..text.trim_end().len() {
            let between_events = !framed && text.as_bytes()[end.max(1) - 1..=end].contains(&b'\n');
            let judged = check(&text.as_bytes()[..end], &register(Property::Durable)).is_ok();
            assert!(between_events || !judged, "cut at {end} of {text}");
        }
    }
}

fn mutate(text: &str, rng: &mut impl Rng) -> Vec<u8> {
    const SPLINTERS: &str = "{ } [ ] ( ) \" \\ # #_ #{ : , ; \n é null nil true 1e999 -0 \\u \\ud800 \
                             99999999999999999999999999999999999999999 [[1,2,3]] \"\" crash recover ^ #: #< 0x 2r / M \\o \t :drain";
    let mut lines: Vec<&str> = text.split_inclusive('\n').collect();
    let (first, second) = (rng.random_range(0..lines.len()), rng.random_range(0..lines.len()));
    match rng.random_range(0..4) {
        0 => lines.swap(first, second),
        1 => lines[first] = lines[second],
        2 => lines[first] = "",
        _ => {}
    }
    let mut bytes = lines.concat().into_bytes();
    for _ in 0..rng.random_range(0..3) {
        let start = rng.random_range(0..bytes.len());
        let end = bytes.len().min(start + rng.random_range(0..4));
        let splinter = match rng.random_range(0..4) {
            0 => vec![rng.random()],
            1 => vec![rng.random_range(b'0'..=b'9')],
            _ => SPLINTERS.split(' ').collect::<Vec<_>>().choose(rng).unwrap().as_bytes().to_vec(),
        };
        bytes.splice(start..end, splinter);
    }
    bytes
}

#[test]
fn mutated_files_get_a_verdict_or_an_error() {
    let registers =
        [JSON_LINES, EDN, &json_array()].map(|it| (ModelName::CasRegister, it.to_owned()));
    let samples: Vec<_> = registers
        .into_iter()
        .chain(super::models::samples())
        .chain(super::jepsen::samples())
        .chain(super::porcupine::samples())
        .collect();
    let tally = Tally::default();
    for_seeds(20_000, |rng| {
        let (model, text) =
            &samples[..[3, samples.len()][rng.random_range(0..2)]].choose(rng).unwrap();
        let model =
            if rng.random_ratio(1, 10) { ModelName::ALL.choose(rng).unwrap() } else { model };
        let rules = super::models::rules(*model).property(*Property::ALL.choose(rng).unwrap());
        let mut history = History::read(&mutate(text, rng)[..], Limits::default());
        if rng.random_ratio(1, 20) {
            history = history.and_then(History::independent);
        }
        tally.count(history.and_then(|mut it| it.check(&rules, Limits::default())).is_ok());
    });
    tally.assert_mixed();
}
