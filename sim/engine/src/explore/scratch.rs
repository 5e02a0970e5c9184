//! Private words that a crash leaves behind and that nobody reads, such as the spare copy of a frame.
//!
//! States that differ only in such words fare alike. So when a process stops for a crash, the search
//! *blots* the words of its own that its recovery does not begin by reading. Nothing rests on that
//! guess. Each byte of memory is either true or [`BLOT`], so a read that gives no such byte is true.
//! One that does ends its move, and the pass is made again without blotting that line.

use super::Interrupt;
use super::knowledge::Cached;
use super::sharing::{BLOT, Words, has_blot};
use super::tasks::Pause;
use crate::execution::{Processes, Script, World};
use crate::machine::Machine;
use crashbed_memory::{Address, Instruction, ProcessId, Request};

/// How many steps of a recovery are looked at.
const FORESIGHT: usize = 64;

/// The words of its line that an access touches.
#[inline(always)]
fn words_of(request: &Request) -> u8 {
    (if request.wide { 3 } else { 1 }) << (request.address.get() / 8 % 8)
}

/// The blots in memory, and what lay under them.
#[derive(Clone, Default)]
pub(super) struct Blots {
    /// The words that were blotted last, and whose they are.
    unread: Vec<Words>,
    pub owner: Option<ProcessId>,
    covered: Vec<(Address, [u64; 8])>,
}

impl Blots {
    /// Blots what a process that has stopped seems to have no more use for.
    pub fn add(
        &mut self,
        process: ProcessId,
        world: &mut World,
        script: &Script,
        cached: &mut Cached,
    ) -> Result<(), Interrupt> {
        self.owner = None;
        self.unread.clear();
        self.unread.extend(cached.source.known().sharing.scratch(process));
        if self.unread.is_empty() {
            return Ok(());
        }
        let cursor = cached.cursors[process.index()];
        let foreseen = self.foresee(process, world, script, cached);
        cached.cursors[process.index()] = cursor;
        foreseen?;
        self.owner = Some(process);
        for &Words { line, mask } in self.unread.iter().filter(|it| it.mask != 0) {
            let Some(words) = world.machine.words_mut(line) else { continue };
            self.covered.push((line, *words));
            for (index, word) in words.iter_mut().enumerate() {
                *word = if mask >> index & 1 != 0 { u64::from_ne_bytes([BLOT; 8]) } else { *word };
            }
        }
        Ok(())
    }

    /// Strikes out the words that recovery would read, if it ran now, before it writes.
    fn foresee(
        &mut self,
        process: ProcessId,
        world: &World,
        script: &Script,
        cached: &mut Cached,
    ) -> Result<(), Interrupt> {
        cached.crash(process);
        let mut node = cached.root(process, world.restart_task(process, script))?;
        for _ in 0..FORESIGHT {
            let tasks = &cached.source.known().tasks;
            let Pause::Access(_) = tasks.pause(node) else { break };
            let request = tasks.request(node);
            let address = request.address;
            let reply = match request.instruction {
                Instruction::Load => {
                    let own = self.unread.iter_mut().find(|it| it.line == address.line());
                    if let Some(own) = own {
                        own.mask &= !words_of(request);
                    }
                    world.machine.visible(address, request.bytes()).ok()
                }
                other => other.persists().then_some(0),
            };
            let Some(reply) = reply.filter(|&it| !has_blot(it)) else { break };
            node = cached.child(process, node, reply)?;
        }
        Ok(())
    }

    /// Whether the last blots would have covered all of this store.
    #[inline]
    pub fn would_cover(&self, process: ProcessId, store: &Request) -> bool {
        let covers =
            |it: &Words| it.line == store.address.line() && !it.mask & words_of(store) == 0;
        self.owner == Some(process)
            && store.instruction == Instruction::Store
            && self.unread.iter().any(covers)
    }

    /// Puts back what the blots cover.
    pub fn lift(&mut self, machine: &mut Machine) {
        for (line, words) in self.covered.drain(..).rev() {
            *machine.words_mut(line).expect("it has been blotted") = words;
        }
    }
}
