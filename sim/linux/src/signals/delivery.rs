//! What a thread does with a signal: the default actions, and the frames of handlers.

use super::{Action, DEFAULT, IGNORE, Signal, SignalInfo};
use crate::abi::{encode, field, number};
use crate::call::{Reply, Stop, require};
use crate::kernel::{Kernel, Slot};
use crate::memory::PageFault;
use crate::process::Status;
use crate::waits::Restart;
use crashbed_x86::Gpr::{self, *};
use crashbed_x86::{Fault, Registers, Use};
use linux_raw_sys::errno::{EINTR, EINVAL, ENOMEM, EPERM};
use linux_raw_sys::general::*;

/// The bytes below the stack pointer that code may still use.
const RED_ZONE: u64 = 128;

// `linux-raw-sys` lacks the frame. It is a return address, a `ucontext` and a `siginfo`, and these are
// the places of their parts, in words.
const CONTEXT: usize = 1;
const STACK: usize = CONTEXT + 2;
const GENERAL: usize = STACK + 3;
const RIP: usize = GENERAL + 16;
const RFLAGS: usize = RIP + 1;
const TRAP: usize = GENERAL + 19;
const FAULT_ADDRESS: usize = GENERAL + 22;
const AREA: usize = GENERAL + 23;
const MASK: usize = GENERAL + 32;
const INFO: usize = MASK + 1;
const SAVED: [Gpr; 16] =
    [R8, R9, R10, R11, R12, R13, R14, R15, Rdi, Rsi, Rbp, Rbx, Rdx, Rax, Rcx, Rsp];

/// The stack that `sigaltstack` has set.
#[derive(Clone, Copy, Default)]
pub(crate) struct AlternateStack {
    start: u64,
    bytes: u64,
}

impl AlternateStack {
    fn holds(self, pointer: u64) -> bool {
        pointer.wrapping_sub(self.start).wrapping_sub(1) < self.bytes
    }

    fn flags(self, pointer: u64) -> u32 {
        match self.bytes {
            0 => SS_DISABLE,
            _ if self.holds(pointer) => SS_ONSTACK,
            _ => 0,
        }
    }
}

/// The processor's error code and vector for a fault.
fn trap_of(fault: Fault, is_forbidden: bool) -> [u64; 2] {
    const PRESENT: u64 = 1;
    const WRITE: u64 = 2;
    const USER: u64 = 4;
    const FETCH: u64 = 16;
    match fault {
        Fault::Page(_, how) => {
            let kind = match how {
                Use::Read => 0,
                Use::Write => WRITE,
                Use::Execute => FETCH,
            };
            // A page that forbids reading is not present.
            let is_present = is_forbidden && how != Use::Read;
            [USER | kind | if is_present { PRESENT } else { 0 }, 14]
        }
        Fault::Divide => [0, 0],
        Fault::Breakpoint => [0, 3],
        Fault::Undefined => [0, 6],
        Fault::Float => [0, 19],
        _ => [0, 13],
    }
}

impl Kernel {
    pub(crate) fn sigaltstack(&mut self, new: u64, old: u64, pointer: u64) -> Reply {
        let before = self.thread().signals.stack;
        if new != 0 {
            let bytes = self.read_struct::<sigaltstack>(new)?;
            let (start, size) =
                (field!(bytes, sigaltstack, ss_sp), field!(bytes, sigaltstack, ss_size));
            require(!before.holds(pointer), EPERM)?;
            self.thread_mut().signals.stack = match field!(bytes, sigaltstack, ss_flags) as u32 {
                SS_DISABLE => AlternateStack::default(),
                0 | SS_ONSTACK => require(size >= MINSIGSTKSZ.into(), ENOMEM)
                    .map(|()| AlternateStack { start, bytes: size })?,
                SS_AUTODISARM => {
                    return crate::call::refuse("makes `sigaltstack` with SS_AUTODISARM");
                }
                _ => return Err(Stop::Error(EINVAL)),
            };
        }
        let flags = before.flags(pointer);
        let bytes =
            encode!(sigaltstack { ss_sp: before.start, ss_flags: flags, ss_size: before.bytes });
        self.write_optional(old, &bytes).map(|()| 0)
    }

    /// Acts on the signals of a thread that is between two instructions, and gives the last of them.
    /// The thread may have ended afterwards, or be asleep.
    pub fn deliver(&mut self, slot: Slot, registers: &mut Registers) -> Option<u32> {
        self.current = slot;
        self.deliver_all(registers, None)
    }

    /// The same for the caller. If a signal has interrupted a call, the registers make that again.
    pub(crate) fn deliver_all(
        &mut self,
        registers: &mut Registers,
        mut call: Option<Restart>,
    ) -> Option<u32> {
        let mut last = None;
        while !self.process().is_stopped
            && let Some(info) = self.dequeue_deliverable()
        {
            let (signal, pid) = (info.signal(), self.pid());
            let action = self.process().signals.action(signal);
            if self.process().signals.ignores(signal) {
                continue;
            }
            last = Some(info.number);
            if action.handler == DEFAULT && signal.stops() {
                self.stop_process(info.number);
                continue;
            } else if action.handler == DEFAULT {
                self.end_process(pid, Status::Killed(info.number));
                return last;
            }
            let is_asked = action.flags & u64::from(SA_RESTART) != 0;
            if call
                .take()
                .is_some_and(|it| it == Restart::Never || it == Restart::IfAsked && !is_asked)
            {
                registers[Rax] = u64::from(EINTR).wrapping_neg();
                registers.rip += crate::dispatch::SYSCALL_BYTES;
            }
            if self.enter_handler(registers, info, action, [0; 2]).is_err() {
                self.end_process(pid, Status::Killed(SIGSEGV));
                return Some(SIGSEGV);
            }
        }
        self.resume_mask();
        self.wait_while_stopped();
        last
    }

    /// Raises the signal for a fault of a thread, and gives its number. If the thread cannot handle
    /// it, its process ends.
    pub fn raise_fault(&mut self, slot: Slot, registers: &mut Registers, fault: Fault) -> u32 {
        self.current = slot;
        let (number, code, value) = match fault {
            Fault::Page(address, how) => match self.page_fault(slot, address, how) {
                PageFault::PastEnd => (SIGBUS, BUS_ADRERR, address),
                PageFault::Forbidden => (SIGSEGV, SEGV_ACCERR, address),
                _ => (SIGSEGV, SEGV_MAPERR, address),
            },
            Fault::Divide => (SIGFPE, FPE_INTDIV, registers.rip),
            Fault::Float => (SIGFPE, FPE_FLTINV, registers.rip),
            Fault::Undefined => (SIGILL, ILL_ILLOPN, registers.rip),
            Fault::Breakpoint => (SIGTRAP, SI_KERNEL, 0),
            _ => (SIGSEGV, SI_KERNEL, 0),
        };
        let (signal, info) = (Signal(number), SignalInfo::new(number, code as i32, 0, value));
        let action = self.process().signals.action(signal);
        // `int3` is a trap, so its handler returns to the next instruction.
        registers.rip += u64::from(fault == Fault::Breakpoint && action.handler > IGNORE);
        let trap = trap_of(fault, (number, code) == (SIGSEGV, SEGV_ACCERR));
        let is_blocked = self.thread().signals.mask & signal.bit() != 0;
        if action.handler <= IGNORE
            || is_blocked
            || self.enter_handler(registers, info, action, trap).is_err()
        {
            self.end_process(self.pid(), Status::Killed(number));
        }
        number
    }

    /// Why a thread's use of an address has faulted.
    pub fn page_fault(&mut self, slot: Slot, address: u64, how: Use) -> PageFault {
        let space = self.space_of(slot);
        let error = match how {
            Use::Execute => self.fetch(space, address, &mut [0]).err(),
            _ => self.translate(space, address, how).err(),
        };
        error.unwrap_or(PageFault::Unmapped)
    }

    fn enter_handler(
        &mut self,
        registers: &mut Registers,
        info: SignalInfo,
        action: Action,
        trap: [u64; 2],
    ) -> Reply<()> {
        let has = |flag: u32| action.flags & u64::from(flag) != 0;
        let (signals, pointer) = (&mut self.thread_mut().signals, registers[Rsp]);
        let (stack, mask) = (signals.stack, signals.suspended_mask.take().unwrap_or(signals.mask));
        let switches = has(SA_ONSTACK) && stack.flags(pointer) == 0;
        let top = if switches {
            stack.start.wrapping_add(stack.bytes)
        } else {
            pointer.wrapping_sub(RED_ZONE)
        };
        let area = top.wrapping_sub(Registers::AREA_BYTES as u64) & !63;
        let frame =
            (area.wrapping_sub((8 * INFO + size_of::<siginfo>()) as u64) & !15).wrapping_sub(8);
        let mut words = [0; INFO];
        words[STACK..GENERAL].copy_from_slice(&[
            stack.start,
            stack.flags(pointer).into(),
            stack.bytes,
        ]);
        words[GENERAL..RIP].copy_from_slice(&SAVED.map(|it| registers[it]));
        (words[0], words[RIP], words[RFLAGS]) =
            (action.restorer, registers.rip, registers.rflags());
        words[TRAP..][..2].copy_from_slice(&trap);
        (words[FAULT_ADDRESS], words[AREA], words[MASK]) = (info.value, area, mask);
        let bytes =
            Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()).chain(info.encode()));
        self.write(area, &registers.area())?;
        self.write(frame, &bytes)?;

        registers.set_area(&Registers::default().area());
        (registers.rip, registers[Rsp], registers.direction) = (action.handler, frame, false);
        (registers[Rdi], registers[Rax]) = (info.number.into(), 0);
        (registers[Rsi], registers[Rdx]) = (frame + 8 * INFO as u64, frame + 8 * CONTEXT as u64);
        let own = if has(SA_NODEFER) { 0 } else { info.signal().bit() };
        self.set_mask(self.thread().signals.mask | action.mask | own);
        if has(SA_RESETHAND) {
            self.process_mut()
                .signals
                .set_action(info.signal(), Action { handler: DEFAULT, ..action });
        }
        Ok(())
    }

    pub(crate) fn rt_sigreturn(&mut self, registers: &mut Registers) -> Reply {
        let bytes = self.read(registers[Rsp].wrapping_sub(8), 8 * INFO)?;
        let (word, mut area) =
            (|nth: usize| number(&bytes[8 * nth..][..8]), Registers::default().area());
        if word(AREA) != 0 {
            self.read_into(word(AREA), &mut area)?;
        }
        SAVED
            .into_iter()
            .zip(GENERAL..)
            .for_each(|(register, nth)| registers[register] = word(nth));
        registers.rip = word(RIP);
        registers.set_rflags(word(RFLAGS));
        registers.set_area(&area);
        self.set_mask(word(MASK));
        Err(Stop::Diverted)
    }
}
