//! Where `bench` and `torture` keep their pools.

use crate::pmem::{FlushInstruction, PoolError, PoolErrorKind};
use crashbed_harness::Error;
use crashbed_mapped as mapped;
use std::path::{Path, PathBuf};
use std::{env, fs, io};
use tempfile::TempDir;

/// The places for temporary pools, best first.
pub(crate) struct Scratch {
    places: Vec<PathBuf>,
    /// Whether the one place was made here, and is to be removed.
    made: bool,
}

impl Scratch {
    /// Uses `folder`. By default pools go where the kernel never writes them to a disk, since that
    /// makes stores fault, and only otherwise among the temporary files.
    pub fn new(folder: Option<&Path>) -> Result<Self, Error> {
        let Some(folder) = folder else {
            return Ok(Self { places: vec!["/dev/shm".into(), env::temp_dir()], made: false });
        };
        let made = !folder.is_dir();
        if made {
            let refuse = |error: io::Error| match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    Error::new("--pool takes a folder, and this is a file")
                }
                _ => Error::new(error),
            };
            fs::create_dir(folder).map_err(|error| refuse(error).at(folder.display()))?;
        }
        Ok(Self { places: vec![folder.to_owned()], made })
    }

    /// Calls `fill` on a new folder, in the first place that can be written and has room.
    pub fn folder<T>(
        &self,
        mut fill: impl FnMut(&Path) -> Result<T, PoolError>,
    ) -> Result<(TempDir, T), PoolError> {
        let mut attempt = |place: &PathBuf| {
            let folder = tempfile::Builder::new().prefix("crashbed-").tempdir_in(place);
            let folder = folder.map_err(|error| PoolError::new(place, error.into()))?;
            fill(folder.path()).map(|filled| (folder, filled))
        };
        let mut result = attempt(&self.places[0]);
        for place in &self.places[1..] {
            if result.as_ref().is_err_and(|error| matches!(error.kind(), PoolErrorKind::Io(_))) {
                result = attempt(place);
            }
        }
        result
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.made {
            let _ = fs::remove_dir(&self.places[0]);
        }
    }
}

/// The instruction that `--instruction` names, if this machine can run pools with it.
pub(crate) fn instruction(name: Option<&str>) -> Result<FlushInstruction, Error> {
    let named = FlushInstruction::ALL.iter().copied().find(|it| Some(it.name()) == name);
    let instruction = named.unwrap_or_default();
    mapped::Pool::check_host(instruction).map(|()| instruction).map_err(Error::new)
}
