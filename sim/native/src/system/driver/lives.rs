//! The starts and the crashes of a driver's processes, and the purity of a run.

use super::caller::Modes;
use super::library::GLOBALS;
use crate::system::Start;
use crate::system::state::{FIRST, State, process_of};
use crashbed_engine::execution::{HaltKind, Scrutiny};
use crashbed_engine::machine::Machine;
use crashbed_linux::{Pid, Slot, Status};
use crashbed_x86::PAGE_BYTES;
use linux_raw_sys::general::SIGKILL;
use std::ops::Range;

impl State {
    /// Acts once a run has become impure. From then on it is followed as a program's is.
    #[inline(always)]
    pub(in crate::system) fn heed_impurity(&mut self, slot: Slot) {
        let driven = &self.common.driven;
        if driven.shares && !driven.is_pure && !driven.is_heeded {
            self.turn_impure(slot);
        }
    }

    #[cold]
    fn turn_impure(&mut self, slot: Slot) {
        if self.common.driven.demands_purity {
            let what = "uses the kernel, another's stack or a library's own memory";
            let sentence = self.sentence(slot, what);
            self.common.driven.breach.get_or_insert(sentence.clone());
            HaltKind::Refusal.raise(sentence);
        }
        let driven = &mut self.common.driven;
        (driven.is_heeded, driven.has_been_impure, self.common.scrutiny) =
            (true, true, self.scrutiny);
        self.threads.iter_mut().for_each(|it| it.lane.forget(&mut it.cpu.memory));
    }

    /// The kernel releases a robust lock when its owner dies, which no pure task could do.
    pub(in crate::system) fn heed_robust_lock(&mut self, slot: Slot) {
        let dies = self.conditions.kills || self.conditions.crashes;
        let is_locked = self.thread(slot).lane.asked.instruction.is_locked();
        if dies && is_locked && self.common.kernel.is_at_robust_lock(slot) {
            self.common.driven.is_pure = false;
        }
    }

    /// Gives the pages that have been written in a home what they held at the start: all of them,
    /// or only those of its stack.
    pub(super) fn clean_home(&mut self, home: usize, keeps_locals: bool) {
        let (kernel, driven) = (&mut self.common.kernel, &mut self.common.driven);
        if driven.written[home].is_empty() {
            return;
        }
        let (space, top) = (kernel.space_of(FIRST), driven.fixed.homes[home].top());
        driven.written[home].retain(|&page| {
            let stays = keeps_locals && page >= top;
            if !stays {
                kernel.revert(space, page);
            }
            stays
        });
    }

    /// Ends the constructor. What it has left is the start of every run.
    pub(in crate::system) fn fix_driver(&mut self) {
        let (kernel, driven) = (&mut self.common.kernel, &mut self.common.driven);
        driven.is_probed = true;
        if !driven.shares {
            return;
        }
        let modes = Modes::of(&self.threads[usize::from(FIRST)].cpu.registers);
        kernel.swap_threads(FIRST, driven.processes as Slot);
        kernel.forget_thread(driven.processes as Slot);
        let space = kernel.space_of(FIRST);
        for home in &mut driven.fixed.homes[..2 * driven.processes] {
            modes.set(&mut home.registers);
            home.first_locals.resize((home.locals.end - home.locals.start) as usize, 0);
            kernel.peek(space, home.locals.start, &mut home.first_locals);
        }
        driven.fixed.window = kernel.window_at(space, GLOBALS);
        driven.written.iter_mut().for_each(Vec::clear);
        (driven.is_pure, driven.is_heeded, driven.has_been_impure) = (false, true, false);
        let caller = &mut self.threads[usize::from(FIRST)].lane.caller;
        (caller.home, caller.id) = (Some(0), Some(driven.fixed.homes[0].id));
    }

    /// Starts a run at next to no cost, if the last one was pure and nobody follows this one. It says
    /// whether it has.
    #[inline]
    pub(in crate::system) fn restart_purely(&mut self, scrutiny: Scrutiny) -> bool {
        if !self.common.driven.is_pure
            || self.common.scrutiny > Scrutiny::Steps
            || self.follows_at_once(scrutiny)
        {
            return false;
        }
        self.scrutiny = scrutiny;
        self.common.spots.forget_run();
        self.common.spots.is_learning = scrutiny == Scrutiny::Learning;
        (0..2 * self.common.driven.processes).for_each(|home| self.clean_home(home, false));
        let Self { threads, common, .. } = self;
        for (thread, home) in
            threads.iter_mut().zip(&common.driven.fixed.homes[..common.driven.processes])
        {
            thread.loops.leave();
            thread.lane.forget_past();
            let caller = &mut thread.lane.caller;
            (caller.id, caller.is_idle, caller.hangs, caller.has_buffered) =
                (Some(home.id), true, false, false);
        }
        (common.kernel.has_changed, common.driven.set_aside, self.changes) = (false, None, 0);
        true
    }

    /// Prepares a run whose kernel and threads are as at the start.
    pub(in crate::system) fn begin_driver(&mut self, start: &Start) {
        let driven = &mut self.common.driven;
        driven.fixed.clone_from(&start.fixed);
        driven.written.iter_mut().for_each(Vec::clear);
        driven.shares = !self.executable.library().opens();
        driven.is_pure = driven.shares && start.threads.len() == driven.processes;
        (driven.is_heeded, driven.is_probed) = (!driven.is_pure, false);
        (driven.set_aside, driven.leaving) = (None, None);
        if driven.is_pure {
            self.census = None;
            if !self.follows_at_once(self.scrutiny) {
                self.common.scrutiny = Scrutiny::Steps;
            }
        }
    }

    /// Whether a run is followed even while it is pure. Nothing can race until then, but a later
    /// race may be with an earlier access.
    fn follows_at_once(&self, scrutiny: Scrutiny) -> bool {
        scrutiny == Scrutiny::Footprints
            || scrutiny == Scrutiny::Accesses && self.common.driven.has_been_impure
    }

    /// Crashes or kills a process of the script.
    pub(in crate::system) fn strike_process(&mut self, machine: &mut Machine, slot: Slot) {
        self.thread(slot).loops.leave();
        if !self.common.driven.shares {
            self.land_process(slot);
            let pid = self.common.kernel.ids(slot).0;
            self.common.driven.leaving = Some(pid);
            self.common.kernel.end_process(pid, Status::Killed(SIGKILL));
            return self.absorb_strike();
        }
        self.abandon_locks(machine, slot);
        self.heed_impurity(slot);
        self.clean_home(slot.into(), false);
        if let Some(id) = self.thread(slot).lane.caller.id.filter(|_| !self.common.driven.is_pure) {
            self.common.kernel.drop_record_locks(id);
        }
        let caller = &mut self.thread(slot).lane.caller;
        (caller.id, caller.is_idle, caller.hangs) = (None, true, false);
        if !self.common.driven.is_pure {
            self.end_impurely(machine, slot);
        }
    }

    /// Ends a process's threads and its call of the kernel, and undoes what others wrote in its home.
    fn end_impurely(&mut self, machine: &mut Machine, slot: Slot) {
        self.land_all(slot);
        let is_its = |&it: &Slot| {
            it != slot && self.threads[usize::from(it)].lane.caller.owner == Some(slot)
        };
        for thread in Vec::from_iter(self.common.kernel.slots().filter(is_its)) {
            machine.drain_all(process_of(thread));
            self.land_all(thread);
            self.abandon_locks(machine, thread);
            self.common.kernel.end_thread(thread);
        }
        let (kernel, home) =
            (&mut self.common.kernel, &self.common.driven.fixed.homes[usize::from(slot)]);
        let space = kernel.space_of(slot);
        let pages = kernel.written_pages(space).into_iter().filter(|it| home.stack.contains(it));
        pages.for_each(|page| kernel.revert(space, page));
        kernel.interrupt(slot);
        self.absorb_strike();
    }

    /// Cuts the power of a shared space. All but the machine and the files goes back to the start.
    pub(in crate::system) fn strike_all(&mut self, start: &Start) {
        let processes = self.common.driven.processes;
        if self.common.driven.is_pure {
            (0..2 * processes).for_each(|home| self.clean_home(home, false));
        } else {
            self.common.kernel.reboot(&start.snapshot);
            self.common.races.forget_all();
            self.common.driven.written.iter_mut().for_each(Vec::clear);
            self.census = Some(Default::default());
            self.start_threads(start);
        }
        for thread in &mut self.threads[..processes] {
            thread.loops.leave();
            let caller = &mut thread.lane.caller;
            (caller.id, caller.is_idle, caller.hangs, caller.has_buffered) =
                (None, true, false, false);
        }
        self.common.driven.set_aside = None;
    }

    /// Whether the end of a process of the kernel is that of a process of the script, and was not meant.
    pub(in crate::system) fn is_untimely(&self, pid: Pid) -> bool {
        self.common.driven.leaving != Some(pid) && self.common.driven.fixed.pids.contains(&pid)
    }

    /// The words outside the machine that may point to its blocks.
    pub(in crate::system) fn roots(&mut self) -> Vec<u64> {
        if !self.common.driven.is_pure {
            return self.find_roots();
        } else if self.common.driven.first_roots.is_none() {
            self.common.driven.first_roots = Some(self.find_roots());
        }
        let mut roots = self.common.driven.first_roots.clone().unwrap_or_default();
        self.add_pointers(self.thread_locals(), &mut roots);
        roots
    }

    /// The thread-locals of the script's processes. Those of one that has been killed hold nothing.
    fn thread_locals(&self) -> Vec<Range<u64>> {
        let driven = &self.common.driven;
        driven.fixed.homes[..driven.processes].iter().map(|it| it.locals.clone()).collect()
    }

    fn find_roots(&mut self) -> Vec<u64> {
        let (kernel, fixed) = (&mut self.common.kernel, &self.common.driven.fixed);
        let mut roots = Vec::from_iter(kernel.rooms().into_iter().map(|it| it.start));
        roots.extend([fixed.root].iter().chain(&fixed.mapped));
        let (space, main) =
            (kernel.space_of(FIRST), fixed.homes.last().map_or(0..0, |it| it.stack.clone()));
        let is_library = |it: &u64| !fixed.span.contains(it) && !main.contains(it);
        let mut ranges = Vec::from_iter(
            kernel
                .written_pages(space)
                .into_iter()
                .filter(is_library)
                .map(|it| it..it + PAGE_BYTES),
        );
        let blocks = self.heap(FIRST).blocks().into_iter().filter(|it| it.freed_at.is_none());
        ranges.extend(blocks.map(|it| it.start..it.start + it.bytes));
        ranges.extend(self.thread_locals());
        self.add_pointers(ranges, &mut roots);
        roots.sort_unstable();
        roots.dedup();
        roots
    }

    fn add_pointers(&mut self, ranges: Vec<Range<u64>>, roots: &mut Vec<u64>) {
        let kernel = &mut self.common.kernel;
        for range in ranges {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            kernel.peek(kernel.space_of(FIRST), range.start, &mut bytes);
            let words = bytes.as_chunks().0.iter().map(|&it| u64::from_le_bytes(it));
            roots.extend(words.filter(|it| kernel.device.window.contains(it)));
        }
    }
}
