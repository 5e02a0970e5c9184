//! Turns a run's late returns and their closes into what the checker takes.

use crashbed_checker::Late;
use crashbed_engine::execution::Event;
use crashbed_memory::{Fate, PROCESSES_MAX};

/// Whether the checker has an event for this one.
pub(super) fn is_checked(event: &Event) -> bool {
    !matches!(event, Event::Close(_) | Event::Recover(_, Fate::Unknown))
}

/// Lists the late operations of a finished run, by their places among the checked events.
pub(super) fn list(history: &[Event], late: &mut Vec<Late>) {
    // A process's late operations close in order, so each close goes on from the one before it.
    let mut open_from = [0; PROCESSES_MAX];
    let (mut callers, mut checked) = (Vec::new(), 0);
    for event in history {
        match *event {
            Event::Late(process, _) => {
                late.push(Late::new(checked, usize::MAX));
                callers.push(process);
            }
            Event::Close(process) => {
                let from = &mut open_from[process.index()];
                *from += callers[*from..].iter().position(|&it| it == process).expect("it is open");
                late[*from].until = checked;
                *from += 1;
            }
            _ => {}
        }
        checked += usize::from(is_checked(event));
    }
}
