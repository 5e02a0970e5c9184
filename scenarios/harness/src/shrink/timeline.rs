//! What each process did, and which writes the crashes took back.

use crate::Entry;
use crate::run::{Budget, Instance};
use crashbed_engine::execution::{Choice, Execution, Upcoming, Watcher};
use crashbed_engine::machine::{Machine, PendingWrite};
use crashbed_memory::{Address, Instruction, ProcessId, Request, plan};
use rustc_hash::FxHashMap;

/// The number of a step, from 1. All steps of the constructor have the number 0.
pub(super) type Time = u32;

/// One access of a process, or the end of one of its tasks.
#[derive(Clone, Copy)]
pub(crate) struct Action {
    /// `None` for the end of a task.
    pub request: Option<Request>,
    /// Whether it is a CAS that succeeded.
    pub has_won: bool,
    pub(super) time: Time,
}

/// The oldest write that a crash takes back in one line.
pub(super) struct Loss {
    pub write: PendingWrite,
    pub cell: String,
    pub crash: Time,
}

#[derive(Default)]
pub(crate) struct Timeline {
    /// Each list holds the actions of one process from one crash to the next. Flushes and fences
    /// that a plan has added are left out.
    pub lives: Vec<Vec<Action>>,
    pub(super) losses: Vec<Loss>,
    /// For each store that has entered a buffer, by its step, the step at which it left.
    left: FxHashMap<Time, Time>,
    /// For each process, the stores that have entered its buffer since that was last empty.
    buffered: FxHashMap<ProcessId, Vec<Time>>,
    /// The crashes that lost a cache.
    crashes: Vec<Time>,
    present: FxHashMap<ProcessId, usize>,
    pending: Option<(ProcessId, Action)>,
}

impl Timeline {
    /// When others could first see what a step wrote.
    pub(super) fn visible(&self, time: Time) -> Time {
        self.left.get(&time).copied().unwrap_or(time)
    }

    fn note_kept(&mut self, machine: &Machine, unit: Address, writes: u32) {
        let Some(&write) = machine.writes_of(unit).nth(writes as usize) else { return };
        // On `cxl`, the lines that a crash hits are decided at once.
        let later = self.crashes.iter().copied().filter(|&crash| crash > write.tag);
        let crash = if machine.has_hosts() { later.max() } else { later.min() };
        let cell = machine.cell_name(write.address);
        self.losses.extend(crash.map(|crash| Loss { write, cell, crash }));
    }
}

impl Watcher for Timeline {
    fn before(&mut self, execution: &Execution, choice: Choice) {
        let (world, time) = (execution.world(), execution.steps() as Time + 1);
        if let Some(process) = choice.stepper() {
            let request = execution.request(process);
            let is_end = matches!(world.upcoming(process), Upcoming::Complete(_));
            if request.map_or(is_end, |it| !plan::is_added(&it)) {
                self.pending = Some((process, Action { request, has_won: false, time }));
            }
            if request.is_some_and(|it| it.instruction.stores()) {
                self.buffered.entry(process).or_default().push(time);
                self.left.insert(time, Time::MAX);
            }
        } else if execution.loses_writes(choice) {
            self.crashes.push(time);
        }
        match choice {
            Choice::Keep(unit, writes) => self.note_kept(&world.machine, unit, writes),
            Choice::Drain(process, position) => {
                let entry = world.machine.buffered_at(process, position as usize);
                self.left.extend(entry.filter(|it| it.0.stores()).map(|it| (it.2, time)));
            }
            Choice::Crash(process) => drop(self.present.remove(&process)),
            Choice::CrashAll => self.present.clear(),
            _ => {}
        }
    }

    fn after(&mut self, execution: &Execution, _: Choice) {
        let (world, now) = (execution.world(), execution.steps() as Time);
        if let Some((process, action)) = self.pending.take() {
            let life = *self.present.entry(process).or_insert(self.lives.len());
            self.lives.resize(self.lives.len().max(life + 1), Vec::new());
            self.lives[life].push(action.answered(world.reply));
        }
        let emptied = self.buffered.iter_mut().filter(|it| world.machine.buffer_len(*it.0) == 0);
        for store in emptied.flat_map(|it| it.1.drain(..)) {
            self.left.entry(store).and_modify(|left| *left = now.min(*left));
        }
    }
}

impl Action {
    fn answered(self, reply: u128) -> Self {
        let wins = |it: Request| it.instruction == Instruction::Cas && it.expected == reply;
        Self { has_won: self.request.is_some_and(wins), ..self }
    }
}

/// The constructor's actions.
pub(crate) fn constructor(entry: &Entry, budget: &Budget) -> Vec<Action> {
    let mut actions = Vec::new();
    Instance::watch_constructor(entry, budget, &mut |machine, request| {
        let seen = machine.visible(request.address, request.bytes()).unwrap_or_default();
        let action = Action { request: Some(*request), has_won: false, time: 0 };
        actions.extend((!plan::is_added(request)).then(|| action.answered(seen)));
    });
    actions.push(Action { request: None, has_won: false, time: 0 });
    actions
}
