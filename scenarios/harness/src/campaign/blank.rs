//! A result before anything is known: the target, its settings and the command that reproduces it.

use crate::{Entry, Settings};
use crashbed_engine::schedule::CrashKinds;
use crashbed_reports::{Bounds, Command, RunResult};

impl Entry {
    /// A result with the target and settings filled in. `flags` are the command's own, for the
    /// command that reproduces it.
    pub(crate) fn result(&self, command: Command, flags: &[String]) -> RunResult {
        let settings = &self.settings;
        let plain = Settings::new(CrashKinds::Any);
        let mut result = RunResult::default();
        result.command = command;
        result.target = self.target().to_owned();
        result.machine = settings.machine.to_string();
        result.property = settings.property.to_string();
        result.flush = settings.flush.to_string();
        result.options = settings.unusual_flags(self.usual.as_deref().unwrap_or(&plain));
        result.faulty = self.is_faulty();
        result.bounds = Bounds::new(settings.processes, settings.ops, settings.crashes);
        let Settings { machine, flush, property, processes, ops, crashes, .. } = settings;
        let main = match settings.is_program() {
            true => format!("--machine {machine} --crashes {crashes}"),
            false => format!(
                "--machine {machine} --flush {flush} --property {property} \
                 --processes {processes} --ops {ops} --crashes {crashes}"
            ),
        };
        let mut words = vec![command_line(command, self.target()), main];
        words.extend(result.options.iter().chain(flags).cloned());
        words.sort_by_key(|it| it.starts_with("-- "));
        result.reproduce = words.join(" ");
        result
    }
}

/// `crashbed COMMAND TARGET`, with the target kept as one word that is not taken for a flag.
pub(crate) fn command_line(command: Command, target: &str) -> String {
    let target = if target.starts_with('-') { format!("./{target}") } else { target.to_owned() };
    let quoted =
        shlex::try_quote(&target).map_or_else(|_| format!("{target:?}"), |word| word.into_owned());
    format!("crashbed {} {quoted}", command.name())
}
