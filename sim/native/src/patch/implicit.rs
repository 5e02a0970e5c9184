//! Finds the calls that C++ makes where the source shows none, such as those of overloaded operators
//! and of the destructors of temporaries. They are read from the target's machine code.

use crate::source::{Elf, Frame, Source, is_standard};
use iced_x86::{Decoder, DecoderOptions};
use object::{Object, ObjectSection};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

/// The lines of each source file, by its canonical path, with the functions that they call.
#[derive(Default)]
pub(super) struct ImplicitCalls(BTreeMap<PathBuf, BTreeSet<(u32, String)>>);

impl ImplicitCalls {
    pub fn read(file: &Elf) -> Result<Self, String> {
        let (source, mut calls) = (Source::new(file)?, Self::default());
        for section in file.sections().filter(|it| it.kind() == object::SectionKind::Text) {
            for span in source.line_spans(section.address()..section.address() + section.size()) {
                let frames = source.frames(span.start);
                // A frame is inlined into the next.
                frames.windows(2).for_each(|pair| calls.add(&pair[1], &pair[0]));
                let code = section.data_range(span.start, span.end - span.start).ok().flatten();
                let code = code.unwrap_or_default();
                for instruction in Decoder::with_ip(64, code, span.start, DecoderOptions::NONE) {
                    if (instruction.is_call_near() || instruction.is_jmp_short_or_near())
                        && let Some(callee) = source.frames(instruction.near_branch_target()).last()
                        && let [caller, ..] = &frames[..]
                        && (instruction.is_call_near()
                            || frames.last().is_some_and(|it| it.function != callee.function))
                    {
                        calls.add(caller, callee);
                    }
                }
            }
        }
        Ok(calls)
    }

    fn add(&mut self, caller: &Frame, callee: &Frame) {
        // The parser knows the operators of `std::atomic` as accesses.
        let is_atomic = is_standard(&callee.file) && callee.file.contains("atomic");
        if is_implicit(&callee.function)
            && !is_atomic
            && !is_standard(&caller.file)
            && let Ok(path) = Path::new(&caller.file).canonicalize()
        {
            let name = without_template_arguments(&callee.function);
            self.0.entry(path).or_default().insert((caller.line, name.into()));
        }
    }

    /// The functions that some lines call implicitly, such as `operator[]` or `~Guard`.
    pub fn on(&self, path: &Path, lines: RangeInclusive<u32>) -> Vec<&str> {
        let calls = self.0.get(path).into_iter().flatten();
        calls.filter(|it| lines.contains(&it.0)).map(|it| &*it.1).collect()
    }
}

fn without_template_arguments(function: &str) -> &str {
    let mut names = function.match_indices('<').map(|(end, _)| &function[..end]);
    names.find(|it| !it.ends_with("operator")).unwrap_or(function)
}

/// Whether a function is a destructor, a conversion, or an operator other than `new`.
fn is_implicit(function: &str) -> bool {
    let is_operator = function.strip_prefix("operator").is_some_and(|rest| {
        rest.starts_with(|it: char| !it.is_alphanumeric() && it != '_')
            && !matches!(
                rest,
                " new" | " new []" | " new[]" | " delete" | " delete []" | " delete[]"
            )
    });
    is_operator || function.starts_with('~')
}
