//! The accesses that are steps. The machine orders them, and their bytes stay in the kernel's frames.

use super::Simulation;
use super::lane::Pending;
use super::port::{Asked, number};
use super::races::Use as Noted;
use super::state::{State, Thread, slot_of};
use crate::operations::instruction;
use crashbed_engine::execution::{Scrutiny, Sim};
use crashbed_linux::{Page, Place, Slot, Translation};
use crashbed_memory::{Address, Instruction, Memory, Request, Site};
use crashbed_x86::{Access, Fault, Operation, Update, Use};

/// A thread that has made more steps than this since it last read the clock is not just polling it.
const POLLING_STEPS_MAX: u32 = 8;

/// The request for an access whose bytes the engine knows by this address.
fn request(access: &Access, address: u64, site: Site) -> Request {
    let (instruction, operands) =
        (instruction(access.operation), [access.expected, access.operand]);
    if access.operation == Operation::Time {
        return Request::bare(Instruction::Call).at(site);
    } else if !instruction.accesses() {
        return Request::bare(instruction).at(site);
    }
    let request =
        Request::of_machine_code(instruction, Address::new(address), access.bytes, operands);
    request.continuing(access.is_continuation).at(site)
}

impl State {
    pub(super) fn read(&self, offset: usize, bytes: u8) -> u128 {
        number(&self.common.kernel.frames.bytes[offset..][..bytes.into()])
    }

    fn write(&mut self, offset: usize, bytes: u8, bits: u128) {
        let (kernel, new) = (&mut self.common.kernel, &bits.to_le_bytes()[..bytes.into()]);
        let held = &mut kernel.frames.bytes[offset..][..new.len()];
        kernel.has_changed |= held != new;
        held.copy_from_slice(new);
    }

    fn take_effect(&mut self, Pending { place, bytes, bits, clock }: Pending) {
        if let Some(bits) = bits
            && let Some(offset) = self.common.kernel.offset_of(place, Use::Write)
        {
            self.write(offset, bytes, bits);
            clock.inspect(|clock| self.common.races.publish(place, bytes.into(), clock));
        }
    }

    /// Lets a thread's oldest store to a place take effect.
    pub(super) fn land(&mut self, slot: Slot, place: Place) {
        let pending = &mut self.thread(slot).lane.pending;
        if let Some(store) =
            pending.iter().position(|it| it.place == place).and_then(|nth| pending.remove(nth))
        {
            self.take_effect(store);
        }
    }

    /// Lets some of a thread's stores take effect before they leave the machine's buffer.
    pub(super) fn land_early(&mut self, slot: Slot, is_picked: impl Fn(&Pending) -> bool) {
        for nth in 0..self.thread(slot).lane.pending.len() {
            let store = &mut self.thread(slot).lane.pending[nth];
            if is_picked(store) {
                let early =
                    Pending { bits: store.bits.take(), clock: store.clock.take(), ..*store };
                self.take_effect(early);
            }
        }
    }

    pub(super) fn land_all(&mut self, slot: Slot) {
        self.land_early(slot, |_| true);
    }

    /// Does so for all threads of a thread's process, as an interrupt of their processors would.
    pub(super) fn land_process(&mut self, slot: Slot) {
        let kernel = &self.common.kernel;
        kernel.slots_of(kernel.ids(slot).0).into_iter().for_each(|it| self.land_all(it));
    }

    /// Notes that a thread is about to read the clock.
    pub(super) fn before_reading(&mut self, slot: Slot) {
        if std::mem::take(&mut self.thread(slot).lane.work) > POLLING_STEPS_MAX {
            self.common.kernel.calm(slot);
        }
    }

    /// Answers a thread that reads the time-stamp counter, which counts nanoseconds.
    pub(super) fn read_time(&mut self, slot: Slot) {
        self.before_reading(slot);
        let now = self.common.kernel.read_clock(slot);
        self.thread(slot).loops.note_opaque();
        self.thread(slot).cpu.answer(now.into());
        self.note_news();
    }

    /// The page of an access, and the first of its bytes that may not be used.
    fn locate(&mut self, slot: Slot, access: &Access) -> Result<(Page, Option<u64>), Fault> {
        let (how, space) = (use_of(access), self.thread(slot).lane.space());
        let (lane, kernel) = (&mut self.threads[usize::from(slot)], &mut self.common.kernel);
        lane.lane.catch_up(kernel, &mut lane.cpu.memory);
        let kept = lane.lane.page(access.address, how).map(Translation::Page);
        let Ok(Translation::Page(page)) =
            kept.map_or_else(|| kernel.translate(space, access.address, how), Ok)
        else {
            return Err(Fault::Page(access.address, how));
        };
        Ok((page, page.first_forbidden(&kernel.frames.bytes, access.address, access.bytes.into())))
    }

    /// Makes an access that has been granted, unless a signal or a fault comes first. Bytes from
    /// `excused` on were forbidden when it was asked for.
    fn perform(
        &mut self,
        sim: &Sim,
        asked: &Asked,
        posted: &Request,
        excused: Option<u64>,
    ) -> Result<(), Fault> {
        let (slot, Asked { access, place, .. }) = (slot_of(sim.process()), *asked);
        let stores = posted.instruction.stores();
        let may_stop = !self.thread(slot).cpu.is_amid_instruction();
        let goes_on = self.lives(slot) && !(may_stop && self.common.kernel.has_signal(slot));
        let found = (goes_on && posted.instruction.accesses()).then(|| {
            match self.locate(slot, &access)? {
                (_, Some(bad)) if Some(bad) != excused => Err(Fault::Guarded(bad, use_of(&access))),
                (page, _) => Ok(page),
            }
        });
        if stores {
            let page = found.and_then(Result::ok).filter(|it| it.place_of(access.address) == place);
            self.issue(slot, asked, page);
        }
        self.finish_step(sim, slot);
        if !goes_on {
            self.take_signals(slot);
            return Ok(());
        }
        let seen = match found.transpose()? {
            Some(_) if stores => 0,
            // Stores that have landed may have given the page another frame.
            Some(_) => self
                .locate(slot, &access)
                .map(|(page, _)| self.read_or_update(slot, asked, &page))?,
            None => 0,
        };
        if self.common.scrutiny == Scrutiny::Story {
            self.tell_access(slot, asked, posted, seen);
        }
        if access.operation == Operation::Time {
            self.read_time(slot);
            return Ok(());
        }
        let (Thread { cpu, loops, lane }, mut request) = (self.thread(slot), *posted);
        request.address = Address::new(access.address);
        loops.note(cpu.registers.rip, &request, seen);
        cpu.answer(seen);
        lane.jumps = 0;
        Ok(())
    }

    /// Notes a store that has entered the machine's buffer. Without a page it is never made.
    fn issue(&mut self, slot: Slot, &Asked { access, place, spot }: &Asked, page: Option<Page>) {
        let (is_audited, Thread { cpu, lane, .. }) =
            (self.is_audited(), &mut self.threads[usize::from(slot)]);
        let (common, bytes) = (&mut self.common, access.bytes);
        let clock = (is_audited && page.is_some()).then(|| {
            let noted = Noted { actor: lane.actor, spot, writes: true, overtakes: false };
            common.races.note(noted, place, bytes.into(), &mut common.spots);
            common.races.release(lane.actor)
        });
        // Its own loads must find it, even through another mapping of the page.
        match page {
            Some(page) if page.is_shared && !lane.holds(page.place, crashbed_x86::PAGE_BYTES) => {
                cpu.memory.evict_all()
            }
            _ => cpu.memory.evict(access.address),
        }
        lane.pending.push_back(Pending { place, bytes, bits: page.map(|_| access.operand), clock });
    }

    fn read_or_update(
        &mut self,
        slot: Slot,
        &Asked { access, spot, .. }: &Asked,
        page: &Page,
    ) -> u128 {
        let (offset, place, bytes) =
            (page.offset_of(access.address), page.place_of(access.address), access.bytes);
        let (visible, lane) = (self.read(offset, bytes), &self.threads[usize::from(slot)].lane);
        let (seen, actor, is_forwarded) =
            (lane.read_through(place, bytes, visible), lane.actor, lane.holds(place, bytes.into()));
        let mut writes = false;
        if let Operation::Locked(update) = access.operation {
            writes = update != Update::CompareAndSwap || seen == access.expected;
            self.write(offset, bytes, update.apply(seen, access.expected, access.operand));
        }
        if self.is_audited() {
            let (races, spots) = (&mut self.common.races, &mut self.common.spots);
            if !is_forwarded {
                races.acquire(actor, place, bytes.into());
            }
            races.note(Noted { actor, spot, writes, overtakes: false }, place, bytes.into(), spots);
            if writes {
                let clock = races.release(actor);
                races.publish(place, bytes.into(), &clock);
            }
        }
        seen
    }
}

fn use_of(access: &Access) -> Use {
    if access.operation == Operation::Load { Use::Read } else { Use::Write }
}

impl Simulation {
    /// Makes the access for which a thread's processor is suspended.
    #[inline(always)]
    pub(super) async fn access(&self, sim: &Sim, asked: Asked) {
        let slot = slot_of(sim.process());
        let (request, excused) = {
            let mut state = self.state();
            let request = request(&asked.access, asked.place.0, state.site(slot));
            let is_load = request.instruction == Instruction::Load;
            (request, is_load.then(|| state.locate(slot, &asked.access).ok()?.1).flatten())
        };
        self.turn(sim, request).await;
        let mut state = self.state();
        if let Err(fault) = state.perform(sim, &asked, &request, excused) {
            state.raise(slot, fault);
        }
    }
}
