//! What a scenario file says of a program.

use crate::Error;
use crate::run::Instance;
use crashbed_engine::execution::{Conflicts, Launch, Spot};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;

/// How a program is run, and what the run of a program or a driver rests on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Program {
    /// Its name and its arguments.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
    /// The folder that it starts in, from this file. By default that is this file's.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub folder: String,
    /// The words of the command that runs first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub setup: Option<Vec<String>>,
    /// The words of the command that runs after a crash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recover: Option<Vec<String>>,
    /// Further variables, as NAME=VALUE.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub env: Vec<String>,
    /// How often a sleep may time out while another thread could go on; 2 by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub early_timeouts: Option<u32>,
    /// The instructions whose accesses are steps of the schedule, beside those that always are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<String>,
    /// A hash of each file of the host that was read. A replay says which have changed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub files: BTreeMap<String, String>,
}

/// The hashes of the files that an instance has read. Those in its folder are named from there.
fn files_of(instance: &Instance) -> BTreeMap<String, String> {
    let folder =
        instance.settings.launch.as_ref().and_then(|it| Path::new(&it.folder).canonicalize().ok());
    let files = instance.execution.system().into_iter().flat_map(|it| it.narrator().files());
    let named = |path: &Path| {
        folder
            .as_ref()
            .and_then(|it| path.strip_prefix(it).ok())
            .unwrap_or(path)
            .display()
            .to_string()
    };
    files.map(|(path, hash)| (named(&path), format!("{hash:016x}"))).collect()
}

impl Program {
    pub(super) fn of(launch: &Launch) -> Self {
        let Launch { command, folder, setup, recover, environment: env, early_timeouts } =
            launch.clone();
        let early_timeouts = (early_timeouts != Launch::EARLY_TIMEOUTS).then_some(early_timeouts);
        Self { command, folder, setup, recover, env, early_timeouts, ..Self::default() }
    }

    /// Whether it says how a program is run. For a driver it has only the steps and the files.
    pub(crate) fn launches(&self) -> bool {
        let Self { command, setup, recover, env, early_timeouts, .. } = self;
        !command.is_empty()
            || !env.is_empty()
            || setup.is_some()
            || recover.is_some()
            || early_timeouts.is_some()
    }

    /// Adds what the run that an instance has just traced rests on.
    pub(crate) fn note_run(&mut self, instance: &Instance) {
        let spots =
            instance.execution.system().into_iter().flat_map(|it| it.narrator().conflicts_used());
        (self.steps, self.files) = (spots.map(|it| it.to_string()).collect(), files_of(instance));
    }

    /// The launch that it describes. `usual` is that of the program alone.
    pub(super) fn launch(&self, usual: &Launch) -> Launch {
        Launch {
            command: if self.command.is_empty() { &usual.command } else { &self.command }.clone(),
            folder: if self.folder.is_empty() { &usual.folder } else { &self.folder }.clone(),
            setup: self.setup.clone(),
            recover: self.recover.clone(),
            environment: self.env.clone(),
            early_timeouts: self.early_timeouts.unwrap_or(Launch::EARLY_TIMEOUTS),
        }
    }

    pub(super) fn conflicts(&self) -> Result<Conflicts, Error> {
        let spot = |(nth, text): (usize, &String)| {
            text.parse::<Spot>().map_err(|it| Error::new(it).at(format!("program.steps[{nth}]")))
        };
        Ok(Conflicts {
            spots: self.steps.iter().enumerate().map(spot).collect::<Result<_, _>>()?,
            known: None,
        })
    }

    /// Says which of the files are not what an instance has read.
    pub(crate) fn changed_files(&self, instance: &Instance) -> Option<String> {
        let now = files_of(instance);
        let changed =
            self.files.iter().filter(|(path, hash)| now.get(*path).is_some_and(|it| it != *hash));
        let paths = Vec::from_iter(changed.map(|it| it.0.as_str()));
        (!paths.is_empty())
            .then(|| format!("changed since the scenario was saved: {}", paths.join(", ")))
    }
}
