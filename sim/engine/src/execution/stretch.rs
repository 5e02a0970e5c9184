//! How far a process may go before its chooser must be asked again.

use super::Point;
use crashbed_memory::{Instruction, Site};

/// A set of kinds of step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Kinds(u32);

impl Kinds {
    pub const ALL: Self = Self(u32::MAX);
    /// The accesses that can be made in several ways by a process that is awake.
    pub const PICKED: Self = Self::access(Instruction::Random)
        .and(Self::access(Instruction::Wake))
        .and(Self::access(Instruction::Allocate));
    /// Those that the world answers, and not the machine.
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

/// The steps for which a chooser would go on choosing the same process, with no change to itself.
/// An execution that nobody watches makes them without suspending the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stretch {
    /// It ends once the run has made so many choices,
    until: u32,
    /// or before a step of these kinds,
    kinds: Kinds,
    /// or before an access whose site's digest, modulo 32, is among these bits.
    lines: u32,
}

impl Stretch {
    pub(crate) const ENDLESS: Self = Self { until: u32::MAX, kinds: Kinds(0), lines: 0 };

    #[inline(always)]
    pub(crate) fn ending_by(self, steps: usize) -> Self {
        Self { until: (self.until as usize).min(steps) as u32, ..self }
    }

    #[inline(always)]
    pub(crate) fn ending_before(self, kinds: Kinds) -> Self {
        Self { kinds: self.kinds.and(kinds), ..self }
    }

    /// It may end before the accesses of some other lines as well.
    #[inline(always)]
    pub(crate) fn ending_at(self, site: Site) -> Self {
        Self { lines: self.lines | 1 << (site.digest() % 32), ..self }
    }

    /// Whether it includes the step `next`, made after so many choices.
    #[inline(always)]
    pub(crate) fn covers(&self, steps: usize, next: Point) -> bool {
        steps < self.until as usize
            && !self.kinds.holds(next)
            && !matches!(next, Point::Access(site, _) if self.lines >> (site.digest() % 32) & 1 != 0)
    }
}
