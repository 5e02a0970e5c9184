//! Lays an entry out, and passes its accesses on.

use crate::subject::Parts;
use crate::{Entry, Error, Settings};
use crashbed_engine::execution::{Completion, Live, Next, Processes, Task, catch_panic};
use crashbed_engine::machine::MachineKind;
use crashbed_memory::Memory;

/// Runs a task as the memory's process.
pub(super) async fn serve(live: &mut Live, memory: &impl Memory, task: Task) -> Completion {
    let process = memory.process();
    let mut next = live.begin(process, task);
    loop {
        let reply = match next {
            Next::Access => memory.perform(live.request(process)).await,
            Next::Reserve(shape, count) => memory.reserve(shape, count).await.get().into(),
            Next::Done(completion) => return completion,
        };
        next = live.resume(process, reply);
    }
}

pub(super) fn settings(entry: &Entry, processes: usize) -> Settings {
    // For `ppm` the futures would leave out their flushes.
    Settings { processes, machine: MachineKind::X86, ..entry.settings.clone() }
}

pub(super) fn parts(entry: &Entry, settings: &Settings) -> Result<Parts, Error> {
    catch_panic(|| entry.build.parts(settings)).map_err(|why| {
        Error::new(format!("it cannot be laid out for {} processes: {why}", settings.processes))
    })
}
