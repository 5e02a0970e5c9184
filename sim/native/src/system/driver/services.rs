//! The calls that are served without the kernel, so that a run stays pure.

#![allow(non_upper_case_globals, reason = "the numbers of system calls have Linux's own names")]

use super::clock::start_of;
use super::heap::Filling;
use super::user::Outcome;
use crate::code::hooks::Hook;
use crate::system::Simulation;
use crate::system::state::{State, Thread, slot_of};
use crashbed_engine::execution::{HaltKind, Sim};
use crashbed_linux::{Pid, SYSCALL_BYTES, Sink, Slot, call_of, mix};
use crashbed_memory::{Address, Instruction, LINE_BYTES, Memory, PROCESSES_MAX, Request};
use crashbed_x86::{Fault, Gpr, PAGE_BYTES, Use};
use linux_raw_sys::errno::{ENOSYS, ETIMEDOUT};
use linux_raw_sys::general::*;

/// The calls of `crashbed.h`. Linux lacks them, so the runtime can tell when it runs natively.
const ALLOCATE: u32 = 0x1000;
const RANDOM: u32 = 0x1004;
const SEQUENCE: u32 = 0x1008;

pub(in crate::system) fn is_ours(number: u32) -> bool {
    matches!(number, ALLOCATE | RANDOM | SEQUENCE)
}

/// The ids of processes that have restarted begin here, far above those that the kernel gives.
pub(super) const NEW_IDS: Pid = 100_000;

/// The end of the refusal of what threads with ids of their own cannot do.
pub(super) const ONLY_REAL: &str = "which only a program or a driver with `crashbed_open` may do,";

/// The flags of an anonymous mapping that is no more than a block of the heap.
const PLAIN_FLAGS: u32 = MAP_TYPE
    | MAP_ANONYMOUS
    | MAP_POPULATE
    | MAP_NORESERVE
    | MAP_LOCKED
    | MAP_HUGETLB
    | MAP_HUGE_MASK << MAP_HUGE_SHIFT;
const HUGE_PAGE_BYTES: u64 = 2 << 20;

/// What a call means for the loop that makes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// It has made no step, and gives the same each time.
    None,
    /// It has made no step, and its result depends on more than its first argument.
    Computed,
    /// It has made steps that change nothing.
    Step,
    Progress,
    /// It has made progress, and could have given any result.
    Unforeseeable,
}

pub(super) type Reply = (u64, Effect);

fn reply(outcome: Outcome<u64>, effect: Effect) -> Option<Reply> {
    Some((outcome.unwrap_or_else(|error| u64::from(error).wrapping_neg()), effect))
}

impl State {
    /// Ends a thread's call.
    fn finish_call(&mut self, sim: &Sim, slot: Slot, (result, effect): Reply) {
        let Thread { cpu, loops, .. } = self.thread(slot);
        let ((number, [subject, ..]), rip) = (call_of(&cpu.registers), cpu.registers.rip);
        (cpu.registers[Gpr::Rax], cpu.registers.rip) = (result, rip + SYSCALL_BYTES);
        match effect {
            Effect::None | Effect::Computed => {}
            Effect::Step => loops.note_step(),
            Effect::Progress | Effect::Unforeseeable => loops.progress(),
        }
        if !matches!(effect, Effect::None | Effect::Computed) {
            cpu.watch_for_loop();
        }
        let is_foreseeable = !matches!(effect, Effect::Computed | Effect::Unforeseeable);
        loops.note_call(rip, number.into(), subject, is_foreseeable.then_some(result));
        loops.take_laps().inspect(|&laps| sim.note_futile_laps(laps));
    }

    /// Whether a fault is that of a thread that reads its id before it has drawn one.
    pub(in crate::system) fn lacks_id(&self, slot: Slot, fault: Fault) -> bool {
        let (caller, homes) =
            (&self.threads[usize::from(slot)].lane.caller, &self.common.driven.fixed.homes);
        caller.id.is_none()
            && caller.home.is_some_and(|it| fault == Fault::Page(homes[it].id_at, Use::Read))
    }

    /// Whether the mapping that a thread asks for is anonymous, and neither code nor the libraries'.
    pub(in crate::system) fn maps_for_driver(&mut self, slot: Slot) -> bool {
        let registers = &self.thread(slot).cpu.registers;
        let ((number, [_, _, protection, flags, ..]), rip) = (call_of(registers), registers.rip);
        number == __NR_mmap
            && flags as u32 & (MAP_ANONYMOUS | MAP_STACK) == MAP_ANONYMOUS
            && protection as u32 & PROT_EXEC == 0
            && self.view(slot).atlas.module_at(rip).is_none_or(|it| !it.0.name.starts_with("ld-"))
    }
}

impl Simulation {
    /// Serves the call at which a thread has stopped, and says whether it has.
    pub(in crate::system) async fn serve(&self, sim: &Sim) -> bool {
        let slot = slot_of(sim.process());
        let ((number, all), shares, is_released) = {
            let mut state = self.state();
            let call = call_of(&state.thread(slot).cpu.registers);
            let is_released = state.executable.library.as_ref().is_some_and(|it| it.is_released());
            (call, state.common.driven.shares, is_released)
        };
        let served = match (number, Hook::of_call(number)) {
            (SEQUENCE, _) => Some((self.state().thread(slot).lane.caller.sequence, Effect::None)),
            (RANDOM, _) => Some(self.random(sim, all[0].max(1)).await),
            (ALLOCATE, _) if !shares => reply(Err(ENOSYS), Effect::None),
            (ALLOCATE, _) => {
                let fillings =
                    [Filling::Rubbish, Filling::Zeros, Filling::Volatile, Filling::Volatile];
                let filling = fillings[all[2] as usize % fillings.len()];
                Some((self.allocate(sim, [all[0], all[1]], filling).await, Effect::Progress))
            }
            _ if !shares => None,
            _ if is_released => Some(Box::pin(self.serve_released(sim, number, all)).await),
            (_, Some(hook)) => self.serve_hook(sim, hook, all).await,
            _ => Box::pin(self.serve_linux(sim, number, all)).await,
        };
        served.map(|it| self.state().finish_call(sim, slot, it)).is_some()
    }

    async fn random(&self, sim: &Sim, bound: u64) -> Reply {
        let request = Request::on_bytes(Instruction::Random, Address::NULL, 8, 0, bound.into());
        let drawn = self.perform(sim, request).await as u64;
        let (mut state, slot) = (self.state(), slot_of(sim.process()));
        if !state.common.driven.shares {
            state.finish_step(sim, slot);
            state.tell(|| format!("draws {drawn}"));
        }
        (drawn, Effect::Unforeseeable)
    }

    async fn serve_hook(&self, sim: &Sim, hook: Hook, all: [u64; 6]) -> Option<Reply> {
        const RAND_BOUND: u64 = 1 << 31;
        let slot = slot_of(sim.process());
        let say = |text: &str| self.state().thread(slot).lane.caller.say(text.as_bytes());
        let end = |what| -> ! { self.state().halt(slot, HaltKind::Abort, what) };
        match hook {
            Hook::Rand => Some(self.random(sim, RAND_BOUND).await),
            Hook::Drand48 => {
                let drawn = self.random(sim, RAND_BOUND).await;
                let fraction = (drawn.0 as f64 / RAND_BOUND as f64).to_le_bytes();
                self.state().thread(slot).cpu.registers.vectors[0].0[..8]
                    .copy_from_slice(&fraction);
                Some(drawn)
            }
            Hook::Abort => end("aborts"),
            Hook::Assert => {
                say("the assertion `");
                Box::pin(self.say_text(sim, all[0])).await;
                say("` fails");
                end("aborts")
            }
            Hook::Exit => {
                say(&format!(" (exit code {})", all[0] as i32));
                end("exits")
            }
            Hook::BeginWait => {
                self.state().thread(slot).lane.caller.is_spurious = Some(false);
                Some((0, Effect::None))
            }
            Hook::EndWait => {
                let is_spurious = self.state().thread(slot).lane.caller.is_spurious.take();
                let is_hidden = is_spurious == Some(true) && all[0] == u64::from(ETIMEDOUT);
                Some((if is_hidden { 0 } else { all[0] }, Effect::Computed))
            }
            Hook::UnwrappedWait => {
                let what = "waits on a condition variable of a glibc whose code cannot be wrapped";
                self.state().halt(slot, HaltKind::Refusal, what)
            }
            // Freeing nothing changes nothing.
            Hook::Free if all[0] == 0 => Some((0, Effect::None)),
            _ => Some((self.use_heap(sim, hook, all).await?, Effect::Progress)),
        }
    }

    async fn serve_linux(&self, sim: &Sim, number: u32, all: [u64; 6]) -> Option<Reply> {
        let ([first, second, third, ..], slot) = (all, slot_of(sim.process()));
        let real = start_of(CLOCK_REALTIME.into())?;
        match number {
            __NR_futex => reply(self.futex(sim, all).await?, Effect::Progress),
            __NR_sched_yield => Some((0, Effect::None)),
            __NR_getpid | __NR_gettid => {
                let caller = self.state().thread(slot).lane.caller.clone();
                match caller.owner.filter(|_| number == __NR_getpid && caller.home.is_none()) {
                    Some(owner) => {
                        Some((self.state().thread(owner).lane.caller.id?.into(), Effect::None))
                    }
                    None if number == __NR_getpid && caller.home.is_none() => None,
                    None => Some((self.id(sim).await.into(), Effect::None)),
                }
            }
            __NR_clock_gettime if second != 0 => {
                let told = self.tell_time(sim, start_of(first)?, second, Some(1)).await;
                reply(told.map(|_| 0), Effect::Unforeseeable)
            }
            __NR_gettimeofday if second == 0 => {
                let told = self.tell_time(sim, real, first, Some(1_000)).await;
                reply(told.map(|_| 0), Effect::Unforeseeable)
            }
            __NR_time => reply(self.tell_time(sim, real, first, None).await, Effect::Unforeseeable),
            __NR_nanosleep => self.pause(sim, first, None).await,
            __NR_clock_nanosleep => {
                let start = start_of(first).filter(|&it| it > 0)?;
                self.pause(sim, third, (second as u32 & TIMER_ABSTIME != 0).then_some(start)).await
            }
            __NR_getrandom if third <= u64::from(GRND_NONBLOCK | GRND_INSECURE) => {
                reply(self.draw_entropy(sim, first, second.min(PAGE_BYTES)).await, Effect::Progress)
            }
            __NR_write => {
                let sink = self.state().common.kernel.sink_of(slot, first)?;
                let kept = if sink == Sink::Errors { third.min(PAGE_BYTES) } else { 0 };
                let mut bytes = vec![0; kept as usize];
                let loaded = self.load(sim, second.wrapping_add(third - kept), &mut bytes).await;
                self.state().thread(slot).lane.caller.say(&bytes);
                reply(loaded.map(|()| third), Effect::Computed)
            }
            __NR_mmap => self.map_block(sim, all).await,
            __NR_munmap => self.unmap_block(sim, first, second).await,
            _ => None,
        }
    }

    /// The thread's id. After a crash it draws one that has not been used.
    pub(in crate::system) async fn id(&self, sim: &Sim) -> Pid {
        let slot = slot_of(sim.process());
        let (id, lives) = {
            let mut state = self.state();
            (state.thread(slot).lane.caller.id, state.common.driven.lives)
        };
        if let Some(id) = id {
            return id;
        }
        let count = lives.offset(u64::from(slot) * LINE_BYTES);
        let nth = self.perform(sim, Request::on_bytes(Instruction::Tick, count, 8, 0, 0)).await;
        let (mut state, id) =
            (self.state(), NEW_IDS + nth as Pid * PROCESSES_MAX as Pid + Pid::from(slot));
        let caller = &mut state.thread(slot).lane.caller;
        caller.id = Some(id);
        let home = caller.home.expect("a thread of the driver's has an id from the start");
        let id_at = state.common.driven.fixed.homes[home].id_at;
        state.poke(slot, id_at, &id.to_le_bytes());
        id
    }

    /// Each id has a series of its own, so that a process's bytes do not depend on the schedule.
    async fn draw_entropy(&self, sim: &Sim, address: u64, bytes: u64) -> Outcome<u64> {
        let (seed, slot) = (mix(self.id(sim).await.into()), slot_of(sim.process()));
        let words = {
            let mut state = self.state();
            let drawn = &mut state.thread(slot).lane.caller.drawn;
            std::mem::replace(drawn, *drawn + bytes.div_ceil(8))..*drawn
        };
        let all = Vec::from_iter(words.flat_map(|nth| mix(seed ^ nth).to_le_bytes()));
        self.store(sim, address, &all[..bytes as usize]).await.map(|()| bytes)
    }

    async fn pause(&self, sim: &Sim, address: u64, start: Option<u64>) -> Option<Reply> {
        let deadline = self.deadline(sim, address, start).await;
        if let Ok(deadline) = deadline {
            self.reach(sim, deadline).await;
        }
        reply(deadline.map(|_| 0), Effect::Step)
    }

    async fn map_block(
        &self,
        sim: &Sim,
        [address, bytes, protection, flags, _, offset]: [u64; 6],
    ) -> Option<Reply> {
        let is_plain = (address, protection as u32, offset) == (0, PROT_READ | PROT_WRITE, 0)
            && flags as u32 & !PLAIN_FLAGS == 0
            && matches!(flags as u32 & MAP_TYPE, MAP_SHARED | MAP_PRIVATE)
            && self.state().maps_for_driver(slot_of(sim.process()));
        let unit = if flags as u32 & MAP_HUGETLB == 0 { PAGE_BYTES } else { HUGE_PAGE_BYTES };
        let bytes = bytes.checked_next_multiple_of(unit).filter(|&it| it > 0 && is_plain)?;
        Some((self.allocate(sim, [bytes, unit], Filling::Zeros).await, Effect::Progress))
    }

    /// Frees a block if that is just what is unmapped. The kernel unmaps parts of one.
    async fn unmap_block(&self, sim: &Sim, address: u64, bytes: u64) -> Option<Reply> {
        let end = address.checked_add(bytes.checked_next_multiple_of(PAGE_BYTES)?)?;
        let is_plain = {
            let state = self.state();
            let (kernel, space) =
                (&state.common.kernel, state.common.kernel.space_of(slot_of(sim.process())));
            let window = kernel.window_at(space, address);
            kernel.mapping_at(space, address).is_none()
                && window.contains(&address)
                && end <= window.end
        };
        (is_plain && bytes > 0 && address.is_multiple_of(PAGE_BYTES)).then_some(())?;
        let (before, rest) = self.measure(sim, address).await;
        if before >= PAGE_BYTES || rest >= end - address + PAGE_BYTES {
            self.state().common.driven.fixed.mapped.push(address);
            return None;
        }
        self.free(sim, address).await;
        Some((0, Effect::Progress))
    }
}
