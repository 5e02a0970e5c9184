//! Tells the failures of compiled code that are crashbed's limits from those that are its own fault.

use crate::run::Instance;
use crate::shrink::{Case, follow_losslessly};
use crate::subject::Failure;
use crate::{Entry, Error};
use crashbed_checker::Spent;
use crashbed_engine::execution::{Fault, HaltKind};
use crashbed_engine::machine::BadAccess;

/// The error for a failure that may be a refusal, and whether it surely is one.
fn message(failure: &Failure) -> Option<(String, bool)> {
    match failure {
        Failure::Fault(Fault::Halt(_, halt)) if halt.kind == HaltKind::Refusal => {
            Some((format!("Not modelled: {halt}"), true))
        }
        Failure::Fault(Fault::Halt(_, halt)) if halt.kind == HaltKind::BadCommand => {
            Some((halt.to_string(), true))
        }
        Failure::Fault(Fault::Halt(_, halt)) if halt.kind == HaltKind::HeapFull => {
            Some((format!("The simulated heap is full: {halt}"), false))
        }
        Failure::Fault(Fault::BadAccess(process, BadAccess::ArenaFull)) => {
            let limits = "256 MiB in blocks under 1 MiB, or 256 GiB in larger ones";
            Some((format!("The simulated heap is full: {process} has allocated {limits}."), false))
        }
        _ => None,
    }
}

/// Whether a failure needs to be [checked](check).
pub(super) fn may_be(entry: &Entry, failure: &Failure) -> bool {
    entry.settings.is_compiled() && message(failure).is_some()
}

/// Gives an error if a case's failure is a refusal. A full heap is one, unless it comes from a write
/// that a crash has lost. The instance must be set up for the case.
pub(super) fn check(
    entry: &Entry,
    instance: &mut Instance,
    case: &Case,
    failure: &Failure,
) -> Result<Result<(), Error>, Spent> {
    let Some((why, is_sure)) = message(failure) else { return Ok(Ok(())) };
    let is_refusal = is_sure
        || (instance.play(&mut follow_losslessly(&case.moves), &mut ())?)
            .is_err_and(|again| message(&again).is_some());
    Ok(if is_refusal { Err(Error::new(why).at(entry.name())) } else { Ok(()) })
}
