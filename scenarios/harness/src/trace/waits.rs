//! Who did what last, which explains a run that cannot end, or a block that is misused.

use crashbed_engine::execution::{Execution, members};
use crashbed_memory::{Address, Instruction, ProcessId, Request, Site};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// The reads and writes of a run, as far as they explain a wait.
#[derive(Default)]
pub(super) struct Waits {
    /// Each process's last read, with the number of its step.
    reads: BTreeMap<ProcessId, (Request, usize)>,
    /// The cells that each has read since it last spun.
    laps: BTreeMap<ProcessId, Vec<Address>>,
    writers: BTreeMap<Address, (ProcessId, Site)>,
    /// The same for each cell and process.
    own_writes: BTreeMap<(Address, ProcessId), Site>,
    /// Who last allocated or freed each block, if that was a step.
    pub handlers: BTreeMap<Address, (ProcessId, Site)>,
    /// What each process has done since the last event of the history.
    done: FxHashSet<(ProcessId, Site, Instruction)>,
    events: usize,
    /// How many of the trace's steps it takes to show all that: the rest only repeat them.
    pub telling_steps: usize,
}

impl Waits {
    /// Notes the access that a process has just made, as the last of so many `steps` of the trace.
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
            self.telling_steps = steps;
        }
        if matches!(instruction, Instruction::Allocate | Instruction::Free) {
            let start = if address.is_null() { Address::new(world.reply as u64) } else { address };
            self.handlers.insert(start.line(), (process, site));
            return;
        }
        let lap = self.laps.entry(process).or_default();
        if instruction == Instruction::Spin {
            lap.clear();
        }
        let failed = instruction == Instruction::Cas && world.reply != expected;
        if instruction.writes() && !failed {
            self.writers.insert(address, (process, site));
            self.own_writes.insert((address, process), site);
        }
        let is_read = !matches!(instruction, Instruction::Store | Instruction::Tick);
        if !address.is_null() && !instruction.persists() && is_read {
            lap.push(address);
            self.reads.insert(process, (request, execution.steps()));
        }
    }

    /// The processes that have read anything in the last quarter of the run, one bit each.
    pub fn lately_reading(&self, execution: &Execution) -> u64 {
        let lately = self.reads.iter().filter(|(_, (_, step))| *step > execution.steps() / 4 * 3);
        lately.map(|(process, _)| 1 << process.index()).sum()
    }

    /// Such as "p0 waits at a.rs:9 on `lock`, which p1 (dead) last wrote at a.rs:7".
    pub fn describe(&self, execution: &Execution, process: ProcessId) -> String {
        let (world, read) = (execution.world(), self.reads.get(&process).map(|read| read.0));
        let pause = execution
            .request(process)
            .filter(|it| matches!(it.instruction, Instruction::Spin | Instruction::Sleep));
        let at = pause.or(read).map_or(String::new(), |it| format!(" at {}", it.site));
        let Some(Request { address, .. }) = read else { return format!("{process} waits{at}") };
        // Of the cells in a loop, one that a stopped process left tells most.
        let is_left = |cell: &&Address| {
            self.writers
                .get(cell)
                .is_some_and(|it| world.control.rare.gone() >> it.0.index() & 1 != 0)
        };
        let spins = pause.is_some_and(|it| it.instruction == Instruction::Spin);
        let lap = self.laps.get(&process).filter(|_| spins).map_or(&[][..], Vec::as_slice);
        let address = lap.iter().rfind(is_left).copied().unwrap_or(address);
        let state = |writer: ProcessId| {
            let rare = world.control.rare;
            let states = [(rare.dead, " (dead)"), (rare.suspended, " (suspended)")];
            states.iter().find(|it| it.0 >> writer.index() & 1 != 0).map_or("", |it| it.1)
        };
        let written = match self.writers.get(&address) {
            Some(&(writer, site)) => {
                // Waiters mark a lock's word, which would hide its holder.
                let mut gone =
                    members(world.control.rare.gone()).filter(|_| state(writer).is_empty());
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
