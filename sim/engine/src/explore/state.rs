//! One state of the search, in its unpacked form, and its packing into bytes.

use super::knowledge::{Cached, Cursor};
use super::tasks::{NodeId, Pause};
use super::{Deadline, Interrupt, Outcome, Rules, Standing};
use crate::compact::{Packer, Unpacker};
use crate::execution::{Phase, ProcessSet, Processes, Rare, Script, SmallSet, Upcoming, World};
use crate::machine::encode::Codec;
use crate::set::first_processes;
use crashbed_memory::ProcessId;

/// The part of a state that is not in the world.
#[derive(Clone, Copy)]
pub(super) struct Ledger {
    pub standing: Standing,
    /// The crashes so far, including those that `frozen` and `dying` commit the run to.
    pub crashes: u32,
    /// The processes that take no more steps before the system crashes.
    pub frozen: SmallSet,
    /// Those that take no more steps, and crash as soon as their store buffers are empty.
    pub dying: SmallSet,
    /// The processes that crashed singly and have not restarted. A system crash may replace any one
    /// of those crashes.
    pub revocable: SmallSet,
    /// How many futex waits have ended spuriously or timed out early.
    pub early: u32,
}

impl Ledger {
    /// Whether a system crash can still come.
    #[inline]
    pub fn system_may_crash(&self, rules: &Rules) -> bool {
        !(self.frozen | self.revocable).is_empty()
            || rules.system_crashes && self.crashes < rules.crashes_max
    }
}

#[derive(Clone)]
pub(super) struct State {
    pub world: World,
    pub ledger: Ledger,
    pub outcome: Outcome,
    codec: Codec,
    /// What [`pack`](Self::pack) wrote.
    pub packed: Packer,
}

impl State {
    /// The state of a world that has just been reset. Others can be unpacked into a copy of it.
    pub fn first(world: &World, script: &Script, standing: Standing, rules: &Rules) -> Self {
        let (frozen, dying, revocable) = Default::default();
        let mut first = Self {
            world: world.clone(),
            ledger: Ledger { standing, crashes: 0, frozen, dying, revocable, early: 0 },
            outcome: Outcome::of(&[], script),
            codec: Codec::default(),
            packed: Packer::default(),
        };
        if !first.may_lose_power(rules) {
            first.world.machine.make_durable();
        }
        first
    }

    /// The processes that can step now. The explorer has so few that its sets are all small.
    #[inline(always)]
    pub fn runnable(&self) -> SmallSet {
        self.world.runnable().small()
    }

    /// The processes whose store buffers hold something.
    #[inline(always)]
    pub fn buffered(&self) -> SmallSet {
        self.world.machine.buffered().small()
    }

    /// Whether it still matters which writes are durable.
    #[inline]
    pub fn may_lose_power(&self, rules: &Rules) -> bool {
        let (machine, ledger) = (&self.world.machine, &self.ledger);
        machine.config().kind != crate::machine::MachineKind::Ppm && ledger.system_may_crash(rules)
            || self.hosts_crash(rules)
                && (!ledger.dying.is_empty() || ledger.crashes < rules.crashes_max)
    }

    /// Whether processes crash with their caches.
    #[inline]
    pub fn hosts_crash(&self, rules: &Rules) -> bool {
        self.world.machine.has_hosts() && rules.process_crashes && !rules.kills
    }

    /// Whether a system crash may replace that of a process which has not restarted.
    #[inline]
    pub fn revokes(&self, rules: &Rules) -> bool {
        rules.system_crashes
            && rules.deadline != Deadline::Crash
            && !rules.kills
            && !self.world.machine.has_hosts()
    }

    /// The processes that have stopped for a crash, and whose dead words may be poisoned. There are
    /// none while a write can still drain or be lost, or if the check for leaks will read memory.
    #[inline]
    pub fn poisonable(&self, rules: &Rules) -> SmallSet {
        let World { control, ending, .. } = &self.world;
        let stopped = control.down.small() | self.ledger.frozen;
        let is_kept = stopped.is_empty()
            || control.phase != Phase::Running
            || ending.leaks
            || !self.buffered().is_empty()
            || self.may_lose_power(rules);
        if is_kept { SmallSet::EMPTY } else { stopped }
    }

    pub fn pack(&mut self, rules: &Rules, cached: &mut Cached) -> Result<(), Interrupt> {
        self.pack_progress(cached);
        let (length, may_lose_power) = (self.packed.0.len(), self.may_lose_power(rules));
        let Self { world: World { machine, .. }, codec, packed, .. } = self;
        while codec.encode(machine, &cached.source.known().parts, may_lose_power, packed).is_none()
        {
            cached.source.learner()?.knowledge.parts.learn(machine);
            packed.0.truncate(length);
        }
        Ok(())
    }

    fn pack_progress(&mut self, cached: &Cached) {
        let Self { world: World { control, .. }, ledger, packed: out, .. } = self;
        let spins = cached.source.known().sharing.spins;
        out.0.clear();
        let Rare { sleeping, timed, dead, suspended } = control.rare;
        let is_rare = !(sleeping | dead | suspended).small().is_empty() || ledger.early != 0;
        // These two must come first, because the store compares them separately from the rest.
        out.put(ledger.crashes);
        out.put(ledger.revocable.bits() as u32);
        out.put(u32::from(is_rare) << 1 | u32::from(control.phase == Phase::Repairing));
        if is_rare {
            for set in [sleeping, timed, dead, suspended] {
                out.put(set.small().bits() as u32);
            }
            out.put(ledger.early);
        }
        out.put(ledger.standing.number << 1 | u32::from(ledger.standing.holds));
        for (process, life) in first_processes(control.lives.len()).zip(&control.lives) {
            let Cursor { node, kept } = cached.cursors[process.index()];
            let (kind, place) = match life.upcoming {
                Upcoming::Nothing | Upcoming::Check => (0, kept),
                Upcoming::Invoke(_) => (1, kept),
                Upcoming::InvokeRecovery(_) => (2, kept),
                Upcoming::Restart => (3, kept),
                Upcoming::Access | Upcoming::Complete(_) => (4, node.0),
            };
            // Only a later spin in the same task reads this bit, so clearing it otherwise merges
            // states.
            let waits = spins && life.upcoming == Upcoming::Access;
            let unchanged = if waits { control.unchanged.small() } else { SmallSet::EMPTY };
            let sets = [
                ledger.dying,
                control.spinning.small(),
                unchanged,
                ledger.frozen,
                control.down.small(),
                control.ready.small(),
            ];
            let flags =
                sets.iter().fold(0, |flags, set| flags << 1 | u32::from(set.contains(process)));
            out.put(flags << 3 | kind);
            out.put(life.invoked);
            out.put(place);
        }
        self.outcome.encode(out);
    }

    /// This must be a copy of the [first](Self::first) state.
    pub fn unpack(&mut self, bytes: &[u8], script: &Script, cached: &mut Cached) {
        let (input, known) = (&mut Unpacker(bytes), cached.source.known());
        let (World { control, history, machine, .. }, ledger) = (&mut self.world, &mut self.ledger);
        let (crashes, revocable, first) = (input.take(), input.take(), input.take());
        let set_of = |bits: u32| SmallSet::from_bits(bits.into());
        (control.rare, ledger.early) = if first & 2 == 0 {
            (Rare::default(), 0)
        } else {
            let [sleeping, timed, dead, suspended] =
                [(); 4].map(|()| set_of(input.take()).resized());
            (Rare { sleeping, timed, dead, suspended }, input.take())
        };
        (ledger.crashes, ledger.revocable) = (crashes, set_of(revocable));
        let standing = input.take();
        ledger.standing = Standing { number: standing >> 1, holds: standing & 1 != 0 };
        control.phase = if first & 1 != 0 { Phase::Repairing } else { Phase::Running };
        let mut sets = [SmallSet::EMPTY; 6];
        for process in ProcessId::all(control.lives.len()) {
            let (flags, invoked, place) = (input.take(), input.take(), input.take());
            let mut cursor = Cursor { node: NodeId(place), kept: place };
            let life = &mut control.lives[process.index()];
            life.invoked = invoked;
            life.upcoming = match (flags & 7, script.recovery) {
                (0, _) => Upcoming::Nothing,
                (1, _) => Upcoming::Invoke(script.operations[process.index()][invoked as usize]),
                (2, Some(op)) => Upcoming::InvokeRecovery(op),
                (3, _) => Upcoming::Restart,
                _ => match known.tasks.pause(cursor.node) {
                    Pause::Done(completion, kept) => {
                        cursor.kept = kept;
                        Upcoming::Complete(completion)
                    }
                    _ => Upcoming::Access,
                },
            };
            cached.cursors[process.index()] = cursor;
            for (place, set) in sets.iter_mut().rev().enumerate() {
                set.insert_if(process, flags >> (3 + place) & 1 != 0);
            }
        }
        let [dying, spinning, unchanged, frozen, down, ready] = sets;
        (ledger.dying, ledger.frozen) = (dying, frozen);
        (control.spinning, control.unchanged) = (spinning.resized(), unchanged.resized());
        (control.down, control.ready) = (down.resized(), ready.resized());
        // It matters only just after a process's own step, which sets it anew.
        control.amid = ProcessSet::EMPTY;
        history.clear();
        self.outcome.decode(input);
        self.codec.decode(machine, &known.parts, input);
        cached.interrupt = None;
        for sleeper in control.rare.sleeping.small() {
            self.world.fall_asleep(sleeper, &cached.request(sleeper));
        }
    }
}
