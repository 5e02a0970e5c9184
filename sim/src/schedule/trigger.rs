//! The moments that crashes and stalls are aimed at.

use crate::execution::{Execution, Point};

/// What the step just taken must be.
#[derive(Clone, Copy, Debug)]
pub(super) enum Aim {
    Anything,
    Write,
    /// The step before a write.
    BeforeWrite,
    Return,
    At(Point),
    /// Any step of a process's recovery, or of a repair.
    Recovery,
}

/// Fires at the first step from `from` on that fits its aim, after letting `skip` of them pass.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trigger {
    pub from: usize,
    pub aim: Aim,
    pub skip: usize,
}

impl Trigger {
    pub const NEVER: Self = Self { from: usize::MAX, aim: Aim::Anything, skip: 0 };

    /// `recovering` has a bit for each process that has crashed and not invoked anything since.
    #[inline]
    pub fn fires(&mut self, execution: &Execution, recovering: u64) -> bool {
        if execution.steps() < self.from {
            return false;
        }
        // Each step counts once, however many choices are asked for before the next.
        self.from = execution.steps() + 1;
        let (process, last) = execution.last_point();
        let writes = |point| matches!(point, Point::Access(_, instruction) if instruction.writes());
        let fits = match (self.aim, last) {
            (Aim::Anything, _) => true,
            (Aim::Write, _) => writes(last),
            (Aim::BeforeWrite, _) => writes(execution.next_point(process)),
            (Aim::Return, _) => last == Point::Return,
            (Aim::At(Point::Access(site, kind)), Point::Access(other, other_kind)) => {
                kind == other_kind && site.is(other)
            }
            (Aim::At(point), _) => point == last,
            (Aim::Recovery, _) => recovering >> process.index() & 1 != 0 && last != Point::Crash,
        };
        if fits && self.skip > 0 {
            self.skip -= 1;
            return false;
        }
        fits
    }
}
