//! The entries of a scenario's `schedule`, each a short phrase.

use crate::{Error, nearest_hint};
use crashbed_engine::execution::{SPURIOUS, TIMEOUT};
use crashbed_memory::{Instruction, ProcessId};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Directive {
    /// `p0`, or `p0 cas x`: one step, and what it is expected to be.
    Step { process: ProcessId, label: Option<String> },
    /// `p0 late`: a return, or the end of recovery, that leaves the store buffer as it is.
    Late(ProcessId),
    /// An access that can be made in several ways, with one of them.
    Pick(ProcessId, Way),
    /// `p0 until cas x`: steps up to and including such a one. `p0 until done`: all its steps.
    Until { process: ProcessId, label: String },
    /// `p0 drain`, or `p0 drain 2` for an entry that overtakes two older entries.
    Drain { process: ProcessId, position: u32 },
    /// `p0 crash`.
    Crash(ProcessId),
    /// `p0 kill`.
    Kill(ProcessId),
    /// `p0 suspend`.
    Suspend(ProcessId),
    /// `repeat 6`: so many entries before this one again, for as long as they fit.
    Repeat(usize),
    /// `crash`.
    CrashAll,
    /// `keep 2 of head`, after a crash that loses a cache: so many of a line's pending writes survive it.
    Keep { unit: String, writes: u32 },
    /// `reuse`: allocations are steps from here on.
    Reuse,
    /// `observe`.
    Observe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// `p0 random 3`.
    Random(u64),
    /// `p0 wakes 1`: which set of sleepers, counting from that with the lowest numbers.
    Wakes(u64),
    /// `p0 reuses 1`: which freed block of the right size, by address and from 1.
    Reuses(u64),
    /// `p0 spurious`.
    Spurious,
    /// `p0 timeout`.
    Timeout,
}

impl Way {
    /// The variation with this number. It is `None` if a plain step does the same, and so the
    /// schedule need not name it.
    pub fn of(instruction: Instruction, number: u64) -> Option<Self> {
        match (instruction, number) {
            (Instruction::Random, _) => Some(Self::Random(number)),
            (_, 0) => None,
            (Instruction::Wake, _) => Some(Self::Wakes(number)),
            (Instruction::Allocate, _) => Some(Self::Reuses(number)),
            (_, SPURIOUS) => Some(Self::Spurious),
            _ => Some(Self::Timeout),
        }
    }

    pub fn number(self) -> u64 {
        match self {
            Self::Random(number) | Self::Wakes(number) | Self::Reuses(number) => number,
            Self::Spurious => SPURIOUS,
            Self::Timeout => TIMEOUT,
        }
    }

    pub fn instruction(self) -> Instruction {
        match self {
            Self::Random(_) => Instruction::Random,
            Self::Wakes(_) => Instruction::Wake,
            Self::Reuses(_) => Instruction::Allocate,
            Self::Spurious | Self::Timeout => Instruction::Sleep,
        }
    }
}

impl Directive {
    pub fn is_crash(&self) -> bool {
        matches!(self, Self::Crash(_) | Self::Kill(_) | Self::Suspend(_) | Self::CrashAll)
    }

    pub fn process(&self) -> Option<ProcessId> {
        match *self {
            Self::Step { process, .. }
            | Self::Until { process, .. }
            | Self::Drain { process, .. }
            | Self::Pick(process, _)
            | Self::Kill(process)
            | Self::Suspend(process)
            | Self::Late(process)
            | Self::Crash(process) => Some(process),
            Self::CrashAll | Self::Keep { .. } | Self::Repeat(_) | Self::Reuse | Self::Observe => {
                None
            }
        }
    }
}

/// Whether a step's label is the one `wanted`. A bare `cas` stands for a CAS on any cell.
pub(crate) fn label_matches(wanted: &str, label: &str) -> bool {
    label
        .strip_prefix(wanted)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(' ') && !wanted.contains(' '))
}

/// Checks that a label starts with a kind of step, or with one of `others`.
pub(crate) fn check_label(label: &str, others: &[&'static str]) -> Result<String, Error> {
    let mut known = vec!["invoke", "return", "restart", "recovered"];
    known.extend(
        Instruction::ALL.iter().map(|instruction| instruction.name()).chain(others.iter().copied()),
    );
    let verb = label.split(' ').next().unwrap_or_default();
    match known.contains(&verb) {
        true => Ok(label.to_owned()),
        false => {
            Err(Error::new(format!("unknown kind of step `{verb}`{}", nearest_hint(verb, known))))
        }
    }
}

impl FromStr for Directive {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (first, rest) = text.trim().split_once(' ').unwrap_or((text.trim(), ""));
        let malformed = |form: &str| Error::new(format!("`{text}` should read like `{form}`"));
        match (first, rest) {
            ("crash", "") => return Ok(Self::CrashAll),
            ("crash", _) => return Err(malformed("crash` or `p1 crash")),
            ("reuse", "") => return Ok(Self::Reuse),
            ("observe", "") => return Ok(Self::Observe),
            ("repeat", _) => {
                return rest.parse().map(Self::Repeat).map_err(|_| malformed("repeat 6"));
            }
            ("keep", _) => {
                let parts = rest
                    .split_once(" of ")
                    .and_then(|(writes, unit)| Some((writes.parse().ok()?, unit.into())));
                return parts
                    .map(|(writes, unit)| Self::Keep { unit, writes })
                    .ok_or_else(|| malformed("keep 1 of head"));
            }
            _ => {}
        }
        let index = first.strip_prefix('p').and_then(|digits| digits.parse().ok());
        let process = index.map(ProcessId::thread).ok_or_else(|| {
            let hint = nearest_hint(first, ["p0", "crash", "keep", "observe", "repeat", "reuse"]);
            Error::new(format!(
                "`{first}` is not a process from p0 to p255, `crash`, `keep` or `observe`{hint}"
            ))
        })?;
        Ok(match rest.split_once(' ').unwrap_or((rest, "")) {
            ("", _) => Self::Step { process, label: None },
            ("crash", "") => Self::Crash(process),
            ("kill", "") => Self::Kill(process),
            ("suspend", "") => Self::Suspend(process),
            ("late", "") => Self::Late(process),
            ("spurious", "") => Self::Pick(process, Way::Spurious),
            ("timeout", "") => Self::Pick(process, Way::Timeout),
            (verb @ ("crash" | "kill" | "suspend" | "late" | "spurious" | "timeout"), _) => {
                return Err(malformed(&format!("p1 {verb}")));
            }
            (verb @ ("random" | "wakes" | "reuses"), number) if !number.is_empty() => {
                let number = number.parse().map_err(|_| malformed(&format!("p0 {verb} 1")))?;
                Self::Pick(
                    process,
                    match verb {
                        "random" => Way::Random(number),
                        "wakes" => Way::Wakes(number),
                        _ => Way::Reuses(number),
                    },
                )
            }
            ("drain", "") => Self::Drain { process, position: 0 },
            ("drain", position) => Self::Drain {
                process,
                position: position.parse().map_err(|_| malformed("p0 drain 1"))?,
            },
            ("until", label) => Self::Until { process, label: check_label(label, &["done"])? },
            _ => Self::Step {
                process,
                label: Some(check_label(
                    rest,
                    &["until", "drain", "crash", "late", "kill", "suspend", "timeout", "spurious"],
                )?),
            },
        })
    }
}

impl fmt::Display for Directive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Step { process, label: None } => write!(f, "{process}"),
            Self::Step { process, label: Some(label) } => write!(f, "{process} {label}"),
            Self::Late(process) => write!(f, "{process} late"),
            Self::Pick(process, Way::Random(number)) => write!(f, "{process} random {number}"),
            Self::Pick(process, Way::Wakes(number)) => write!(f, "{process} wakes {number}"),
            Self::Pick(process, Way::Reuses(number)) => write!(f, "{process} reuses {number}"),
            Self::Reuse => f.write_str("reuse"),
            Self::Pick(process, Way::Spurious) => write!(f, "{process} spurious"),
            Self::Pick(process, Way::Timeout) => write!(f, "{process} timeout"),
            Self::Kill(process) => write!(f, "{process} kill"),
            Self::Suspend(process) => write!(f, "{process} suspend"),
            Self::Repeat(entries) => write!(f, "repeat {entries}"),
            Self::Until { process, label } => write!(f, "{process} until {label}"),
            Self::Drain { process, position: 0 } => write!(f, "{process} drain"),
            Self::Drain { process, position } => write!(f, "{process} drain {position}"),
            Self::Crash(process) => write!(f, "{process} crash"),
            Self::CrashAll => f.write_str("crash"),
            Self::Keep { unit, writes } => write!(f, "keep {writes} of {unit}"),
            Self::Observe => f.write_str("observe"),
        }
    }
}

impl TryFrom<String> for Directive {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Directive> for String {
    fn from(directive: Directive) -> String {
        directive.to_string()
    }
}
