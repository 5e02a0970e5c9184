//! Decodes machine code when it is first reached, and runs it.

use crate::bus::Bus;
use crate::cpu::Cpu;
use crate::dispatch::{self, Blocks, Context, Decoded, Exit, Handler, Special, UNLINKED};
use crate::exec::Flow;
use crate::instructions;
use crate::liveness::{are_dead, differing};
use crate::memory::{Memory, PAGE_BYTES, pieces};
use crate::op::Op;
use crate::registers::Registers;
use crate::stop::{Fault, Stop};
use iced_x86::{Decoder, DecoderError, DecoderOptions, FlowControl, Instruction};
use rustc_hash::FxHashMap;

/// The most instructions in a block, apart from a conditional jump at its end.
const BLOCK_MAX: usize = 48;

const INSTRUCTION_BYTES_MAX: usize = 15;

/// The decoded instructions of one program. It serves any processor whose executable pages are the
/// same.
///
/// A block runs from an address that was jumped to until a jump that is not conditional.
#[derive(Default)]
pub struct Code {
    blocks: Blocks,
    /// The place of each block, by its address.
    places: FxHashMap<u64, u32>,
    is_general: bool,
}

impl Code {
    /// Code that uses only the general handlers. It is slow, and is there to test the others.
    pub fn general() -> Self {
        Self { is_general: true, ..Self::default() }
    }

    /// About how much of the host's memory it takes.
    pub fn bytes(&self) -> usize {
        self.blocks.bytes()
    }

    /// Runs a processor from its `rip` until it stops.
    pub fn run(&mut self, cpu: &mut Cpu, bus: &mut dyn Bus) -> Stop {
        let mut unlinked = None;
        while cpu.jumps_left > 0 {
            let place = match self.blocks.recent(cpu.registers.rip) {
                UNLINKED => match self.block_at(cpu.registers.rip, &mut cpu.memory, bus) {
                    Ok(place) => place,
                    Err(fault) => return Stop::Fault(fault),
                },
                place => place,
            };
            if let Some(jump) = unlinked.take() {
                self.blocks.link(jump, cpu.registers.rip, place);
            }
            let code = &self.blocks.all[place as usize..];
            // Only the general handler is sure to take up the answers of a suspended instruction.
            let handler =
                if cpu.is_amid_instruction() { dispatch::general } else { code[0].handler };
            match handler(cpu, code, &mut Context { blocks: &self.blocks, bus }) {
                Exit::Paused => {}
                Exit::Unlinked(jump) => unlinked = Some(jump),
                Exit::Stopped => return cpu.stop,
            }
        }
        Stop::OutOfJumps
    }

    #[cold]
    fn block_at(
        &mut self,
        address: u64,
        memory: &mut Memory,
        bus: &mut dyn Bus,
    ) -> Result<u32, Fault> {
        let place = match self.places.get(&address) {
            Some(&place) => place,
            None => self.decode_block(decode(memory, bus, address)?, memory, bus),
        };
        self.places.insert(address, place);
        self.blocks.note_recent(address, place);
        Ok(place)
    }

    fn decode_block(&mut self, first: Instruction, memory: &mut Memory, bus: &mut dyn Bus) -> u32 {
        let (start, mut next) = (self.blocks.all.len(), Some(first));
        while let Some(instruction) = next {
            let mut op = Op::new(&instruction);
            let (handlers, flow) =
                (instructions::select(&instruction, &mut op), instruction.flow_control());
            let goes_on = matches!(flow, FlowControl::Next | FlowControl::ConditionalBranch);
            let has_room = self.blocks.all.len() + 1 - start < BLOCK_MAX;
            // A pair that can be fused is never parted, or its flags would depend on the block.
            let fits = |next: &Instruction| {
                has_room || flow == FlowControl::Next && next.is_jcc_short_or_near()
            };
            next = goes_on.then(|| decode(memory, bus, op.end()).ok().filter(fits)).flatten();
            let special = handlers.special.filter(|_| op.is_plain() && !self.is_general);
            let unwatched = special.map_or(dispatch::general as Handler, |special| {
                fastest(special, &instruction, next.as_ref(), &mut |address| {
                    decode(memory, bus, address).unwrap_or_default()
                })
            });
            let is_watched = bus.is_watched(&instruction);
            self.blocks.all.push(Decoded {
                handler: if is_watched { dispatch::watched } else { unwatched },
                is_watched,
                unwatched,
                general: handlers.general,
                op,
                link: UNLINKED,
                is_landmark: flow != FlowControl::Next && bus.is_landmark(op.address),
                may_loop: matches!(
                    flow,
                    FlowControl::UnconditionalBranch
                        | FlowControl::IndirectBranch
                        | FlowControl::ConditionalBranch
                ),
            });
        }
        let last = self.blocks.all.last().expect("a block has an instruction").clone();
        let op = Op { address: last.op.end(), ..last.op };
        self.blocks.all.push(Decoded { handler: dispatch::end_block, op, ..last });
        start as u32
    }
}

impl Cpu {
    /// The instruction at an address. Bytes that are none give an invalid one.
    ///
    /// # Errors
    /// If they may not be run.
    pub fn instruction_at(
        &mut self,
        bus: &mut dyn Bus,
        address: u64,
    ) -> Result<Instruction, Fault> {
        decode(&mut self.memory, bus, address)
    }

    /// Whether its registers are these, apart from flags that nothing will read. Which of those are
    /// kept up to date depends on the translation cache.
    #[inline]
    pub fn has_registers(&mut self, bus: &mut dyn Bus, other: &Registers) -> bool {
        let (rip, own) = (self.registers.rip, self.registers.flags);
        self.registers.flags = other.flags;
        let is_rest_equal = self.registers == *other;
        self.registers.flags = own;
        is_rest_equal && {
            let decode = &mut |at| decode(&mut self.memory, bus, at).unwrap_or_default();
            differing(own, other.flags).all(|flag| are_dead(flag, rip, decode))
        }
    }

    /// Runs one instruction, wherever it has come from, and says why if it stops there.
    pub fn step(&mut self, instruction: &Instruction, bus: &mut dyn Bus) -> Option<Stop> {
        let mut op = Op::new(instruction);
        let meaning = instructions::select(instruction, &mut op).general;
        self.registers.rip = match dispatch::run_fully(self, &op, meaning, bus) {
            Ok(Flow::Next) => op.end(),
            Ok(Flow::Direct) => op.immediate,
            Ok(Flow::To(target)) => target,
            Err(_) => return Some(self.stop),
        };
        None
    }
}

/// The handler that does least, given who will read the instruction's flags.
fn fastest(
    special: Special,
    instruction: &Instruction,
    next: Option<&Instruction>,
    decode: &mut dyn FnMut(u64) -> Instruction,
) -> Handler {
    let mut are_dead = |address| are_dead(instruction.rflags_modified(), address, decode);
    if let Some(jump) = next.filter(|it| it.is_jcc_short_or_near())
        && let Some(fused) = (special.fused)(Op::new(jump).condition.test)
        && are_dead(jump.next_ip())
        && are_dead(jump.near_branch_target())
    {
        fused
    } else if are_dead(instruction.next_ip()) {
        special.flagless
    } else {
        special.whole
    }
}

fn decode(memory: &mut Memory, bus: &mut dyn Bus, address: u64) -> Result<Instruction, Fault> {
    let (mut bytes, mut fetched, mut fault) = ([0; INSTRUCTION_BYTES_MAX], 0, None);
    for (address, piece) in pieces(address, bytes.len(), PAGE_BYTES, usize::MAX) {
        match bus.fetch(memory, address, &mut bytes[piece.clone()]) {
            Ok(()) => fetched = piece.end,
            Err(error) => {
                fault = Some(error);
                break;
            }
        }
    }
    let mut decoder = Decoder::with_ip(64, &bytes[..fetched], address, DecoderOptions::NONE);
    let instruction = decoder.decode();
    fault.filter(|_| decoder.last_error() == DecoderError::NoMoreBytes).map_or(Ok(instruction), Err)
}
