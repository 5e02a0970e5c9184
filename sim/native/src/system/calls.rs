//! System calls. One is a step only if another thread or a recovery could tell when it was made.

use super::Simulation;
use super::conflicts::SpotId;
use super::races::Use as Noted;
use super::state::{FIRST, State, Thread, slot_of};
use crate::code::hooks::Hook;
use crashbed_engine::execution::{HaltKind, Scrutiny, Sim};
use crashbed_linux::{Outcome, Place, Reach, Refusal, Slot, call_name, call_of, reach};
use crashbed_memory::{Address, Instruction, Memory};
use crashbed_x86::Use;
use linux_raw_sys::general::*;

/// Stands for all threads' pending signals, which senders write and masks depend on.
const SIGNALS: Place = Place(Place::MARK);

fn starts_thread(number: u32) -> bool {
    matches!(number, __NR_clone | __NR_clone3 | __NR_fork | __NR_vfork)
}

fn sets_timer(number: u32) -> bool {
    matches!(number, __NR_alarm | __NR_setitimer | __NR_timer_settime)
}

fn reads_clock(number: u32) -> bool {
    matches!(number, __NR_clock_gettime | __NR_gettimeofday | __NR_time | __NR_times)
}

/// Whether a call may end a thread or a process.
fn may_end(number: u32) -> bool {
    matches!(
        number,
        __NR_exit | __NR_exit_group | __NR_execve | __NR_kill | __NR_tkill | __NR_tgkill
    ) || matches!(number, __NR_rt_sigqueueinfo | __NR_rt_tgsigqueueinfo)
}

impl State {
    /// The spot of the instruction that a thread is at.
    pub(super) fn spot(&mut self, slot: Slot) -> SpotId {
        let cpu = &self.thread(slot).cpu;
        let code = [cpu.registers.rip, cpu.landmark];
        let (view, common) = self.view_with_common(slot);
        common.spots.id(&mut view.spots, &mut view.atlas, code, false)
    }

    /// Whether a thread's call is a step, and its spot if that is learned.
    fn classify(&mut self, slot: Slot) -> (bool, Option<SpotId>) {
        let Thread { cpu, lane, .. } = &self.threads[usize::from(slot)];
        let (number, arguments) = call_of(&cpu.registers);
        let (must_drain, has_company) = (lane.holds_any(), lane.has_company);
        let is_learned = match reach(number, &arguments) {
            Reach::Thread => false,
            Reach::Signals => self.common.is_crowded,
            Reach::Mappings => has_company,
            reach => {
                let outlasts = reach == Reach::Lasting && self.common.is_seen;
                return (
                    must_drain
                        || self.common.is_crowded
                        || outlasts
                        || starts_thread(number)
                        || sets_timer(number),
                    None,
                );
            }
        };
        let spot = is_learned.then(|| self.spot(slot));
        (spot.is_some_and(|it| self.common.spots.steps(it)) || must_drain, spot)
    }

    pub(super) fn begin_call(&mut self, slot: Slot, is_step: bool) {
        self.common.kernel.touched.clear();
        self.common.kernel.has_signalled = false;
        if is_step && self.common.scrutiny > Scrutiny::Steps {
            self.common.races.enter_kernel(self.threads[usize::from(slot)].lane.actor);
        }
    }

    /// Notes the memory that a call has used, and says whether it has written any.
    pub(super) fn end_call(&mut self, slot: Slot, is_step: bool, spot: Option<SpotId>) -> bool {
        let (is_audited, lane) = (self.is_audited(), &self.thread(slot).lane);
        let (actor, has_company, space) = (lane.actor, lane.has_company, lane.space);
        let common = &mut self.common;
        let (touched, races) = (&mut common.kernel.touched, &mut common.races);
        let has_written = touched.iter().any(|it| it.2 == Use::Write);
        if common.scrutiny == Scrutiny::Steps {
            return has_written;
        }
        let how = if common.kernel.has_signalled { Use::Write } else { Use::Read };
        touched.extend((how == Use::Write || spot.is_some()).then_some((SIGNALS, 1, how)));
        // A buffer comes page by page.
        touched.dedup_by(|next, run| {
            let goes_on = (run.0.0.wrapping_add(run.1), run.2) == (next.0.0, next.2);
            run.1 += if goes_on { next.1 } else { 0 };
            goes_on
        });
        let is_open = |place: Place| {
            has_company || place == SIGNALS || place.private().is_none_or(|it| Some(it.0) != space)
        };
        for &(place, bytes, how) in touched.iter().filter(|it| is_audited && is_open(it.0)) {
            if is_step && how == Use::Read && bytes <= 8 {
                races.acquire(actor, place, bytes);
            }
            let noted = Noted { actor, spot, writes: how == Use::Write, overtakes: false };
            races.note_range(noted, place, bytes, &mut common.spots);
        }
        if is_step {
            let clock = races.leave_kernel(actor);
            let small = touched.iter().filter(|it| it.2 == Use::Write && it.1 <= 8);
            small.for_each(|it| races.publish(it.0, it.1, &clock));
            if common.scrutiny == Scrutiny::Footprints {
                self.footprint.extend(
                    touched.iter().map(|it| (Address::new(it.0.0), it.1, it.2 == Use::Write)),
                );
            }
        }
        has_written
    }

    /// Notes the ends of threads that a crash has brought about.
    pub(super) fn absorb_strike(&mut self) {
        self.common.kernel.touched.clear();
        self.absorb(None);
        self.note_news();
    }

    /// Makes a thread's call once, and says whether it must be made again.
    fn attempt(
        &mut self,
        slot: Slot,
        is_step: bool,
        spot: Option<SpotId>,
    ) -> Result<bool, (HaltKind, String)> {
        let mut registers = self.thread(slot).cpu.registers.clone();
        let ((number, arguments), rip) = (call_of(&registers), registers.rip);
        if may_end(number) && number != __NR_exit
            || number == __NR_membarrier
            || starts_thread(number) && self.common.kernel.copies_memory(slot, number, arguments[0])
            || self.common.kernel.has_signal(slot)
        {
            self.land_process(slot);
        }
        if number == __NR_exit_group {
            self.look_for_leaks(slot);
        } else if reads_clock(number) {
            self.before_reading(slot);
        }
        let asked =
            (is_step && self.common.scrutiny == Scrutiny::Story).then(|| self.describe_call(slot));
        self.begin_call(slot, is_step);
        let had_changed = std::mem::take(&mut self.common.kernel.has_changed);
        let outcome = self.common.kernel.call(slot, &mut registers);
        let has_changed = self.common.kernel.has_changed;
        self.common.kernel.has_changed |= had_changed;
        let outcome = outcome.map_err(|Refusal(why)| (HaltKind::Refusal, why))?;
        let has_written = self.end_call(slot, is_step, spot);
        asked.inspect(|it| self.tell_call(slot, it, &outcome));
        self.absorb(Some((slot, "")));
        if sets_timer(number) && self.common.kernel.next_deadline().is_some() {
            self.watch_timers();
        }
        if is_step
            || self.common.kernel.has_signalled
            || self.common.kernel.next_deadline().is_some()
        {
            self.note_news();
        }
        match outcome {
            Outcome::Returned(result) if registers.rip == rip + crashbed_linux::SYSCALL_BYTES => {
                let Thread { cpu, loops, .. } = self.thread(slot);
                cpu.registers = registers;
                cpu.watch_for_loop();
                loops.note_step();
                match has_changed || has_written || reads_clock(number) {
                    true => loops.note_opaque(),
                    false => loops.note_call(rip, number.into(), arguments[0], Some(result)),
                }
            }
            Outcome::Returned(_) | Outcome::Diverted => {
                self.divert(slot, registers);
                if self.lives(slot)
                    && Some(self.common.kernel.space_of(slot)) != self.thread(slot).lane.space
                {
                    self.enter_space(slot);
                }
            }
            Outcome::Again => {
                // Another loop may be waiting for a store of this thread that was no step.
                self.common.kernel.has_changed |=
                    std::mem::take(&mut self.thread(slot).lane.has_written);
                self.thread(slot).cpu.memory.evict_writable();
                self.note_news();
                return Ok(true);
            }
            Outcome::Guarded(address, how) => {
                let (what, call) =
                    (self.describe_misuse(slot, address, how), call_name(number.into()));
                return Err((
                    HaltKind::Misuse,
                    format!("{what} by the system call `{}`", call.unwrap_or_default()),
                ));
            }
            Outcome::Need(_) => unreachable!("a program has no device"),
        }
        Ok(false)
    }

    /// Makes the first thread's call if it involves no choice and no failure, and says whether it has.
    pub(super) fn call_alone(&mut self) -> bool {
        let number = call_of(&self.thread(FIRST).cpu.registers).0;
        if let Some(hook) = Hook::of_call(number) {
            return self.serve_heap(FIRST, hook, None).is_ok();
        }
        let kernel = &self.common.kernel;
        let is_calm =
            kernel.next_deadline().is_none() && !kernel.has_signal(FIRST) && !may_end(number);
        if !is_calm || self.classify(FIRST).0 {
            return false;
        }
        let has_ended = self.attempt(FIRST, false, None) == Ok(false);
        // A run cannot start with its first thread asleep, so the run makes such a call again.
        self.common.kernel.wake_idly(FIRST);
        has_ended
    }
}

impl Simulation {
    /// Makes the call at which a thread has stopped.
    pub(super) async fn call(&self, sim: &Sim) {
        let slot = slot_of(sim.process());
        let number = call_of(&self.state().thread(slot).cpu.registers).0;
        if let Some(hook) = Hook::of_call(number) {
            return self.call_heap(sim, hook).await;
        }
        let (mut is_step, spot) = self.state().classify(slot);
        let instruction =
            if number == __NR_sched_yield { Instruction::Yield } else { Instruction::Call };
        loop {
            if is_step {
                self.step(sim, instruction).await;
            }
            let mut state = self.state();
            if !state.lives(slot)
                || is_step && !state.common.kernel.is_amid_call(slot) && state.take_signals(slot)
            {
                return;
            }
            match state.attempt(slot, is_step, spot) {
                Ok(true) => is_step = true,
                Ok(false) => return state.common.kernel.collect_garbage(),
                Err((kind, why)) => state.halt(slot, kind, &why),
            }
        }
    }
}
