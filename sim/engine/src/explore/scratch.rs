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
use crashbed_memory::{Address, Instruction, ProcessId};

/// How many steps of a recovery are looked at.
const FORESIGHT: usize = 64;

/// The blots in memory, and what lay under them.
#[derive(Clone, Default)]
pub(super) struct Blots {
    unread: Vec<Words>,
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
        self.unread.clear();
        self.unread.extend(cached.source.known().sharing.scratch(process));
        if self.unread.is_empty() {
            return Ok(());
        }
        let cursor = cached.cursors[process.index()];
        let foreseen = self.foresee(process, world, script, cached);
        cached.cursors[process.index()] = cursor;
        foreseen?;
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
            let (address, wide) = (request.address, request.wide);
            let reply = match request.instruction {
                Instruction::Load => {
                    let own = self.unread.iter_mut().find(|it| it.line == address.line());
                    if let Some(own) = own {
                        own.mask &= !(if wide { 3 } else { 1 } << (address.get() / 8 % 8));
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

    /// Puts back what the blots cover.
    pub fn lift(&mut self, machine: &mut Machine) {
        for (line, words) in self.covered.drain(..).rev() {
            *machine.words_mut(line).expect("it has been blotted") = words;
        }
    }
}
