//! The moments that crashes and stalls are aimed at.

use crate::execution::{Kinds, Point, Stretch};
use crashbed_memory::ProcessId;

/// What a step must be.
#[derive(Clone, Copy, Debug)]
pub(super) enum Aim {
    Any(Kinds),
    At(Point),
    /// Any step of this process.
    Of(ProcessId),
}

/// Fires at the first step that fits its aim, once the run has made `from` choices.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trigger {
    pub from: usize,
    pub aim: Aim,
}

impl Trigger {
    pub const NEVER: Self = Self::anything(usize::MAX);

    pub const fn anything(from: usize) -> Self {
        Self { from, aim: Aim::Any(Kinds::ALL) }
    }

    /// Whether it fires at the step that `process` is about to take.
    #[inline(always)]
    pub fn fires(&self, now: usize, process: ProcessId, next: Point) -> bool {
        now >= self.from
            && match (self.aim, next) {
                (Aim::Any(kinds), _) => kinds.holds(next),
                (Aim::At(Point::Access(site, kind)), Point::Access(other, other_kind)) => {
                    kind == other_kind && site == other
                }
                (Aim::At(point), _) => point == next,
                (Aim::Of(wanted), _) => wanted == process,
            }
    }

    /// Cuts a stretch short wherever this may fire.
    #[inline]
    pub fn limit(&self, stretch: Stretch, now: usize) -> Stretch {
        match self.aim {
            _ if now < self.from => stretch.ending_by(self.from),
            Aim::Any(kinds) => stretch.ending_before(kinds),
            Aim::At(Point::Access(site, _)) => stretch.ending_at(site),
            Aim::At(point) => stretch.ending_before(Kinds::of(point)),
            Aim::Of(_) => stretch.ending_before(Kinds::ALL),
        }
    }
}
