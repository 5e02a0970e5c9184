//! The ways in which a program fails, in words.

use super::Simulation;
use super::state::{Role, State, slot_of};
use crashbed_engine::execution::{HaltKind, Sim};
use crashbed_linux::{PageFault, Pid, Refusal, Slot, Status, signal_name};
use crashbed_memory::{Instruction, Memory};
use crashbed_x86::{Fault, Use};
use iced_x86::Mnemonic;
use linux_raw_sys::general::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV};

/// Below this, an address is a null pointer with an offset.
const NULL_BYTES: u64 = 1 << 16;

/// A word of the machine's that has never been written.
const RUBBISH: u64 = 0xa5a5_a5a5_a5a5_a5a5;

/// The exit code of a Rust program that has panicked.
const PANICKED: u8 = 101;

/// That of a program whose libraries are missing.
const UNLOADED: u8 = 127;

/// An access this far below a stack is taken to be its overflow.
const STACK_GAP_BYTES: u64 = 1 << 16;

pub(super) fn verb(how: Use) -> &'static str {
    match how {
        Use::Read => "reads",
        Use::Write => "writes",
        Use::Execute => "jumps",
    }
}

/// The condition of the failed `assert` that a transcript ends with.
fn failed_assertion(transcript: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(transcript);
    let condition = text.strip_suffix("' failed.\n")?.rsplit_once(": Assertion `")?.1;
    Some(condition.into())
}

/// The place and the first line of the last panic that a Rust program has printed.
fn last_panic(transcript: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(transcript);
    let mut lines = text.rsplit_once(" panicked at ")?.1.lines();
    Some(format!("{} {}", lines.next()?, lines.next()?))
}

/// What the loader has said, if a transcript ends with that.
fn loader_error(transcript: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(transcript);
    Some(text.lines().last()?.split_once(": error while loading shared libraries: ")?.1.into())
}

impl State {
    /// A sentence that says who has done something, and where.
    #[cold]
    pub(super) fn sentence(&mut self, slot: Slot, what: &str) -> String {
        let site = self.site(slot);
        let function = site
            .function()
            .filter(|it| !it.is_empty())
            .map_or(String::new(), |it| format!(" in {it}"));
        let place =
            if site.file() == "library" { String::new() } else { format!(" at {site}{function}") };
        let what = if place.is_empty() { what.trim_end_matches(',') } else { what };
        let stderr = self.thread(slot).lane.caller.stderr();
        let end = if stderr.is_empty() { ".".into() } else { format!(": {stderr}") };
        format!("{} {what}{place}{end}", self.name_at(slot))
    }

    /// Ends the run with such a sentence.
    #[cold]
    pub(super) fn halt(&mut self, slot: Slot, kind: HaltKind, what: &str) -> ! {
        self.culprit = self.thread(slot).lane.number;
        let sentence = self.sentence(slot, what);
        self.end_run(kind, sentence)
    }

    fn end_run(&self, kind: HaltKind, message: String) -> ! {
        if self.executable.library.is_some() {
            if kind == HaltKind::Failure { HaltKind::Abort } else { kind }.raise(message);
        } else if self.role != Role::Setup || kind == HaltKind::Refusal {
            kind.raise(message);
        }
        let printed = String::from_utf8_lossy(self.common.kernel.transcript());
        let last =
            printed.lines().last().map_or(String::new(), |it| format!(" It last printed: {it}"));
        HaltKind::BadCommand.raise(format!("{message}{last}"))
    }

    /// Ends the run if the end of a process is a failure.
    pub(super) fn judge_exit(&mut self, pid: Pid, status: Status, cause: Option<(Slot, &str)>) {
        let is_first = self.first == Some(pid) || self.is_untimely(pid);
        let (kind, what) = match status {
            Status::Exited(0) if self.first == Some(pid) => return self.end_all(),
            Status::Killed(SIGABRT) => {
                let assertion = failed_assertion(self.common.kernel.transcript());
                (
                    HaltKind::Failure,
                    assertion.map_or("aborts".into(), |it| format!("fails the assertion `{it}`")),
                )
            }
            Status::Killed(signal @ (SIGSEGV | SIGBUS)) => {
                (HaltKind::Segfault, format!("dies of {}", signal_name(signal)))
            }
            Status::Killed(signal) if is_first || matches!(signal, SIGILL | SIGFPE) => {
                (HaltKind::Failure, format!("dies of {}", signal_name(signal)))
            }
            Status::Exited(UNLOADED)
                if is_first && loader_error(self.common.kernel.transcript()).is_some() =>
            {
                let why = loader_error(self.common.kernel.transcript()).unwrap_or_default();
                let advice = match self.executable.library {
                    Some(_) => "Link with `-Wl,-rpath,FOLDER`",
                    None => "Give `--env LD_LIBRARY_PATH=FOLDER`",
                };
                HaltKind::BadCommand
                    .raise(format!("The loader has failed: {why}. {advice} if it needs that."))
            }
            Status::Exited(PANICKED) if is_first && self.role != Role::Setup => {
                let panic = last_panic(self.common.kernel.transcript());
                let after = panic.map_or(".".into(), |it| format!(", after a panic at {it}"));
                self.end_run(
                    HaltKind::Failure,
                    format!("{} exits with {PANICKED}{after}", self.name_of_id(pid)),
                )
            }
            Status::Exited(code) if is_first => (HaltKind::Failure, format!("exits with {code}")),
            _ => return,
        };
        match cause {
            Some((slot, "")) => self.halt(slot, kind, &what),
            Some((slot, why)) => self.halt(slot, kind, why),
            None => self.end_run(kind, format!("{} {what}.", self.name_of_id(pid))),
        }
    }

    fn describe_address(&mut self, slot: Slot, address: u64, how: Use) -> String {
        let stack = self.thread(slot).lane.stack.clone();
        if let Some(name) = self.executable.library.as_ref().and_then(|it| it.missing_at(address)) {
            let what = format!("uses `{name}`, which neither the target nor its libraries define,");
            self.halt(slot, HaltKind::Refusal, &what);
        }
        let is_readable =
            self.common.kernel.page_fault(slot, address, Use::Read) != PageFault::Forbidden;
        let through = match self.common.kernel.page_fault(slot, address, how) {
            PageFault::Refused(Refusal(why)) => self.halt(slot, HaltKind::Refusal, &why),
            _ if stack.start.wrapping_sub(address) <= STACK_GAP_BYTES => {
                return "overflows its stack".into();
            }
            _ if address < NULL_BYTES => "a null pointer",
            _ if address >> 16 == RUBBISH >> 16 => {
                "a pointer that was never written, or never persisted"
            }
            PageFault::Unmapped => "a pointer to unmapped memory",
            PageFault::Forbidden if how == Use::Write && is_readable => {
                "a pointer to read-only memory"
            }
            PageFault::Forbidden => "a pointer to protected memory",
            PageFault::PastEnd => "a pointer past the end of a mapped file",
        };
        format!("{} through {through} ({address:#x})", verb(how))
    }

    /// Does what a fault of a thread's present instruction does.
    #[cold]
    pub(super) fn raise(&mut self, slot: Slot, fault: Fault) {
        let mnemonic = self.with_port(slot, |cpu, _, port, _| {
            cpu.instruction_at(port, cpu.registers.rip).unwrap_or_default().mnemonic()
        });
        let name = format!("{mnemonic:?}").to_lowercase();
        let refusal = match fault {
            Fault::Guarded(address, how) => {
                let what = self.describe_misuse(slot, address, how);
                self.halt(slot, HaltKind::Misuse, &what)
            }
            Fault::Unsupported(Mnemonic::INVALID) => {
                Err("runs an instruction of AVX-512, or bytes that are no instruction,".into())
            }
            Fault::Unsupported(_) => Err(format!("runs the instruction `{name}`")),
            Fault::SplitLock => Err(format!("runs `lock {name}` across two cache lines")),
            Fault::OutOfMemory => Err("uses more than 3.7 GiB of memory".into()),
            Fault::Page(address, how) => Ok(self.describe_address(slot, address, how)),
            Fault::Misaligned(address, bytes) => Ok(format!(
                "runs `{name}`, which needs a multiple of {bytes}, on the address {address:#x}"
            )),
            Fault::Protection => Ok(format!("runs `{name}`, which the processor forbids,")),
            Fault::Divide => Ok("divides by zero, or overflows a division,".into()),
            Fault::Float => Ok(format!("raises a floating-point exception in `{name}`")),
            Fault::Undefined | Fault::Breakpoint => Ok(format!("traps (`{name}`)")),
        };
        let why: String =
            refusal.unwrap_or_else(|why: String| self.halt(slot, HaltKind::Refusal, &why));
        if self.common.driven.shares && !self.common.kernel.handles_faults(slot) {
            let is_access =
                matches!(fault, Fault::Page(..) | Fault::Misaligned(..) | Fault::Protection);
            self.halt(slot, if is_access { HaltKind::Segfault } else { HaltKind::Abort }, &why);
        }
        self.common.driven.is_pure = false;
        self.land_process(slot);
        let mut registers = self.thread(slot).cpu.registers.clone();
        self.begin_call(slot, true);
        let signal = self.common.kernel.raise_fault(slot, &mut registers, fault);
        self.tell_signal(Some(signal));
        self.end_call(slot, true, None);
        self.absorb(Some((slot, &why)));
        self.divert(slot, registers);
    }
}

impl Simulation {
    /// Raises a fault. It is a step if others could notice it.
    pub(super) async fn fault(&self, sim: &Sim, fault: Fault) {
        let slot = slot_of(sim.process());
        if self.state().lacks_id(slot, fault) {
            self.id(sim).await;
            return;
        }
        let is_signal = !matches!(fault, Fault::Guarded(..) | Fault::Unsupported(_));
        let is_noticed = {
            let common = &self.state().common;
            common.is_crowded && (!common.driven.shares || common.kernel.handles_faults(slot))
        };
        if is_signal && is_noticed {
            self.state().common.driven.is_pure = false;
            self.step(sim, Instruction::Call).await;
        }
        let mut state = self.state();
        if state.lives(slot) {
            state.raise(slot, fault);
        }
    }
}
