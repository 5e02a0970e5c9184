//! The bus of a thread in a shared space. It hands the machine's addresses to the machine, and the
//! others to the [`Port`].

use super::clock::nanoseconds;
use crate::code::Overreading;
use crate::loops::Loops;
use crate::operations::instruction;
use crate::system::port::Port;
use crashbed_engine::execution::Sim;
use crashbed_linux::Translation;
use crashbed_memory::{Address, Instruction, Request, Site};
use crashbed_x86::{Access, Bus, Fault, Memory, Operation, PAGE_BYTES, Target, Touch, Use};

/// It lasts while the processor runs.
pub(in crate::system) struct Bridge<'a, 'b> {
    port: &'a mut Port<'b>,
    loops: &'a mut Loops,
    /// Without it, the first access to the machine waits for ever.
    sim: Option<&'a Sim>,
    /// The page of the last translation that has led to the bus, what that allows, and where the
    /// page lies in the machine if it does. Any other page is in the window.
    found: (u64, Use, Option<u64>),
}

impl<'a, 'b> Bridge<'a, 'b> {
    #[inline(always)]
    pub fn new(port: &'a mut Port<'b>, loops: &'a mut Loops, sim: Option<&'a Sim>) -> Self {
        Self { port, loops, sim, found: (u64::MAX, Use::Read, None) }
    }

    /// Notes the reply to a request of the instruction at `rip`, and gives the processor's answer.
    #[inline(always)]
    pub fn answer(sim: &Sim, loops: &mut Loops, rip: u64, request: &Request, reply: u128) -> u128 {
        loops.note(rip, request, reply);
        if let Some(laps) = loops.take_laps() {
            sim.note_futile_laps(laps);
        }
        if request.instruction == Instruction::Tick {
            loops.progress();
            return nanoseconds(reply).into();
        }
        reply
    }

    /// Whether an address leads to the machine.
    #[inline(never)]
    fn finds_in_machine(&mut self, memory: &mut Memory, address: u64, how: Use) -> bool {
        let (space, within) = (self.port.lane.space(), address % PAGE_BYTES);
        let found = self.port.with_frames(memory, |it| it.kernel.translate(space, address, how));
        let Ok(Translation::Device(there)) = found else { return false };
        self.found = (address - within, how, Some(there - within));
        if self.port.common.kernel.mapping_at(space, address).is_none() {
            memory.window = self.port.common.kernel.window_at(space, address);
        }
        true
    }

    fn translate_in_frames(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault> {
        let (&Touch { address, bytes, how, .. }, port) = (touch, &mut *self.port);
        let (driven, caller) = (&mut port.common.driven, &port.lane.caller);
        let is_own = port.lane.stack.contains(&address);
        if how == Use::Write && driven.fixed.streams.iter().any(|it| it.contains(&address)) {
            // They have no buffer and no lock, so each call leaves them as it found them.
            return Ok(Target::Frame(port.walk(memory, address, how)?.offset_of(address)));
        }
        let id_at =
            caller.home.filter(|_| caller.id.is_none()).map(|it| driven.fixed.homes[it].id_at);
        if let Some(id_at) = id_at.filter(|&it| address < it + 4 && it < address + bytes as u64) {
            return Err(Fault::Page(id_at, Use::Read));
        }
        // Another's stack is shared for sure, and one's own only if a run has shown that.
        let is_locked = !is_own && (touch.is_locked || driven.is_in_homes(address));
        let target = port.translate(memory, &Touch { is_locked, ..*touch })?;
        if how == Use::Write {
            port.common.driven.note_write(&port.lane.caller, is_own, address);
        }
        if id_at.is_some_and(|it| it / PAGE_BYTES == address / PAGE_BYTES) {
            memory.evict(address);
        }
        if target == Target::Bus {
            self.found = (address - address % PAGE_BYTES, how, None);
        }
        Ok(target)
    }

    /// What a load of glibc expects, if it may read more than it needs.
    fn leeway(&mut self, access: &Access, rip: u64) -> u128 {
        let atlas = &mut self.port.view.atlas;
        match atlas.own(rip).map_or_else(|| atlas.overreading(rip), |_| Overreading::Never) {
            Overreading::Words if access.bytes == 1 && !access.address.is_multiple_of(4) => {
                Request::MAY_OVERRUN
            }
            Overreading::Never | Overreading::Words => 0,
            Overreading::AtPointer => Request::MAY_OVERRUN,
            Overreading::Ahead => Request::MAY_STRAY,
        }
    }

    /// Makes any access, or leaves it waiting. The most common kind has a copy of the code in which
    /// its instruction is a constant.
    #[inline(never)]
    fn ask(&mut self, access: &Access, address: Address, rip: u64, site: Site) -> Option<u128> {
        match access.operation {
            Operation::Store => self.ask_for(Instruction::Store, access, address, rip, site),
            operation => self.ask_for(instruction(operation), access, address, rip, site),
        }
    }

    #[inline(always)]
    fn ask_for(
        &mut self,
        instruction: Instruction,
        access: &Access,
        address: Address,
        rip: u64,
        site: Site,
    ) -> Option<u128> {
        let mut request = match instruction {
            Instruction::Tick => {
                Request::raw(instruction, self.port.common.driven.clock, false, 0, 1, site)
            }
            _ if !instruction.accesses() => Request::raw(instruction, address, false, 0, 0, site),
            _ => {
                let is_load = instruction == Instruction::Load;
                let expected = if is_load { self.leeway(access, rip) } else { access.expected };
                Request::of_machine_code(
                    instruction,
                    address,
                    access.bytes,
                    [expected, access.operand],
                )
                .continuing(access.is_continuation)
                .at(site)
            }
        };
        let caller = &mut self.port.lane.caller;
        caller.has_buffered = instruction.stores()
            || caller.has_buffered
                && !instruction.is_locked()
                && instruction != Instruction::FullFence;
        let sim = self.sim?;
        let reply = sim.ask(request);
        if instruction != Instruction::Tick {
            request.address = Address::new(access.address);
        }
        match reply {
            Some(reply) => Some(Self::answer(sim, self.loops, rip, &request, reply)),
            None => {
                self.port.lane.asked = request;
                None
            }
        }
    }
}

impl Bus for Bridge<'_, '_> {
    fn translate(&mut self, memory: &mut Memory, touch: &Touch) -> Result<Target, Fault> {
        let &Touch { address, how, .. } = touch;
        let (page, allowed, there) = self.found;
        let is_found = page == address - address % PAGE_BYTES
            && there.is_some()
            && (allowed == how || how == Use::Read);
        match is_found
            || self.port.lane.page(address, how).is_none()
                && self.finds_in_machine(memory, address, how)
        {
            true => Ok(Target::Bus),
            false => self.translate_in_frames(memory, touch),
        }
    }

    fn fetch(&mut self, memory: &mut Memory, address: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.port.fetch(memory, address, into)
    }

    fn is_watched(&mut self, instruction: &iced_x86::Instruction) -> bool {
        self.port.is_watched(instruction)
    }

    fn perform(&mut self, access: &Access, rip: u64, landmark: u64) -> Option<u128> {
        let within = access.address % PAGE_BYTES;
        let address = Address::new(match self.found {
            (page, _, _) if page != access.address - within => access.address,
            (_, _, Some(there)) => there + within,
            (_, _, None) => {
                self.port.common.driven.is_pure = false;
                return self.port.perform(access, rip, landmark);
            }
        });
        let site = self.port.view.atlas.site(rip, landmark);
        if access.operation == Operation::Load
            && self.loops.skips_loads()
            && let Some(seen) = self.sim.and_then(|it| it.try_load(address, access.bytes, site))
        {
            self.loops.note_step();
            return Some(seen);
        }
        self.ask(access, address, rip, site)
    }

    fn is_landmark(&mut self, rip: u64) -> bool {
        self.port.is_landmark(rip)
    }
}
