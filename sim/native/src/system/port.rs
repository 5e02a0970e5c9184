//! The bus of a running thread. It decides which accesses are steps, and checks the others.

use super::conflicts::{Evidence, SpotId, SpotIds, Spots};
use super::driver::{Driven, RETURN};
use super::heap::FREED;
use super::lane::Lane;
use super::races::{Races, Use as Noted};
use crate::code::{Atlas, Overreading};
use crate::loops::Surroundings;
use crashbed_engine::execution::Scrutiny;
use crashbed_linux::{Frames, GRANULE_BYTES, Guard, Kernel, Page, PageFault, Place, Translation};
use crashbed_memory::LINE_BYTES;
use crashbed_x86::{Access, Bus, Cpu, Fault, Memory, Operation, PAGE_BYTES, Target, Touch, Use};

/// A round of a loop that writes more pages than this is no wait.
const LAP_PAGES_MAX: usize = 16;

/// What all threads share.
pub(super) struct Common {
    pub kernel: Kernel,
    pub spots: Spots,
    pub races: Races,
    pub scrutiny: Scrutiny,
    /// The accesses that a trace should show although they are no steps, with the bytes before them.
    pub asides: Vec<(Touch, u128)>,
    /// Whether the present command has started a second thread or process.
    pub is_crowded: bool,
    /// Whether anyone else may come to see what is shared: another thread, or a recovery.
    pub is_seen: bool,
    pub driven: Driven,
}

/// What is known of one layout of code.
pub(super) struct View {
    pub atlas: Atlas,
    pub spots: SpotIds,
}

/// An access that waits to be a step.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub access: Access,
    /// Where its bytes are, if it has any.
    pub place: Place,
    pub spot: Option<SpotId>,
}

/// It lasts while the processor runs, and the frames are then the processor's.
pub(super) struct Port<'a> {
    pub common: &'a mut Common,
    pub lane: &'a mut Lane,
    pub view: &'a mut View,
    /// The page of the last translation that has led to the bus.
    pub found: (Place, Option<SpotId>),
    pub asked: Option<Asked>,
    /// The user's last jump, for [`Surroundings::is_step`].
    pub landmark: u64,
    /// Whether the thread's loop is being looked at for a pulse.
    pub is_at_pulse: bool,
}

impl Port<'_> {
    /// Does some work of the kernel, which needs the frames for it.
    #[inline]
    pub fn with_frames<T>(
        &mut self,
        memory: &mut Memory,
        work: impl FnOnce(&mut Common) -> T,
    ) -> T {
        std::mem::swap(&mut memory.frames, &mut self.common.kernel.frames.bytes);
        let result = work(self.common);
        std::mem::swap(&mut memory.frames, &mut self.common.kernel.frames.bytes);
        self.lane.catch_up(&self.common.kernel, memory);
        result
    }

    #[inline(never)]
    pub fn walk(&mut self, memory: &mut Memory, address: u64, how: Use) -> Result<Page, Fault> {
        let space = self.lane.space();
        match self.with_frames(memory, |it| it.kernel.translate(space, address, how)) {
            Ok(Translation::Page(page)) => {
                self.lane.keep(address, how, page);
                Ok(page)
            }
            Err(PageFault::Refused(_)) => Err(Fault::OutOfMemory),
            _ => Err(Fault::Page(address, how)),
        }
    }

    /// Whether a read of forbidden bytes is one of those that glibc's string routines make, and ignore.
    #[cold]
    fn is_excused(&mut self, frames: &[u8], page: &Page, touch: &Touch) -> bool {
        let is_good = |at: u64| {
            at / PAGE_BYTES == touch.address / PAGE_BYTES
                && page.first_forbidden(frames, at, 1).is_none()
        };
        let (start, end) = (touch.address, touch.address + touch.bytes as u64);
        // Near a page's end, they start at an aligned address before the string.
        let is_near_end = PAGE_BYTES - start % PAGE_BYTES <= 2 * LINE_BYTES;
        let is_freed = match page.guard {
            Guard::Shadow => frames[Frames::shadow_of(page.frame, start)] == FREED,
            guard => matches!(guard, Guard::Bounds(low, high) if low == high),
        };
        touch.how == Use::Read
            && match self.view.atlas.overreading(touch.rip) {
                Overreading::Never => false,
                Overreading::Words => touch.bytes == 1 && is_good(start - start % 4),
                Overreading::AtPointer => {
                    !is_freed
                        || is_near_end
                        || (start..end)
                            .step_by(GRANULE_BYTES as usize)
                            .chain([end - 1])
                            .any(is_good)
                }
                Overreading::Ahead => true,
            }
    }

    #[inline]
    fn spot(&mut self, address: u64, code: [u64; 2]) -> SpotId {
        let View { atlas, spots, .. } = self.view;
        self.common.spots.id(spots, atlas, code, self.lane.stack.contains(&address))
    }

    /// Whether other threads may use a page, or it may outlast a crash.
    #[inline(always)]
    fn is_open(&self, page: &Page, how: Use) -> bool {
        match page.is_shared {
            true => self.common.is_crowded || self.common.is_seen && how == Use::Write,
            false => page.is_writable && self.lane.has_company,
        }
    }

    /// Whether an address is in glibc's globals or the thread's own descriptor. Most locked
    /// instructions there meet no other thread's, so they are steps only if they have.
    #[inline]
    fn is_glibcs(&self, address: u64) -> bool {
        self.lane.descriptor.contains(&address) || self.view.atlas.is_glibcs(address)
    }

    /// Decides about an access to a page in a frame, and says whether it is a step.
    #[inline(always)]
    fn decide(&mut self, frames: &[u8], page: &Page, touch: &Touch) -> bool {
        let &Touch { address, bytes, how, is_locked, is_watched, rip, landmark } = touch;
        let (is_open, place) = (self.is_open(page, how), page.place_of(address));
        let is_locked = is_locked && !self.is_glibcs(address);
        let is_audited =
            is_open && self.common.is_crowded && self.common.scrutiny > Scrutiny::Steps;
        let spot = (is_open && !is_locked && (is_watched || is_audited))
            .then(|| self.spot(address, [rip, landmark]));
        if let Some(spot) =
            spot.filter(|_| self.lane.is_polling && !self.lane.stack.contains(&address))
        {
            self.common.spots.note(spot, Evidence::Raced);
        }
        let is_step = spot.is_some_and(|it| self.common.spots.steps(it))
            || is_open && (is_locked || page.is_shared && how == Use::Write)
            || self.lane.holds(place, bytes as u64);
        if is_step {
            self.found = (page.place, spot);
        } else if is_audited {
            let (actor, writes) = (self.lane.actor, how == Use::Write);
            let overtakes = writes && (self.lane.holds_any() || self.lane.caller.has_buffered);
            let noted = Noted { actor, spot, writes, overtakes };
            self.common.races.note(noted, place, bytes as u64, &mut self.common.spots);
            if self.common.scrutiny == Scrutiny::Story
                && spot.is_some_and(|it| self.common.spots.unstepped.contains(&it))
            {
                self.common
                    .asides
                    .push((*touch, number(&frames[page.offset_of(address)..][..bytes.min(16)])));
            }
        }
        is_step
    }

    /// Whether the processor may use all of a page in this way without asking again.
    #[inline(always)]
    fn may_cache(&self, page: &Page, address: u64, how: Use) -> bool {
        let start = address - address % PAGE_BYTES;
        let is_unguarded = match page.guard {
            Guard::None => true,
            Guard::Shadow => false,
            Guard::Bounds(low, high) => low <= start && start + PAGE_BYTES <= high,
        };
        let is_seen = self.common.scrutiny > Scrutiny::Steps || page.is_shared && how == Use::Write;
        is_unguarded
            && !(is_seen && self.is_open(page, how))
            && !self.lane.holds(page.place, PAGE_BYTES)
    }

    /// Notes that a page is about to be written without a step.
    #[inline(always)]
    fn note_write(&mut self, frames: &[u8], page: &Page, address: u64) {
        let (start, lane) = (address - address % PAGE_BYTES, &mut *self.lane);
        lane.has_written |= !lane.stack.contains(&address);
        if lane.lap.is_watched && !lane.lap.pages.contains(&start) {
            lane.lap.is_watched = lane.lap.pages.len() < LAP_PAGES_MAX;
            lane.lap.pages.push(start);
            lane.lap
                .before
                .extend_from_slice(&frames[page.frame as usize..][..PAGE_BYTES as usize]);
        }
    }
}

impl Bus for Port<'_> {
    fn translate(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault> {
        let &Touch { address, bytes, how, .. } = touch;
        let page =
            self.lane.page(address, how).map_or_else(|| self.walk(memory, address, how), Ok)?;
        if let Some(bad) = page.first_forbidden(&memory.frames, address, bytes)
            && !self.is_excused(&memory.frames, &page, touch)
        {
            return Err(Fault::Guarded(bad, how));
        } else if bytes > 0 && self.decide(&memory.frames, &page, touch) {
            return Ok(Target::Bus);
        }
        if how == Use::Write {
            self.note_write(&memory.frames, &page, address);
        }
        if bytes > 0 && self.may_cache(&page, address, how) {
            memory.cache(address, page.frame, how);
        }
        Ok(Target::Frame(page.offset_of(address)))
    }

    fn fetch(&mut self, memory: &mut Memory, address: u64, into: &mut [u8]) -> Result<(), Fault> {
        const BREAKPOINT: u8 = 0xcc;
        if address / PAGE_BYTES == RETURN / PAGE_BYTES && self.common.driven.processes > 0 {
            into.fill(BREAKPOINT);
            return Ok(());
        }
        let space = self.lane.space();
        self.with_frames(memory, |it| it.kernel.fetch(space, address, into))
            .or(Err(Fault::Page(address, Use::Execute)))?;
        self.view.atlas.patch(address, into);
        Ok(())
    }

    fn is_watched(&mut self, instruction: &iced_x86::Instruction) -> bool {
        self.common.spots.may_step(instruction, &mut self.view.atlas)
    }

    fn perform(&mut self, access: &Access, _: u64, _: u64) -> Option<u128> {
        let (page, spot) = self.found;
        match access.operation {
            // Flushes do nothing, and a fence matters only to buffered stores.
            Operation::Flush | Operation::OrderedFlush => return Some(0),
            Operation::Fence | Operation::FullFence if !self.lane.holds_any() => return Some(0),
            _ => {}
        }
        let place = Place(page.0 + access.address % PAGE_BYTES);
        self.asked = Some(Asked { access: *access, place, spot });
        None
    }

    fn is_landmark(&mut self, rip: u64) -> bool {
        self.view.atlas.own(rip).is_some()
    }
}

impl Surroundings for Port<'_> {
    /// Unless the run is pure, a thread may change any page. So its next round is watched only once
    /// its registers have come again.
    fn remember(&mut self, cpu: &mut Cpu) {
        self.lane.lap.is_watched = false;
        if self.common.driven.is_pure {
            self.remember_home(cpu);
        }
    }

    fn recalls_at_once(&self) -> bool {
        self.common.driven.is_pure
    }

    fn recalls(&mut self, cpu: &mut Cpu) -> bool {
        if self.common.driven.is_pure {
            return self.recalls_home(cpu);
        }
        let (mut lap, mut now) = (std::mem::take(&mut self.lane.lap), Vec::new());
        now.resize(lap.before.len(), 0);
        let mut pages = lap.pages.iter().zip(now.chunks_mut(PAGE_BYTES as usize));
        let is_same = lap.is_watched
            && lap.is_of_pulse == self.is_at_pulse
            && pages.all(|(&page, into)| self.peek(cpu, page, into).is_some())
            && now == lap.before;
        lap.pages.clear();
        lap.before.clear();
        (lap.is_watched, lap.is_of_pulse) = (true, self.is_at_pulse);
        self.lane.lap = lap;
        cpu.memory.evict_writable();
        is_same
    }

    fn is_step(&mut self, cpu: &mut Cpu, address: u64, rip: u64) -> bool {
        let Ok(page) = self.walk(&mut cpu.memory, address, Use::Read) else { return true };
        let spot = self.spot(address, [rip, self.landmark]);
        let is_others =
            self.common.driven.is_in_homes(address) && !self.lane.stack.contains(&address);
        page.is_shared
            || is_others
            || self.is_open(&page, Use::Read) && self.common.spots.is_step(spot)
    }

    fn peek(&mut self, cpu: &mut Cpu, address: u64, into: &mut [u8]) -> Option<()> {
        let space = self.lane.space();
        self.with_frames(&mut cpu.memory, |it| it.kernel.peek(space, address, into))
    }
}

/// Up to 16 bytes as a little-endian number.
#[inline]
pub(super) fn number(bytes: &[u8]) -> u128 {
    let mut all = [0; 16];
    all[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(all)
}
