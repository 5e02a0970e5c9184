//! The ways in which a process's code ends a run, as values. They leave the code by unwinding.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

/// Why code has ended its run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HaltKind {
    /// Rust code panicked, or broke a rule of the simulator.
    Panic,
    /// The check of the invariant failed.
    BrokenInvariant,
    /// Compiled code called `abort` or `exit`, or trapped.
    Abort,
    /// A program exited with a code other than 0, or died of a signal.
    Failure,
    /// It used a wild pointer.
    Segfault,
    /// It used a block that it had freed, went outside one, or freed what is none.
    Misuse,
    /// It ended with a block that it had neither freed nor kept a pointer to.
    Leak,
    /// It computes for ever.
    Hang,
    /// It asked for more memory than is simulated. That is its fault only if a crash led to it.
    HeapFull,
    /// It did something that is not modelled. That is an error, and no verdict.
    Refusal,
    /// A program's command cannot be run, or its setup fails. That is an error too.
    BadCommand,
    /// It was still making progress when its steps ran out. That is no verdict either.
    Overlong,
    /// The run was [told to stop](super::Execution::ask_to_go_on).
    Stopped,
}

/// The end of a run that a process's code has brought about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Halt {
    /// Why it came.
    pub kind: HaltKind,
    /// What happened and where, for people.
    pub message: String,
}

impl HaltKind {
    /// Ends the run. Unlike a panic, this prints nothing and names no place in crashbed.
    #[cold]
    pub fn raise(self, message: String) -> ! {
        panic::resume_unwind(Box::new(Halt { kind: self, message }))
    }
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static PLACE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `work`, and gives a halt as the error. A panic is one too, with its place in its message,
/// and prints nothing. Panics elsewhere are untouched.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, Halt> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let outer = panic::take_hook();
        panic::set_hook(Box::new(move |info| match CATCHING.get() {
            true => PLACE
                .set(info.location().map(|at| crashbed_memory::short_place(at.file(), at.line()))),
            false => outer(info),
        }));
    });
    let outer = CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(outer);
    result.map_err(|payload| match payload.downcast::<Halt>() {
        Ok(halt) => *halt,
        Err(payload) => {
            let text = payload.downcast_ref::<String>().map(String::as_str);
            let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
            let message = PLACE.take().map_or(text.to_owned(), |place| format!("{text} ({place})"));
            Halt { kind: HaltKind::Panic, message }
        }
    })
}
