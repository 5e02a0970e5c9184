//! Clojure's tokens. Each gets one spelling, so that equal values are the same value.

use crate::history::values::{EXACT_MAX, Id, Node, Values};

/// Longer numbers in another base than ten are compared as they are spelled.
const CONVERTED_DIGITS_MAX: usize = 256;

/// A number, keyword or symbol.
pub(super) fn atom(token: &str, values: &mut Values) -> Id {
    let is_number = matches!(token.as_bytes(), [b'0'..=b'9', ..] | [b'+' | b'-', b'0'..=b'9', ..]);
    match token {
        _ if is_number => number(token, values).unwrap_or_else(|| values.add(Node::Atom(token))),
        "nil" => Id::NULL,
        // A symbol like any other, whereas `null` is how messages spell nil.
        "null" => values.add(Node::Atom("'null")),
        _ => values.add(Node::Atom(token)),
    }
}

fn number(token: &str, values: &mut Values) -> Option<Id> {
    if let Some(natural) = token.parse::<u64>().ok().filter(|_| !token.starts_with(['0', '+'])) {
        return Some(values.add_integer(natural.into()));
    }
    let sign = if token.starts_with('-') { "-" } else { "" };
    let unsigned = token.strip_prefix(['+', '-']).unwrap_or(token);
    if let Some(digits) = integer_digits(unsigned) {
        return Some(decimal(sign, &digits, 0, values));
    } else if let Some((above, below)) = token.split_once('/') {
        return ratio(above.parse().ok()?, below.parse().ok()?, values);
    }
    let Some(exact) = unsigned.strip_suffix('M') else {
        let float: f64 = token.parse().ok()?;
        return Some(match float.abs() {
            ..EXACT_MAX => values.add_float(float),
            f64::INFINITY => values.add(Node::Atom(&format!("##{sign}Inf"))),
            _ => values.add(Node::Atom(&format!("{float:?}"))),
        });
    };
    let (digits, exponent) = scientific(exact)?;
    // It is the same number as a floating-point one that is printed with the same digits.
    let float: f64 = token[..token.len() - 1].parse().ok()?;
    let printed = scientific(&format!("{:e}", float.abs()));
    if exponent < 0 && printed.is_some_and(|it| it == (digits.clone(), exponent)) {
        return Some(values.add_float(float));
    }
    Some(decimal(sign, &digits, exponent, values))
}

/// The decimal digits of `17`, `17N`, `0x11`, `021` or `2r10001`.
fn integer_digits(unsigned: &str) -> Option<String> {
    let bare = unsigned.strip_suffix('N').unwrap_or(unsigned);
    let (radix, digits) = match (unsigned.split_once(['r', 'R']), bare.as_bytes()) {
        (Some((radix, digits)), _) => {
            (radix.parse().ok().filter(|it| (2..=36).contains(it))?, digits)
        }
        (_, [b'0', b'x' | b'X', ..]) => (16, &bare[2..]),
        (_, [b'0', rest @ ..]) if rest.iter().all(|it| matches!(it, b'0'..=b'7')) => (8, bare),
        _ => return bare.bytes().all(|it| it.is_ascii_digit()).then(|| bare.to_owned()),
    };
    if digits.is_empty() || digits.len() > CONVERTED_DIGITS_MAX {
        return None;
    }
    let mut lowest_first = vec![0];
    for digit in digits.chars() {
        let mut carry = digit.to_digit(radix)?;
        for place in &mut lowest_first {
            carry += *place * radix;
            (*place, carry) = (carry % 10, carry / 10);
        }
        while carry > 0 {
            lowest_first.push(carry % 10);
            carry /= 10;
        }
    }
    lowest_first.iter().rev().map(|&digit| char::from_digit(digit, 10)).collect()
}

/// The digits of `1.50e3` without zeros at either end, and the power of ten of the last.
fn scientific(unsigned: &str) -> Option<(String, i64)> {
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let kept = digits.trim_end_matches('0');
    let shift = (digits.len() - kept.len()) as i64 - fraction.len() as i64;
    let exponent = i64::from(exponent.parse::<i32>().ok()?) + shift;
    let is_number = digits.bytes().all(|it| it.is_ascii_digit());
    is_number.then(|| (kept.trim_start_matches('0').to_owned(), exponent))
}

/// `digits` times ten to the power of `exponent`.
fn decimal(sign: &str, digits: &str, exponent: i64, values: &mut Values) -> Id {
    let digits = digits.trim_start_matches('0');
    if digits.is_empty() {
        return values.add_integer(0);
    } else if !(0..=CONVERTED_DIGITS_MAX as i64).contains(&exponent) {
        return values.add(Node::Atom(&format!("{sign}{digits}e{exponent}M")));
    }
    let whole = format!("{sign}{digits}{}", "0".repeat(exponent as usize));
    match whole.parse() {
        Ok(integer) => values.add_integer(integer),
        Err(_) => values.add(Node::Atom(&whole)),
    }
}

fn ratio(above: i128, below: i128, values: &mut Values) -> Option<Id> {
    let (mut divisor, mut rest) = (Some(below).filter(|&it| it > 0)?, above.checked_abs()?);
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    Some(match (above / divisor, below / divisor) {
        (whole, 1) => values.add_integer(whole),
        (above, below) => values.add(Node::Atom(&format!("{above}/{below}"))),
    })
}

/// The character whose `name` follows a backslash.
pub(super) fn character(name: &str) -> String {
    let coded = |digits, radix| char::from_u32(u32::from_str_radix(digits, radix).ok()?);
    let character = match name.split_at_checked(1) {
        Some(("u", digits)) if digits.len() == 4 => coded(digits, 16),
        Some(("o", digits)) if !digits.is_empty() => coded(digits, 8),
        _ => name.parse().ok(),
    };
    let name = match character {
        Some('\n') => "newline",
        Some(' ') => "space",
        Some('\t') => "tab",
        Some('\r') => "return",
        Some('\u{8}') => "backspace",
        Some('\u{C}') => "formfeed",
        Some(character) => return format!("\\{character}"),
        None => name,
    };
    format!("\\{name}")
}

/// The character of the escape that begins `text`, after its backslash, and the text after it.
pub(super) fn escape(text: &str) -> Option<(char, &str)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 4).filter(|it| !it.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let (character, length) = match *text.as_bytes().first()? {
        b'n' => ('\n', 1),
        b't' => ('\t', 1),
        b'r' => ('\r', 1),
        b'b' => ('\u{8}', 1),
        b'f' => ('\u{C}', 1),
        itself @ (b'"' | b'\\' | b'/') => (itself.into(), 1),
        b'u' => match char::from_u32(unit(1)?.into()) {
            Some(character) => (character, 5),
            None if text[5..].starts_with("\\u") => {
                (char::decode_utf16([unit(1)?, unit(7)?]).next()?.ok()?, 11)
            }
            None => return None,
        },
        _ => {
            let length = text.bytes().take(3).take_while(|it| matches!(it, b'0'..=b'7')).count();
            (u8::from_str_radix(&text[..length], 8).ok()?.into(), length)
        }
    };
    Some((character, &text[length..]))
}

/// A key of the map `#:space{...}`, as it would be written outside.
pub(super) fn qualify(key: Id, space: &str, values: &mut Values) -> Id {
    let Node::Atom(token) = values.node(key) else { return key };
    let (colon, name) = token.split_at(usize::from(token.starts_with(':')));
    let name = if token == "'null" { "null" } else { name };
    let is_symbol = !matches!(key, Id::NULL | Id::TRUE | Id::FALSE)
        && !matches!(name.as_bytes(), [b'0'..=b'9' | b'\\' | b'#', ..] | [b'-', b'0'..=b'9', ..]);
    let qualified = match name.split_once('/') {
        _ if colon.is_empty() && !is_symbol => return key,
        Some(("_", name)) => format!("{colon}{name}"),
        Some(_) => return key,
        None => format!("{colon}{space}/{name}"),
    };
    atom(&qualified, values)
}

/// The nanoseconds from a fixed day to a time such as `2024-03-01T09:00:00.5+01:00`, of which
/// trailing parts may be left out.
pub(super) fn instant(text: &str) -> Option<i128> {
    let (date, time) = text.split_once('T').unwrap_or((text, "0"));
    let (time, zone) = time.split_at(time.find(['Z', '+', '-']).unwrap_or(time.len()));
    let (time, fraction) = time.split_once('.').unwrap_or((time, "0"));
    let parts = |text: &str, separator: char, mut parts: [i128; 3]| {
        for (index, part) in text.split(separator).enumerate() {
            *parts.get_mut(index)? = part.parse::<u16>().ok()?.into();
        }
        Some(parts)
    };
    let seconds = |text| parts(text, ':', [0; 3]).map(|[h, m, s]| (h * 60 + m) * 60 + s);
    let ahead = match zone.split_at(zone.len().min(1)) {
        ("" | "Z", "") => 0,
        ("+", offset) => seconds(offset)?,
        (_, offset) => -seconds(offset)?,
    };
    // Years are counted from March, which puts a leap day last.
    let [year, month, day] = parts(date, '-', [1; 3])?;
    let (year, month) = if month < 3 { (year + 399, month + 9) } else { (year + 400, month - 3) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    let nanoseconds: u32 = format!("{fraction:0<9.9}").parse().ok()?;
    Some((days * 86_400 + seconds(time)? - ahead) * 1_000_000_000 + i128::from(nanoseconds))
}
