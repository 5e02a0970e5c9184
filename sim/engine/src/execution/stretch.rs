//! How far a process may go before its chooser must be asked again.

use super::Point;
use crashbed_memory::{Instruction, Site};

/// A set of kinds of step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Kinds(u32);

impl Kinds {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u32::MAX);
    /// The accesses that can be made in several ways by a process that is awake.
    pub const PICKED: Self = Self::access(Instruction::Random)
        .and(Self::access(Instruction::Wake))
        .and(Self::access(Instruction::Allocate));
    /// The accesses that the world answers, and not the machine.
    pub const SERVED: Self = Self::PICKED
        .and(Self::access(Instruction::Free))
        .and(Self::access(Instruction::Measure))
        .and(Self::access(Instruction::Tick))
        .and(Self::access(Instruction::Spin))
        .and(Self::access(Instruction::IsDead))
        .and(Self::access(Instruction::Wait))
        .and(Self::access(Instruction::Sleep));
    pub const WRITES: Self = {
        let (mut kinds, mut rest) = (Self(0), Instruction::ALL);
        while let [first, others @ ..] = rest {
            if first.writes() {
                kinds = kinds.and(Self::access(*first));
            }
            rest = others;
        }
        kinds
    };

    #[inline(always)]
    pub const fn access(instruction: Instruction) -> Self {
        Self(16 << instruction as u32)
    }

    #[inline(always)]
    pub const fn of(point: Point) -> Self {
        match point {
            Point::Access(_, instruction) => Self::access(instruction),
            Point::Invoke => Self(1),
            Point::Return => Self(2),
            Point::Restart => Self(4),
            Point::Start | Point::Crash => Self(8),
        }
    }

    #[inline(always)]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub const fn holds(self, point: Point) -> bool {
        self.0 & Self::of(point).0 != 0
    }
}

/// A set of steps, by their kinds and their source lines. Lines are hashed to 32 bits, so the set
/// may hold more than was put in. That only ends a stretch early.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Steps(u64);

impl Steps {
    #[inline(always)]
    pub const fn of_kinds(kinds: Kinds) -> Self {
        Self(kinds.0 as u64)
    }

    #[inline(always)]
    pub fn at(site: Site) -> Self {
        Self(1 << (32 | site.digest() & 31))
    }

    /// The kind and the line of one step.
    #[inline(always)]
    pub fn of(point: Point) -> Self {
        let line = if let Point::Access(site, _) = point { Self::at(site).0 } else { 0 };
        Self(line | u64::from(Kinds::of(point).0))
    }

    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether they have a kind or a line in common.
    #[inline(always)]
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[inline(always)]
    pub fn has(self, kinds: Kinds) -> bool {
        self.meets(Self::of_kinds(kinds))
    }
}

/// The steps for which a chooser would go on choosing the same process, with no change to itself.
/// An execution that nobody watches makes them without suspending the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stretch {
    /// The stretch ends once the run has made this many choices.
    until: usize,
    /// It also ends before any of these steps.
    stops: Steps,
}

impl Stretch {
    pub(crate) const ENDLESS: Self = Self { until: u32::MAX as usize, stops: Steps(0) };

    #[inline(always)]
    pub(crate) fn ending_by(self, steps: usize) -> Self {
        Self { until: self.until.min(steps), ..self }
    }

    #[inline(always)]
    pub(crate) fn ending_before(self, kinds: Kinds) -> Self {
        self.ending_at(Steps::of_kinds(kinds))
    }

    #[inline(always)]
    pub(crate) fn ending_at(self, steps: Steps) -> Self {
        Self { stops: self.stops.and(steps), ..self }
    }

    /// Whether the stretch is over, `steps` choices into the run.
    #[inline(always)]
    pub(crate) fn has_ended(&self, steps: usize) -> bool {
        steps >= self.until
    }

    /// Whether the stretch includes the step `next`, made `steps` choices into the run.
    #[inline(always)]
    pub(crate) fn covers(&self, steps: usize, next: Steps) -> bool {
        (steps < self.until) & !self.stops.meets(next)
    }
}
