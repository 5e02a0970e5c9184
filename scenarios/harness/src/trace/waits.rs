//! Tracks which process last read, wrote, allocated or freed what. That explains a run that cannot
//! end, and the misuse of a block.

use crashbed_engine::execution::{Execution, ProcessSet};
use crashbed_memory::{Address, Instruction, ProcessId, Request, Site};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// The reads and writes of a run, as far as they explain a wait.
#[derive(Default)]
pub(super) struct Waits {
    /// Each process's last read, with the number of its step.
    reads: BTreeMap<ProcessId, (Request, usize)>,
    /// The cells that each has read since it last spun.
    loop_reads: BTreeMap<ProcessId, Vec<Address>>,
    /// Who last wrote each cell, and where.
    writers: BTreeMap<Address, (ProcessId, Site)>,
    /// Where each process last wrote each cell.
    own_writes: BTreeMap<(Address, ProcessId), Site>,
    /// Who last allocated or freed each block, if that was a step.
    pub last_heap_step: BTreeMap<Address, (ProcessId, Site)>,
    /// What each process has done since the last event of the history.
    done: FxHashSet<(ProcessId, Site, Instruction)>,
    events: usize,
    /// How many of the trace's steps it takes to show all of `done`. Later steps only repeat those.
    pub distinct_steps: usize,
}

impl Waits {
    /// Notes the access that a process has just made. The trace now has `steps` steps.
    pub fn note(
        &mut self,
        execution: &Execution,
        process: ProcessId,
        request: Request,
        steps: usize,
    ) {
        let Request { instruction, address, site, expected, .. } = request;
        let world = execution.world();
        if std::mem::replace(&mut self.events, world.history.len()) != world.history.len() {
            self.done.clear();
        }
        if self.done.insert((process, site, instruction)) {
            self.distinct_steps = steps;
        }
        if matches!(instruction, Instruction::Allocate | Instruction::Free) {
            let start = if address.is_null() { Address::new(world.reply as u64) } else { address };
            let start = world.machine.freed_around(start).unwrap_or(start);
            self.last_heap_step.insert(start.line(), (process, site));
            return;
        }
        let loop_read = self.loop_reads.entry(process).or_default();
        if instruction == Instruction::Spin {
            loop_read.clear();
        }
        let failed = instruction == Instruction::Cas && world.reply != expected;
        if instruction.writes() && !failed {
            self.writers.insert(address, (process, site));
            self.own_writes.insert((address, process), site);
        }
        let is_read = !matches!(instruction, Instruction::Store | Instruction::Tick);
        if !address.is_null() && !instruction.persists() && is_read {
            loop_read.push(address);
            self.reads.insert(process, (request, execution.steps()));
        }
    }

    /// The processes that have read anything in the last quarter of the run.
    pub fn lately_reading(&self, execution: &Execution) -> ProcessSet {
        let lately = self.reads.iter().filter(|(_, (_, step))| *step > execution.steps() / 4 * 3);
        lately.map(|(&process, _)| process).collect()
    }

    /// Such as "p0 waits at a.rs:9 on `lock`, which p1 (dead) last wrote at a.rs:7".
    pub fn describe(&self, execution: &Execution, process: ProcessId) -> String {
        let (world, read) = (execution.world(), self.reads.get(&process).map(|read| read.0));
        let pause = execution
            .request(process)
            .filter(|it| matches!(it.instruction, Instruction::Spin | Instruction::Sleep));
        let at = pause.or(read).map_or(String::new(), |it| format!(" at {}", it.site));
        let is_in_system = read.is_none_or(|it| it.address.is_external())
            || world.threads.asleep.contains(process);
        let told = execution.system().filter(|_| is_in_system).and_then(|it| {
            it.narrator().wait_of(process, execution.request(process).map(|it| it.site))
        });
        if let Some(told) = told {
            return told;
        }
        let Some(Request { address, .. }) = read else { return format!("{process} waits{at}") };
        // A loop may read several cells. The likely cause is one that a dead or suspended process
        // wrote last.
        let is_abandoned = |cell: &&Address| {
            self.writers.get(cell).is_some_and(|it| world.control.rare.gone().contains(it.0))
        };
        let spins = pause.is_some_and(|it| it.instruction == Instruction::Spin);
        let loop_read =
            self.loop_reads.get(&process).filter(|_| spins).map_or(&[][..], Vec::as_slice);
        let address = loop_read.iter().rfind(is_abandoned).copied().unwrap_or(address);
        let state = |writer: ProcessId| {
            let rare = world.control.rare;
            let states = [(rare.dead, " (dead)"), (rare.suspended, " (suspended)")];
            states.iter().find(|it| it.0.contains(writer)).map_or("", |it| it.1)
        };
        let written = match self.writers.get(&address) {
            Some(&(writer, site)) => {
                // A waiter may write to a lock's word after its holder did, so the holder is named
                // too.
                let mut gone =
                    world.control.rare.gone().iter().filter(|_| state(writer).is_empty());
                let earlier = gone.find_map(|it| Some((it, self.own_writes.get(&(address, it))?)));
                let earlier =
                    earlier.map(|(it, site)| format!(", after {it}{} at {site}", state(it)));
                format!(
                    "{writer}{} last wrote at {site}{}",
                    state(writer),
                    earlier.unwrap_or_default()
                )
            }
            None => "no process has written".to_owned(),
        };
        format!("{process} waits{at} on `{}`, which {written}", world.machine.cell_name(address))
    }
}
