//! The runs that a seed stands for in scenario files of earlier versions.
//!
//! The release that wrote version 1 had a scheduler that switched more often, aimed every run by the
//! complete profile, and emptied a process's store buffer at every return. That of version 2 differs
//! from today's only where operations, buffers or crashes are very large.

use crate::run::{Instance, Profiles, SeededRun};
use crate::{Entry, MachineOption};
use crashbed_engine::schedule::{Dice, Standard, Strategy, Switch, Tuning};
use crashbed_memory::ProcessId;

/// The longest turn in the half of the runs with stalls whose turns are short.
const SHORT_TURN_MAX: usize = 8;

/// The entry on the machine of the release that wrote this version.
pub(super) fn entry(version: u32, entry: Entry) -> Entry {
    if version == 1 { entry.machine_option(MachineOption::ReturnsDrain).settled() } else { entry }
}

/// The run with this index.
pub(super) fn run(version: u32, instance: &mut Instance, seed: u64, run: u64) -> SeededRun {
    match version {
        1 => {
            SeededRun::tuned::<Version1>(Profiles::<Version1>::new().complete(instance), seed, run)
        }
        2 => SeededRun::new::<Standard<false>>(instance, seed, run),
        _ => SeededRun::new::<Standard>(instance, seed, run),
    }
}

struct Version1;

impl Tuning for Version1 {
    const RECURRING_STALLS_ONE_IN: usize = 4;
    const SCALES: bool = false;

    fn dice(seed: u64, run: u64) -> Dice {
        Dice::chacha(seed, run)
    }

    fn mix(run: u64) -> Strategy {
        use Strategy::{Bursts, Pct, Stalls, Uniform};
        const MIX: [Strategy; 13] = [
            Uniform, Stalls, Bursts, Pct, Stalls, Bursts, Stalls, Uniform, Stalls, Stalls, Bursts,
            Stalls, Stalls,
        ];
        MIX[(run % MIX.len() as u64) as usize]
    }

    fn bursts_length_max(process_steps: usize, dice: &mut Dice) -> usize {
        1 + dice.any_scale(process_steps)
    }

    fn stalls_length_max(operation_steps: usize, dice: &mut Dice) -> usize {
        let is_short = dice.coin();
        if is_short {
            1 + dice.below(SHORT_TURN_MAX)
        } else {
            operation_steps * dice.pick(&[1, 2, 4])
        }
    }

    fn draw_turn<const WORDS: usize>(
        switch: Switch<'_, WORDS>,
        dice: &mut Dice,
    ) -> (ProcessId, usize) {
        let next = dice.member_of(switch.candidates);
        let end = switch.execution.steps() + 1 + dice.below(switch.length_max);
        (next, end.min(switch.release_at))
    }
}
