//! Finds the accesses in a line of C or C++, and wraps them in the macros of a patch.
//!
//! It knows the usual spellings. Of any other it says so, and guesses nothing.

use crashbed_memory::Instruction::{self, Cas, Load, Store, Swap};
use crashbed_memory::plan::{Addition, When};
use std::ops::Range;

struct Access {
    span: Range<usize>,
    /// An expression for the address.
    cell: String,
    /// Whether its value says that it has won.
    is_test: bool,
}

fn is_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// Where the expression from `start` ends: at one of `stops` outside brackets, or at a closing bracket.
fn end_of(code: &[u8], start: usize, stops: &[u8]) -> Option<usize> {
    let mut depth = 0;
    (start..code.len()).find(|&at| {
        depth += i32::from(b"([{".contains(&code[at])) - i32::from(b")]}".contains(&code[at]));
        depth < 0 || depth == 0 && stops.contains(&code[at])
    })
}

/// The end of each name, member or index in a chain such as `a->b[i].c`.
fn chain(code: &[u8], start: usize) -> Vec<usize> {
    let name = |from: usize| from + code[from..].iter().take_while(|&&it| is_name(it)).count();
    let next = |&end: &usize| match code[end..] {
        [b'-', b'>', ..] => Some(name(end + 2)),
        [b'.', ..] => Some(name(end + 1)),
        [b'[', ..] => Some(end_of(code, end + 1, b"")? + 1),
        _ => None,
    };
    std::iter::successors(Some(name(start)), next).collect()
}

/// Whether a function with this name makes such an access.
fn makes(name: &str, wanted: Instruction) -> bool {
    let name = name.to_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    let is_cas =
        has(&["compare_exchange", "compare_and_swap"]) || name.split('_').any(|it| it == "cas");
    match wanted {
        // A compiler makes a loop of some updates.
        Cas => is_cas || has(&["fetch"]),
        _ if is_cas => false,
        Load => has(&["load"]),
        Store => has(&["store", "atomic_init"]),
        Swap => has(&["exchange", "test_and_set", "store"]),
        _ => has(&["fetch"]),
    }
}

/// `None` if the line has one that cannot be wrapped.
fn accesses(line: &str, wanted: Instruction) -> Option<Vec<Access>> {
    let line = line.split("//").next()?.split("/*").next()?;
    let (code, mut found) = (line.as_bytes(), Vec::new());
    let starts = |&at: &usize| {
        is_name(code[at])
            && !line[..at].ends_with(|it: char| is_name(it as u8) || it == '.')
            && !line[..at].ends_with("->")
    };
    for mut start in (0..code.len()).filter(starts) {
        let (links, before) = (chain(code, start), line[..start].trim_end());
        let (end, last) = (links[links.len() - 1], links.len().checked_sub(2).map(|it| links[it]));
        let (text, rest) = (&line[start..end], line[end..].trim_start());
        if line[end..].starts_with('(') {
            let name = &line[last.unwrap_or(start)..end];
            if makes(name.trim_start_matches(['.', '-', '>']), wanted) {
                let cell = match last {
                    Some(object) if name.starts_with('.') => format!("&{}", &line[start..object]),
                    Some(object) => line[start..object].to_owned(),
                    None => line[end + 1..end_of(code, end + 1, b",")?].to_owned(),
                };
                start -= if before.ends_with("std::") { "std::".len() } else { 0 };
                let is_test = name.contains("compare_exchange") || name.contains("bool_");
                found.push(Access { span: start..end_of(code, end + 1, b"")? + 1, cell, is_test });
            }
        } else if let pointers @ 1.. = text.matches("->").count() + text.matches('[').count().min(1)
        {
            let is_assigned = rest.starts_with('=') && !rest.starts_with("==");
            let is_address = before.ends_with('&') && !before.ends_with("&&");
            if wanted == Load && (text.matches("->").count() > 1 || pointers > 2) {
                return None;
            } else if is_assigned && matches!(wanted, Store | Swap) {
                found.push(Access {
                    span: start..end_of(code, end, b";,")?,
                    cell: format!("&{text}"),
                    is_test: false,
                });
            } else if wanted == Load && !is_assigned && !is_address {
                let updates = |it: &str| {
                    it.starts_with(['+', '-', '|', '&', '^'])
                        && it[1..].starts_with(['=', '+', '-'])
                };
                if updates(rest) || before.ends_with("++") || before.ends_with("--") {
                    return None;
                }
                found.push(Access { span: start..end, cell: format!("&{text}"), is_test: false });
            }
        }
    }
    // The address is computed twice.
    let has_effects = |it: &Access| {
        ["++", "--", "("].iter().any(|sign| it.cell.contains(sign) && !it.cell.starts_with("&("))
    };
    (!found.is_empty() && !found.iter().any(has_effects)).then_some(found)
}

/// The line with the additions, which come right after accesses on it. Flushes must come first.
pub(super) fn rewrite(line: &str, additions: &[&Addition]) -> Option<String> {
    // Each text goes in at a place. Of those at one place, the first listed ends up outermost.
    let (mut opens, mut closes) = (Vec::new(), Vec::new());
    let mut additions = additions.to_vec();
    additions.sort_by_key(|it| it.flushes.is_some());
    for Addition { at, when, flushes } in additions {
        for Access { span, cell, is_test } in accesses(line, at.1)? {
            let form = if *when == When::Won && is_test { "IF" } else { "AFTER" };
            let open = if flushes.is_some() {
                format!("FLUSH_{form}({cell}, ")
            } else {
                format!("FENCE_{form}(")
            };
            closes.push((span.end, 0, ")".to_owned()));
            opens.push((span.start, usize::MAX - span.end, open));
        }
    }
    closes.extend(opens);
    closes.sort_by_key(|it| (it.0, it.1));
    let mut line = line.to_owned();
    closes.iter().rev().for_each(|(place, _, text)| line.insert_str(*place, text));
    Some(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(line: &str, access: Instruction, when: When, fences: bool) -> Option<String> {
        let at = (String::new(), access);
        let flush = Addition { flushes: Some(at.clone()), at, when };
        let fence = Addition { flushes: None, ..flush.clone() };
        rewrite(line, &[&flush, &fence][..1 + usize::from(fences)])
    }

    #[test]
    fn the_usual_spellings_are_wrapped() {
        for (line, access, when, fences, expected) in [
            (
                "if (x) n->v[i] = f(a, b); // n->w = 1",
                Store,
                When::After,
                false,
                "if (x) FLUSH_AFTER(&n->v[i], n->v[i] = f(a, b)); // n->w = 1",
            ),
            (
                "n->next = s->top;",
                Load,
                When::After,
                true,
                "n->next = FENCE_AFTER(FLUSH_AFTER(&s->top, s->top));",
            ),
            (
                "t = q->head.load();",
                Load,
                When::After,
                false,
                "t = FLUSH_AFTER(&q->head, q->head.load());",
            ),
            (
                "while (!atomic_compare_exchange_weak(&s->t, &o, n))",
                Cas,
                When::Won,
                true,
                "while (!FENCE_IF(FLUSH_IF(&s->t, atomic_compare_exchange_weak(&s->t, &o, n))))",
            ),
            ("return CAS(p, 0, 1);", Cas, When::Won, false, "return FLUSH_AFTER(p, CAS(p, 0, 1));"),
        ] {
            assert_eq!(with(line, access, when, fences).as_deref(), Some(expected));
        }
    }

    #[test]
    fn other_lines_are_left_alone() {
        for (line, access) in [
            ("x = a->b->c;", Load),
            ("a->b[i++] = 1;", Store),
            ("a->b++;", Load),
            ("link(a, b);", Store),
            ("CAS(&a->b,", Cas),
        ] {
            assert_eq!(with(line, access, When::After, false), None, "{line}");
        }
    }
}
