//! System calls. One is a step only if another thread or a recovery could tell when it was made.

use super::Simulation;
use super::conflicts::SpotId;
use super::driver::is_ours;
use super::races::Use as Noted;
use super::state::{State, Thread, slot_of};
use crate::code::hooks::Hook;
use crashbed_engine::execution::{HaltKind, Scrutiny, Sim};
use crashbed_linux::{Need, Outcome, Place, Reach, Refusal, Slot, call_name, call_of, reach};
use crashbed_memory::{Address, Instruction, Memory};
use crashbed_x86::Use;
use linux_raw_sys::general::*;

/// Stands for all threads' pending signals, which senders write and masks depend on.
const SIGNALS: Place = Place(Place::MARK);

fn starts_thread(number: u32) -> bool {
    matches!(number, __NR_clone | __NR_clone3 | __NR_fork | __NR_vfork)
}

pub(super) fn sets_timer(number: u32) -> bool {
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

/// What has come of an attempt at a call.
#[derive(PartialEq, Eq)]
pub(super) enum Attempt {
    Ended,
    /// It is to be made again, in a later step.
    Again,
    /// It is to be made again, once it has this.
    Needs(Need),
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

    /// Makes a thread's call once.
    pub(super) fn attempt(
        &mut self,
        slot: Slot,
        is_step: bool,
        spot: Option<SpotId>,
    ) -> Result<Attempt, (HaltKind, String)> {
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
        let outcome = self.call_adapted(slot, &mut registers);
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
                return Ok(Attempt::Again);
            }
            Outcome::Guarded(address, how) => {
                let (what, call) =
                    (self.describe_misuse(slot, address, how), call_name(number.into()));
                return Err((
                    HaltKind::Misuse,
                    format!("{what} by the system call `{}`", call.unwrap_or_default()),
                ));
            }
            Outcome::Need(need) => return Ok(Attempt::Needs(need)),
        }
        Ok(Attempt::Ended)
    }

    /// Makes a thread's call if it involves no choice and no failure, and says whether it has.
    pub(super) fn call_alone(&mut self, slot: Slot) -> bool {
        let number = call_of(&self.thread(slot).cpu.registers).0;
        let kernel = &self.common.kernel;
        let is_calm =
            kernel.next_deadline().is_none() && !kernel.has_signal(slot) && !may_end(number);
        match Hook::of_call(number) {
            _ if self.common.driven.shares || is_ours(number) => false,
            Some(hook) => hook.allocates() && self.serve_heap(slot, hook, None).is_ok(),
            None if !is_calm || self.classify(slot).0 => false,
            None => {
                let has_ended = self.attempt(slot, false, None) == Ok(Attempt::Ended);
                // A run cannot start with its first thread asleep, so the run makes such a call again.
                self.common.kernel.wake_idly(slot);
                has_ended
            }
        }
    }
}

impl Simulation {
    /// Makes the call at which a thread has stopped.
    pub(super) async fn call(&self, sim: &Sim) {
        if !self.serve(sim).await {
            Box::pin(self.call_kernel(sim)).await;
        }
    }

    async fn call_kernel(&self, sim: &Sim) {
        let slot = slot_of(sim.process());
        let (number, shares) = {
            let mut state = self.state();
            state.common.driven.is_pure = false;
            state.heed_impurity(slot);
            (call_of(&state.thread(slot).cpu.registers).0, state.common.driven.shares)
        };
        if let Some(hook) = Hook::of_call(number) {
            return self.call_heap(sim, hook).await;
        }
        // In a shared space a call uses the machine, which takes a step.
        let (mut is_step, spot) = if shares { (true, None) } else { self.state().classify(slot) };
        let maps = shares && self.state().maps_for_driver(slot);
        let instruction =
            if number == __NR_sched_yield { Instruction::Yield } else { Instruction::Call };
        if shares {
            self.id(sim).await;
        }
        loop {
            if is_step {
                self.step(sim, instruction).await;
            }
            {
                let mut state = self.state();
                if !state.lives(slot)
                    || is_step
                        && !state.common.kernel.is_amid_call(slot)
                        && state.take_signals(slot)
                {
                    return;
                }
            }
            if self.try_call(sim, is_step, spot, maps).await {
                return self.state().common.kernel.collect_garbage();
            }
            is_step = true;
        }
    }

    /// Makes an attempt at a call with all that it needs, and says whether the call has ended.
    async fn try_call(&self, sim: &Sim, is_step: bool, spot: Option<SpotId>, maps: bool) -> bool {
        let (slot, shares) = (slot_of(sim.process()), self.state().common.driven.shares);
        if shares {
            sim.with_machine(|it| self.state().prepare_call(it, slot));
        }
        loop {
            let attempt = self.state().attempt(slot, is_step, spot);
            match attempt.unwrap_or_else(|(kind, why)| self.state().halt(slot, kind, &why)) {
                Attempt::Needs(need) => self.supply(sim, &need).await,
                attempt if shares => {
                    self.complete(sim, maps && attempt == Attempt::Ended).await;
                    return attempt == Attempt::Ended;
                }
                attempt => return attempt == Attempt::Ended,
            }
        }
    }
}
