//! Litmus files: tiny programs, with the durable memories that a crash may leave of them.

mod format;
mod statement;

use crate::input::json::read_text;
use crate::{Error, MachineOption};
use crashbed_engine::litmus::{Statement, TooLarge, VALUES_MAX, WORK_MAX, durable_states};
use crashbed_engine::machine::MachineKind;
use crashbed_reports::{Verdict, grouped};
use format::Fields;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A value for each location.
type State = BTreeMap<String, i64>;

/// One test of a litmus file.
#[derive(Clone, Debug)]
pub struct LitmusTest {
    fields: Fields,
    threads: Vec<Vec<Statement>>,
}

/// What a test can leave, and how that differs from what its file allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LitmusOutcome {
    /// The test's name.
    pub name: String,
    /// Every durable memory that some schedule and crash give.
    pub states: BTreeSet<State>,
    /// Whether the file says what this machine allows.
    pub compared: bool,
    /// The states that were found and are not allowed.
    pub unexpected: BTreeSet<State>,
    /// The states that are allowed and were not found.
    pub missing: BTreeSet<State>,
}

impl LitmusOutcome {
    /// `violation` if the file says what is allowed and the states are others, and else `pass`.
    pub fn verdict(&self) -> Verdict {
        match self.unexpected.is_empty() && self.missing.is_empty() {
            true => Verdict::Pass,
            false => Verdict::Violation,
        }
    }
}

impl LitmusTest {
    /// Reads a file that holds a list of tests, or one test.
    pub fn read(path: &Path) -> Result<Vec<Self>, Error> {
        Self::from_json(&read_text(path)?).map_err(|error| error.at(path.display()))
    }

    /// Reads the text of such a file.
    pub fn from_json(text: &str) -> Result<Vec<Self>, Error> {
        let compile = |(index, fields): (usize, Fields)| {
            let place = |error: Error| error.at(format!("test {} (`{}`)", index + 1, fields.name));
            Ok(Self { threads: fields.compile().map_err(place)?, fields })
        };
        format::parse_tests(text)?.into_iter().enumerate().map(compile).collect()
    }

    /// The name that its file gives it.
    pub fn name(&self) -> &str {
        &self.fields.name
    }

    /// Finds every state that a crash can leave on a machine. A test that is too large for that is
    /// an error.
    pub fn run(
        &self,
        machine: MachineKind,
        options: &[MachineOption],
    ) -> Result<LitmusOutcome, Error> {
        if machine == MachineKind::Disk {
            return Err(Error::new("the machine `disk` is for programs"));
        }
        let Fields { name, lines, allowed_sc, allowed_tso, allowed_cxl, .. } = &self.fields;
        let line_words: Vec<usize> = lines.iter().map(Vec::len).collect();
        let config = MachineOption::configure(machine, options);
        let found = durable_states(config, &line_words, &self.threads).map_err(|TooLarge| {
            Error::new(format!(
                "test `{name}` is too large for {machine}: the limits are {} words of machine \
                 state and {} values in the result; use fewer instructions",
                grouped(WORK_MAX as u64),
                grouped(VALUES_MAX as u64),
            ))
        })?;
        let named = |values: Vec<u64>| {
            lines.iter().flatten().cloned().zip(values.into_iter().map(u64::cast_signed)).collect()
        };
        let states: BTreeSet<State> = found.into_iter().map(named).collect();
        let allowed = match machine {
            MachineKind::SharedCache => allowed_sc.as_ref(),
            MachineKind::X86 => allowed_tso.as_ref(),
            MachineKind::Cxl => allowed_cxl.as_ref(),
            _ => None,
        };
        let (unexpected, missing) = allowed.map_or_else(Default::default, |allowed| {
            let allowed: BTreeSet<State> = allowed.iter().map(|state| state.0.clone()).collect();
            (&states - &allowed, &allowed - &states)
        });
        let compared = allowed.is_some();
        Ok(LitmusOutcome { name: name.clone(), states, compared, unexpected, missing })
    }
}
