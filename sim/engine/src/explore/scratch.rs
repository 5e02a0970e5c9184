//! Dead-value elimination for the private words that a crash leaves behind, such as the spare copy
//! of a frame.
//!
//! States that differ only in words that are never read again have the same futures. So when a
//! process stops for a crash, the search overwrites with [`POISON`] those of its private words that
//! the start of its recovery does not read, and the states merge.
//!
//! That is only a guess at which words are dead, but soundness does not depend on it. Each byte of
//! memory holds either its real value or the poison, so a read that returns no poison byte is
//! correct. A read that does return one aborts its move, and the search starts again without
//! poisoning that line.

use super::Interrupt;
use super::knowledge::Cached;
use super::sharing::{POISON, Words, has_poison};
use super::tasks::Pause;
use crate::execution::{Processes, Script, World};
use crate::machine::Machine;
use crashbed_memory::{Address, Instruction, ProcessId, Request};

/// How many steps of a recovery are looked at.
const LOOKAHEAD_STEPS: usize = 64;

/// The words of its line that an access touches.
#[inline(always)]
fn words_of(request: &Request) -> u8 {
    let first = request.address.get() % 64;
    let last = first + u64::from(request.bytes()) - 1;
    ((2u16 << (last / 8)) - (1 << (first / 8))) as u8
}

/// The words that are poisoned at present, with their real values.
#[derive(Clone, Default)]
pub(super) struct Poison {
    /// The words that were poisoned last, and the process that owns them.
    unread: Vec<Words>,
    pub owner: Option<ProcessId>,
    covered: Vec<(Address, [u64; 8])>,
}

impl Poison {
    /// Poisons the private words of a stopped process that its recovery does not seem to need.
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
        let spared = self.spare_live_words(process, world, script, cached);
        cached.cursors[process.index()] = cursor;
        spared?;
        self.owner = Some(process);
        for &Words { line, mask } in self.unread.iter().filter(|it| it.mask != 0) {
            let Some(words) = world.machine.words_mut(line) else { continue };
            self.covered.push((line, *words));
            for (index, word) in words.iter_mut().enumerate() {
                *word =
                    if mask >> index & 1 != 0 { u64::from_ne_bytes([POISON; 8]) } else { *word };
            }
        }
        Ok(())
    }

    /// Runs the process's recovery ahead, up to its first write, and spares the words that it
    /// reads.
    fn spare_live_words(
        &mut self,
        process: ProcessId,
        world: &World,
        script: &Script,
        cached: &mut Cached,
    ) -> Result<(), Interrupt> {
        cached.crash(process);
        let mut node = cached.root(process, world.restart_task(process, script))?;
        for _ in 0..LOOKAHEAD_STEPS {
            let tasks = &cached.source.known().tasks;
            let Pause::Access(_) = tasks.pause(node) else { break };
            let request = tasks.request(node);
            let address = request.address;
            let reply = match request.instruction {
                Instruction::Load if world.machine.is_undecided(request) => None,
                Instruction::Load => {
                    let own = self.unread.iter_mut().find(|it| it.line == address.line());
                    if let Some(own) = own {
                        own.mask &= !words_of(request);
                    }
                    world.machine.visible(address, request.bytes()).ok()
                }
                other => other.persists().then_some(0),
            };
            let Some(reply) = reply.filter(|&it| !has_poison(it)) else { break };
            node = cached.child(process, node, reply)?;
        }
        Ok(())
    }

    /// Whether this store writes only words that were poisoned last time.
    #[inline]
    pub fn would_cover(&self, process: ProcessId, store: &Request) -> bool {
        let covers =
            |it: &Words| it.line == store.address.line() && !it.mask & words_of(store) == 0;
        self.owner == Some(process)
            && store.instruction == Instruction::Store
            && self.unread.iter().any(covers)
    }

    /// Restores the real values of the poisoned words.
    pub fn restore(&mut self, machine: &mut Machine) {
        for (line, words) in self.covered.drain(..).rev() {
            *machine.words_mut(line).expect("it has been poisoned") = words;
        }
    }
}
