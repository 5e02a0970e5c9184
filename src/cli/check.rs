//! `crashbed check`.

use super::Context;
use crashbed_reports::Verdict;
use crashbed_scenarios::Error;

/// Not built yet
#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) fn run(_args: Args, _context: &Context) -> Result<Verdict, Error> {
    Err(Error::new("`check` is not built yet"))
}
