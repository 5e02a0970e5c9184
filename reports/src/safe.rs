//! Putting users' text and numbers into words that are safe to show.

use std::borrow::Cow;

/// The text on one line, with each character that could steer a terminal spelled as an escape.
///
/// ```
/// assert_eq!(crashbed_reports::terminal_safe("a\u{1b}[2J\n"), r"a\u{1b}[2J\n");
/// ```
pub fn terminal_safe(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    Cow::Owned(safe)
}

/// Controls, line separators, changes of writing direction, and the two that XML forbids.
fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        || matches!(character, '\u{fffe}' | '\u{ffff}')
}

/// A number with commas between its thousands.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (position, digit) in digits.chars().enumerate() {
        if position > 0 && (digits.len() - position).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// A number with its noun, such as `1 crash` or `1,000 crashes`.
pub fn counted(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(number), if number == 1 { one } else { many })
}

/// The text made safe, and cut to about `characters_max` characters.
pub(crate) fn clipped(text: &str, characters_max: usize) -> String {
    match text.char_indices().nth(characters_max) {
        Some((end, _)) => format!("{}...", terminal_safe(&text[..end])),
        None => terminal_safe(text).into_owned(),
    }
}

/// The first `most` items, and how many more there are.
pub(crate) fn listed(items: &[impl AsRef<str>], most: usize, separator: &str) -> String {
    let shown: Vec<_> = items.iter().take(most).map(|item| clipped(item.as_ref(), 120)).collect();
    match items.len() - shown.len() {
        0 => shown.join(separator),
        more => format!("{} ({} more)", shown.join(separator), grouped(more as u64)),
    }
}
