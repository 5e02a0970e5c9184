//! What the constructor of a compiled target has left, for each of the latest settings.
//!
//! Every job of a campaign, and every attempt of the shrinker, has an instance of its own. They all
//! start from one run of the constructor, and share its memory.

use crate::Settings;
use crashbed_engine::execution::Constructed;
use std::sync::{Arc, Mutex, PoisonError};

/// The shrinker goes back and forth among a few numbers of processes.
const KEPT: usize = 4;

/// The most recently used come last.
#[derive(Default)]
pub(crate) struct Starts(Mutex<Vec<(Settings, Arc<Constructed>)>>);

/// Whether a constructor does the same under both.
fn are_alike(these: &Settings, those: &Settings) -> bool {
    let key = |it: &Settings| (it.all_processes(), it.machine_config(), it.flush);
    let is_same_program = these.launch == those.launch
        && (!these.is_program() || these.crash_kinds == those.crash_kinds);
    key(these) == key(those)
        && is_same_program
        && these.omit == those.omit
        && these.plan == those.plan
}

impl Starts {
    pub fn get(&self, settings: &Settings) -> Option<Arc<Constructed>> {
        let mut starts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let place = starts.iter().position(|it| are_alike(&it.0, settings))?;
        starts[place..].rotate_left(1);
        starts.last().map(|it| it.1.clone())
    }

    pub fn insert(&self, settings: &Settings, start: Constructed) {
        let mut starts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if starts.len() == KEPT {
            starts.remove(0);
        }
        starts.push((settings.clone(), Arc::new(start)));
    }
}
