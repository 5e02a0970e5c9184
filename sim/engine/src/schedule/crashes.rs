//! When crashes and suspensions come, and whom they hit.

use super::dice::Chance;
use super::trigger::{Aim, Trigger};
use super::{CrashKinds, Dice, Profile};
use crate::execution::{Choice, Execution, Kinds, Phase, Point, Steps};
use crashbed_memory::ProcessId;

/// Where both kinds are allowed, each run picks one of these as its `system_odds`: no crash, half
/// of the crashes or all of them are of the whole system.
const SYSTEM_ODDS: [usize; 4] = [0, 2, 2, 4];
const SYSTEM_OUT_OF: usize = 4;

/// How often a run may suspend more than one process.
const MANY_SUSPENSIONS: Chance = Chance(1, 4);

/// How often a run that has had a crash gets a further one after its last return.
const CRASH_AT_END: Chance = Chance(1, 6);

/// How often a crash is aimed at a line of the source, and not at a kind of step.
const AT_ANY_LINE: Chance = Chance(1, 4);

/// How often the next crash is aimed at the recovery from this one.
const IN_RECOVERY: Chance = Chance(1, 3);

/// How often a crash at the first step of a recovery comes before that step.
const BEFORE_RECOVERY: Chance = Chance(1, 4);

/// How often a crash that waits for a stalled process hits the running one instead.
const RUNNING_VICTIM: Chance = Chance(1, 4);

/// How often a crash hits any process, and not the one that it was aimed at.
const ANY_VICTIM: Chance = Chance(1, 8);

/// What happens when the trigger fires.
#[derive(Clone, Copy, Debug)]
enum Then {
    Before,
    After,
    /// The crash follows so many more steps of the same process.
    Later(usize),
}

#[derive(Clone, Debug)]
pub(super) struct Crashes {
    crashes_max: usize,
    kinds: CrashKinds,
    /// The most suspensions in a run.
    pub suspensions_max: usize,
    /// The crashes and suspensions to come, and how many of them are suspensions.
    pub left: usize,
    suspensions_left: usize,
    pub trigger: Trigger,
    then: Then,
    /// The step at which the next crash comes, once that is known.
    pub due_at: usize,
    /// Out of [`SYSTEM_OUT_OF`]: how likely a crash is to be of the whole system.
    system_odds: usize,
    /// The stalled process that the next crash is to hit before it runs again.
    stalled: Option<ProcessId>,
    has_crashed: bool,
}

impl Crashes {
    pub fn new(crashes_max: usize, kinds: CrashKinds) -> Self {
        let (trigger, then, due_at) = (Trigger::NEVER, Then::After, usize::MAX);
        Self {
            crashes_max,
            kinds,
            suspensions_max: 0,
            left: 0,
            suspensions_left: 0,
            trigger,
            then,
            due_at,
            system_odds: 0,
            stalled: None,
            has_crashed: false,
        }
    }

    pub fn start(&mut self, dice: &mut Dice) {
        self.system_odds = match self.kinds {
            CrashKinds::Any => dice.pick(&SYSTEM_ODDS),
            CrashKinds::Process | CrashKinds::Kill => 0,
            CrashKinds::System => SYSTEM_OUT_OF,
        };
        self.left = if dice.coin() { self.crashes_max } else { dice.below(self.crashes_max + 1) };
        if self.suspensions_max > 0 {
            let most = if dice.hits(MANY_SUSPENSIONS) { self.suspensions_max } else { 1 };
            self.suspensions_left = dice.below(most + 1);
            self.left += self.suspensions_left;
        }
        self.has_crashed = false;
        self.disarm();
    }

    /// Decides what becomes of the remaining crashes when the run has no step left. If there has
    /// been no crash yet, one happens now. Otherwise that is rare, because most crashes would then
    /// come after the last return.
    pub fn end(&mut self, now: usize, dice: &mut Dice) {
        if self.due_at > now && self.has_crashed && !dice.hits(CRASH_AT_END) {
            self.left = 0;
            self.disarm();
        } else {
            self.due_at = 0;
        }
    }

    fn disarm(&mut self) {
        (self.trigger, self.due_at, self.stalled) = (Trigger::NEVER, usize::MAX, None);
    }

    /// Aims the next crash anywhere in the rest of the run, but mostly next to a write.
    pub fn aim(&mut self, now: usize, profile: &Profile, dice: &mut Dice) {
        if self.left == 0 {
            return;
        }
        (self.trigger, self.then) = if dice.hits(AT_ANY_LINE) {
            (profile.any_point(now, dice), Then::After)
        } else {
            let (kinds, then) = dice.pick(&[
                (Kinds::ALL, Then::After),
                (Kinds::WRITES, Then::After),
                (Kinds::WRITES, Then::After),
                (Kinds::WRITES, Then::Before),
                (Kinds::of(Point::Return), Then::After),
            ]);
            (Trigger::new(profile.first_of(self.left, now, dice), Aim::Any(kinds)), then)
        };
    }

    /// Makes sure that a crash is left for [`aim_past`](Self::aim_past). It gives `false` if the
    /// campaign has no crashes.
    pub fn reserve(&mut self) -> bool {
        self.left = self.left.max(self.crashes_max.min(1));
        self.left > 0
    }

    /// Aims the next crash a little after a process was stalled, when others may have acted on its
    /// unfinished writes.
    pub fn aim_past(&mut self, stalled: ProcessId, now: usize, profile: &Profile, dice: &mut Dice) {
        let returns = Kinds::of(Point::Return);
        let kinds = dice.pick(&[returns, returns, Kinds::WRITES, Kinds::ALL]);
        let within = profile.operation_steps * dice.pick(&[1, 2]);
        let from = now + dice.below(within);
        (self.trigger, self.then) = (Trigger::new(from, Aim::Any(kinds)), Then::After);
        self.stalled = Some(stalled);
    }

    /// Makes the crash due at once if it is meant to find this process still stalled.
    #[inline(always)]
    pub fn wakes(&mut self, process: ProcessId) -> bool {
        let is_last_chance = self.stalled == Some(process) && self.due_at != 0;
        if is_last_chance {
            self.due_at = 0;
        }
        is_last_chance
    }

    /// Aims the next crash at the recovery from the one just made.
    fn aim_at_recovery(&mut self, now: usize, crash: Choice, profile: &Profile, dice: &mut Dice) {
        // A system crash is followed by its repair, if there is one.
        let at_once = crash == Choice::CrashAll && dice.coin();
        let kinds = if at_once { Kinds::ALL } else { Kinds::of(Point::Restart) };
        self.trigger = Trigger::new(now, Aim::Any(kinds));
        self.then = match dice.any_scale(profile.operation_steps) - 1 {
            0 if dice.hits(BEFORE_RECOVERY) => Then::Before,
            steps => Then::Later(steps),
        };
    }

    /// Looks at the step that `process` is about to take, and says whether the trigger has fired.
    #[inline]
    pub fn watch(&mut self, execution: &Execution, process: ProcessId, next: Steps) -> bool {
        let fires = self.trigger.fires(execution, process, next);
        if fires {
            let now = execution.steps();
            (self.trigger, self.then, self.due_at) = match self.then {
                Then::Before => (Trigger::NEVER, Then::Before, now),
                Then::After | Then::Later(0) => (Trigger::NEVER, Then::After, now + 1),
                Then::Later(steps) => {
                    (Trigger::new(now + 1, Aim::Of(process)), Then::Later(steps - 1), usize::MAX)
                }
            };
        }
        fires
    }

    /// Makes the crash that is due, unless everyone is down, and aims the next.
    pub fn make(
        &mut self,
        execution: &Execution,
        current: ProcessId,
        profile: &Profile,
        dice: &mut Dice,
    ) -> Option<Choice> {
        let (world, now) = (execution.world(), execution.steps());
        let suspends = self.suspensions_left > 0 && dice.below(self.left) < self.suspensions_left;
        let up = if suspends { world.suspendable() } else { world.mortal() };
        let has_ended = world.runnable().is_empty();
        let is_repairing = world.control.phase == Phase::Repairing;
        let crash = if !suspends && (is_repairing || dice.below(SYSTEM_OUT_OF) < self.system_odds) {
            Choice::CrashAll
        } else if up.is_empty() {
            return None;
        } else {
            let aimed = self.stalled.filter(|_| !dice.hits(RUNNING_VICTIM)).unwrap_or(current);
            let hits = up.contains(aimed) && !has_ended && !dice.hits(ANY_VICTIM);
            let victim = if hits { aimed } else { dice.member_of(up) };
            match self.kinds {
                _ if suspends => Choice::Suspend(victim),
                CrashKinds::Kill => Choice::Kill(victim),
                _ => Choice::Crash(victim),
            }
        };
        self.suspensions_left -= usize::from(suspends);
        (self.left, self.has_crashed) = (self.left - 1, true);
        self.disarm();
        let recovers = matches!(crash, Choice::Crash(_) | Choice::CrashAll);
        if self.left > 0 && recovers && (has_ended || dice.hits(IN_RECOVERY)) {
            self.aim_at_recovery(now + 1, crash, profile, dice);
        } else {
            self.aim(now + 1, profile, dice);
        }
        Some(crash)
    }
}
