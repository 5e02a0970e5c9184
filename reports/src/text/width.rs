//! How wide text is on a terminal, and breaking it to fit.

use unicode_width::UnicodeWidthChar;

fn width(character: char) -> usize {
    character.width().unwrap_or(0)
}

/// The columns that the text takes.
pub(super) fn display_width(text: &str) -> usize {
    text.chars().map(width).sum()
}

/// Breaks text into lines at spaces, and inside a word only if it is wider than a line.
pub(super) fn wrap(text: &str, columns: usize) -> Vec<String> {
    let mut lines = Vec::new();
    let mut line = String::new();
    for word in text.split_inclusive(' ') {
        let letters = word.trim_end_matches(' ');
        let mut used = display_width(&line);
        let mut starts_line = !line.is_empty() && used + display_width(letters) > columns;
        for letter in letters.chars() {
            if std::mem::take(&mut starts_line) || used > 0 && used + width(letter) > columns {
                lines.push(line.trim_end_matches(' ').to_owned());
                (line, used) = (String::new(), 0);
            }
            line.push(letter);
            used += width(letter);
        }
        line += &word[letters.len()..];
    }
    lines.push(line.trim_end_matches(' ').to_owned());
    lines
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn lines_break_where_textwrap_breaks_them(text in "[a-dé ]{0,60}", columns in 1..20usize) {
            prop_assert_eq!(super::wrap(&text, columns), textwrap::wrap(&text, columns));
        }
    }
}
