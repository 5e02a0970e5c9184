//! A plan as a unified diff.

use super::line;
use crashbed_harness::mend::MendSite;
use std::collections::BTreeMap;
use std::path::Path;

/// What the changed lines use. It heads each file that has any.
const MACROS: &str = r#"#ifndef FLUSH_AFTER
/* Each gives the value of `access`, and then flushes the line of `cell`, or fences. */
static inline void flush_line(const volatile void *const *cell) { __asm__ volatile("clwb (%0)" : : "r"(*cell) : "memory"); }
static inline void store_fence(const char *unused) { (void)unused; __asm__ volatile("sfence" : : : "memory"); }
#define FLUSH_AFTER(cell, access) \
    __extension__({ const volatile void *const flushed_ __attribute__((cleanup(flush_line))) = (cell); access; })
#define FENCE_AFTER(access) __extension__({ const char fenced_ __attribute__((cleanup(store_fence))) = 0; access; })
#define FLUSH_IF(cell, cas) ((cas) && FLUSH_AFTER(cell, 1))
#define FENCE_IF(cas) ((cas) && FENCE_AFTER(1))
#endif
"#;

/// Lines of context round a change.
const CONTEXT: usize = 3;

/// The diff, and the advice of the sites whose lines allow none.
pub(super) fn of(sites: &[MendSite]) -> (String, Vec<String>) {
    let mut files = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
    for site in sites {
        let line = (site.source.line() as usize).wrapping_sub(1);
        files.entry(site.source.file()).or_default().entry(line).or_default().push(site);
    }
    let (mut diff, mut left) = (String::new(), Vec::new());
    for (file, lines) in files {
        let text = std::fs::read_to_string(file).unwrap_or_default();
        let (old, mut new): (Vec<_>, _) = (text.split_inclusive('\n').collect(), BTreeMap::new());
        for (number, sites) in lines {
            let additions: Vec<_> = sites.iter().map(|site| &site.addition).collect();
            match old.get(number).and_then(|old| line::rewrite(old, &additions)) {
                Some(line) => drop(new.insert(number, line)),
                None => left.extend(sites.iter().map(|site| site.advice())),
            }
        }
        if !new.is_empty() {
            let here = std::env::current_dir().unwrap_or_default();
            let path: std::path::PathBuf = Path::new(file).components().collect();
            let path = path.strip_prefix(here).unwrap_or(&path).display();
            let first = MACROS.to_owned() + new.get(&0).map_or(old[0], String::as_str);
            new.insert(0, first);
            diff += &format!("--- a/{path}\n+++ b/{path}\n{}", hunks(&old, &new));
        }
    }
    (diff, left)
}

/// `new` has the text, of one line or more, that takes the place of some of the `old` lines.
fn hunks(old: &[&str], new: &BTreeMap<usize, String>) -> String {
    let marked = |sign, text: &str| {
        let end = if text.ends_with('\n') { "" } else { "\n\\ No newline at end of file\n" };
        text.split_inclusive('\n').map(|line| format!("{sign}{line}")).collect::<String>() + end
    };
    let (changed, mut text, mut shift): (Vec<_>, _, _) =
        (new.keys().copied().collect(), String::new(), 0);
    for near in changed.chunk_by(|one, next| next - one <= 2 * CONTEXT + 1) {
        let lines =
            near[0].saturating_sub(CONTEXT)..old.len().min(near[near.len() - 1] + CONTEXT + 1);
        let more: usize = near.iter().map(|it| new[it].lines().count() - 1).sum();
        let (start, count) = (lines.start + 1, lines.len());
        text += &format!("@@ -{start},{count} +{},{} @@\n", start + shift, count + more);
        text.extend(lines.map(|it| match new.get(&it) {
            Some(new) => marked('-', old[it]) + &marked('+', new),
            None => marked(' ', old[it]),
        }));
        shift += more;
    }
    text
}
