//! One pool's life: children are started and killed, again and again, and then it is drained.

use super::child::{Orders, POOL};
use super::journal::{Entry, Journal, Stage};
use crate::cli::real::scratch::Scratch;
use crate::cli::real::shipped::Target;
use crashbed_harness::Error;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// Enough for a queue that never reuses a node to fill the journal first.
const POOL_BYTES: u64 = 24 << 20;

/// How long a child may take to get anywhere. Running out proves nothing, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_micros(100);

/// Far more steps than it takes one process, alone, to recover and drain a short queue.
const DRAIN_STEPS_MAX: u64 = 20_000_000;

/// Why a round went wrong, apart from its history.
pub(super) enum Mishap {
    /// The queue is certainly at fault.
    Fault(String),
    /// The machine may be.
    Doubt(String),
}

/// The kills so far.
#[derive(Default)]
pub(super) struct Tally {
    pub kills: u64,
    pub together: u64,
    pub in_recovery: u64,
}

pub(super) struct Round<'a> {
    target: Target,
    orders: Orders,
    random: &'a mut ChaCha8Rng,
    children: Vec<Option<Child>>,
    pub journal: Journal,
    folder: TempDir,
}

impl<'a> Round<'a> {
    /// Makes the pool. `orders` are those of every child, but for its process, seed and halt.
    pub fn new(
        target: Target,
        orders: Orders,
        scratch: &Scratch,
        random: &'a mut ChaCha8Rng,
    ) -> Result<Self, Error> {
        let made = scratch.folder(|folder| {
            target
                .create(&target.options(orders.processes).bytes(POOL_BYTES), &folder.join(POOL))?;
            Journal::create(folder, orders.processes)
        });
        let (folder, journal) = made.map_err(Error::new)?;
        let children = (0..orders.processes).map(|_| None).collect();
        Ok(Self { target, orders, random, children, journal, folder })
    }

    /// Restarts the dead, and then kills one child or all: at a chosen step of one of those that
    /// restarted, or at a random time.
    pub fn kill_once(&mut self, tally: &mut Tally) -> Result<(), Mishap> {
        let everyone: Vec<usize> = (0..self.children.len()).collect();
        let dead: Vec<usize> =
            everyone.iter().copied().filter(|&it| self.children[it].is_none()).collect();
        let steps_max =
            *[None, Some(24), Some(96), Some(4000)].choose(self.random).expect("not empty");
        let halt_at = steps_max.map(|steps| self.random.random_range(0..steps));
        let candidates = if halt_at.is_some() { &dead } else { &everyone };
        let victim = *candidates.choose(self.random).expect("each call leaves a child dead");
        for process in dead {
            self.start(process, halt_at.filter(|_| process == victim), false)?;
        }
        let stage =
            self.wait(victim, if halt_at.is_some() { Stage::Finished } else { Stage::Working })?;
        // Meanwhile the others run on, past whatever the victim has left half done.
        thread::sleep(Duration::from_micros(self.random.random_range(0..400)));
        let together = self.target.system_crashes_only || self.random.random_ratio(1, 5);
        if stage != Stage::Finished {
            tally.kills += 1;
            tally.together += u64::from(together);
            tally.in_recovery += u64::from(stage == Stage::HaltedInRecovery);
        }
        if together { self.kill_all() } else { self.kill(victim) }
    }

    /// Kills whoever is left. One last child then recovers every process and empties the queue.
    pub fn drain(&mut self) -> Result<(), Mishap> {
        self.kill_all()?;
        self.start(0, Some(DRAIN_STEPS_MAX), true)?;
        let stage = self.wait(0, Stage::Finished);
        self.kill(0)?;
        match stage? {
            Stage::Finished => Ok(()),
            Stage::Overflowed => Err(Mishap::Doubt("there was no room to drain the queue".into())),
            _ => Err(Mishap::Fault("a process that ran alone was stuck".into())),
        }
    }

    fn start(&mut self, process: usize, halt_at: Option<u64>, drains: bool) -> Result<(), Mishap> {
        let orders =
            Orders { process, seed: self.random.random(), halt_at, drains, ..self.orders.clone() };
        let orders = serde_json::to_string(&orders).expect("orders are plain data");
        self.journal.set_stage(process, Stage::Recovering);
        let child = std::env::current_exe().and_then(|program| {
            let mut command = Command::new(program);
            command.args(["torture", "--child", &orders, "--pool"]).arg(self.folder.path());
            // Ctrl-C is for the parent, which would take a child's death by it for a fault.
            #[cfg(unix)]
            std::os::unix::process::CommandExt::process_group(&mut command, 0);
            command.env("RUST_BACKTRACE", "0");
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()
        });
        let child =
            child.map_err(|error| Mishap::Doubt(format!("cannot start a child: {error}")))?;
        self.children[process] = Some(child);
        Ok(())
    }

    /// Waits until a child has got at least as far as `wanted`.
    fn wait(&mut self, process: usize, wanted: Stage) -> Result<Stage, Mishap> {
        let start = Instant::now();
        loop {
            let stage = self.journal.stage(process);
            if stage >= wanted {
                return Ok(stage);
            }
            if let Some(ended) = self.children.iter_mut().position(has_ended) {
                self.kill(ended)?;
            }
            if start.elapsed() > PATIENCE {
                let seconds = PATIENCE.as_secs();
                return Err(Mishap::Doubt(format!("process {process} got nowhere in {seconds} s")));
            }
            thread::sleep(POLL);
        }
    }

    fn kill(&mut self, process: usize) -> Result<(), Mishap> {
        let mishap = self.end(&[process]);
        self.journal.write(process, Entry::Killed);
        mishap
    }

    fn kill_all(&mut self) -> Result<(), Mishap> {
        let mishap = self.end(&Vec::from_iter(0..self.children.len()));
        self.journal.write(0, Entry::AllKilled);
        mishap
    }

    /// Sends SIGKILL to these children and waits for them. It is a mishap if one had failed already.
    fn end(&mut self, processes: &[usize]) -> Result<(), Mishap> {
        let signal = |&process: &usize| {
            let ended = has_ended(&mut self.children[process]);
            let mut child = self.children[process].take()?;
            // This fails only if the child has ended.
            let _ = child.kill();
            Some((process, child, ended))
        };
        let signalled: Vec<_> = processes.iter().filter_map(signal).collect();
        let reaped: Vec<_> = signalled.into_iter().map(|it| reap(it.0, it.1, it.2)).collect();
        reaped.into_iter().collect()
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        let _ = self.kill_all();
    }
}

fn has_ended(child: &mut Option<Child>) -> bool {
    child.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(Some(_))))
}

fn reap(process: usize, mut child: Child, had_ended: bool) -> Result<(), Mishap> {
    let mut said = Vec::new();
    let _ = child.stderr.take().map(|mut stream| stream.read_to_end(&mut said));
    let status = child.wait().map_or_else(|error| error.to_string(), |status| status.to_string());
    let said = String::from_utf8_lossy(&said);
    let said = said.lines().take(3).collect::<Vec<_>>().join(" ");
    if said.contains("panicked at") {
        Err(Mishap::Fault(format!("process {process}: {}", said.trim())))
    } else if had_ended || said.contains("error: ") {
        Err(Mishap::Doubt(format!("process {process} ended by itself ({status}) {}", said.trim())))
    } else {
        Ok(())
    }
}
