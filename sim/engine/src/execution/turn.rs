//! One process's steps within a [`Stretch`], in a run that nobody watches.
//!
//! The mailbox serves accesses. That leaves the first step, and those from one operation to the next.
//! A fuzzer spends much of its time here, so all that is rare is out of line.

use super::live::{Live, Port};
use super::stretch::{Steps, Stretch};
use super::task::{Completion, Fault, Next, OpId, Point, Processes, Script};
use super::world::{Upcoming, World};
use crashbed_memory::ProcessId;

pub(super) struct Turn<'a> {
    world: &'a mut World,
    port: Port<'a>,
    script: &'a Script,
    process: ProcessId,
    stretch: Stretch,
}

/// A box keeps it in a register.
type Taken = Result<(), Box<Fault>>;

impl<'a> Turn<'a> {
    #[inline(always)]
    pub fn new(
        world: &'a mut World,
        live: &'a mut Live,
        script: &'a Script,
        process: ProcessId,
        stretch: Stretch,
    ) -> Self {
        let port = live.port(process);
        port.allow(stretch);
        Self { world, port, script, process, stretch }
    }

    #[inline(always)]
    pub fn take(mut self) -> Taken {
        let mut completion = match self.world.control.lives[self.process.index()].upcoming {
            Upcoming::Access => self.access()?,
            Upcoming::Invoke(op) => self.invoke(op)?,
            Upcoming::Complete(completion) => Some(completion),
            _ => self.other_step()?,
        };
        while let Some(ended) = completion {
            self.count(Point::Return);
            self.world.complete(self.process, ended, self.script, &mut self.port);
            completion = match self.world.control.lives[self.process.index()].upcoming {
                Upcoming::Invoke(op) if self.covers(Point::Invoke) => self.invoke(op)?,
                _ => None,
            };
        }
        Ok(())
    }

    #[inline(always)]
    fn count(&mut self, point: Point) {
        self.port.mailbox.last.set(point);
        self.world.machine.set_tag(self.world.machine.tag() + 1);
    }

    #[inline(always)]
    fn covers(&self, point: Point) -> bool {
        self.stretch.covers(self.world.machine.tag() as usize, Steps::of(point))
    }

    // Each of these gives how the task ends, if that is the next step of the turn.

    #[inline(always)]
    fn access(&mut self) -> Result<Option<Completion>, Box<Fault>> {
        let request = self.port.request(self.process);
        let Some(reply) = self.world.machine.execute_simply(self.process, &request) else {
            return self.other_step();
        };
        self.count(Point::Access(request.site, request.instruction));
        let process = self.process;
        self.go_on(
            #[inline(always)]
            |port| port.resume(process, reply),
        )
    }

    #[inline(always)]
    fn invoke(&mut self, op: OpId) -> Result<Option<Completion>, Box<Fault>> {
        self.count(Point::Invoke);
        let (process, task) = (self.process, self.world.call(self.process, op, 1));
        self.go_on(
            #[inline(always)]
            |port| port.begin(process, task),
        )
    }

    /// Lets the process run to its next pause.
    #[inline(always)]
    fn go_on(
        &mut self,
        run: impl FnOnce(&mut Port<'a>) -> Next,
    ) -> Result<Option<Completion>, Box<Fault>> {
        let next = self.port.with_machine(&mut self.world.machine, run);
        self.world.note_changes();
        match next {
            Next::Done(completion) if self.covers(Point::Return) => return Ok(Some(completion)),
            Next::Reserve(..) => {
                return self.reborrow().rarely(|it| it.world.pause(it.process, next, &mut it.port));
            }
            Next::Done(completion) => self.world.pause_at_end(self.process, completion),
            Next::Access => {
                self.world.pause_at(self.process, self.port.request(self.process).instruction)
            }
        }
        Ok(None)
    }

    #[inline(always)]
    fn other_step(&mut self) -> Result<Option<Completion>, Box<Fault>> {
        self.reborrow().rarely(|it| {
            it.count(it.world.point(it.process, &it.port));
            it.world.step(it.process, it.script, &mut it.port)
        })
    }

    /// A copy, so that this one can stay in registers.
    #[inline(always)]
    fn reborrow(&mut self) -> Turn<'_> {
        Turn { world: self.world, port: self.port.reborrow(), ..*self }
    }

    #[inline(never)]
    fn rarely(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<Option<Completion>, Box<Fault>> {
        work(self)?;
        Ok(match self.world.upcoming(self.process) {
            Upcoming::Complete(completion) if self.covers(Point::Return) => Some(completion),
            _ => None,
        })
    }
}
