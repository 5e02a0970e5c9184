//! System V's shared memory and semaphores.

mod objects;
mod segments;
mod semaphores;

use crate::call::{Reach, Reply};
use crate::files::InodeId;
use crate::kernel::Kernel;
use linux_raw_sys::general::{
    __NR_semctl, __NR_semget, __NR_semop, __NR_semtimedop, __NR_shmat, __NR_shmctl, __NR_shmdt,
    __NR_shmget,
};
use objects::{IPC_STAT, Objects};
use segments::Segment;
pub(crate) use semaphores::Channel;
use semaphores::{Endings, Set};

/// All segments and sets of semaphores.
#[derive(Clone, Default)]
pub(crate) struct Ipc {
    segments: Objects<Segment>,
    sets: Objects<Set>,
    endings: Endings,
}

impl Ipc {
    /// The files that hold the segments.
    pub fn segments(&self) -> impl Iterator<Item = InodeId> {
        self.segments.iter().map(|it| it.1.body.inode)
    }
}

/// Who can tell when a call was made, if it is one of System V's. Their objects outlast processes.
pub(crate) fn reach(number: u32, arguments: &[u64; 6]) -> Option<Reach> {
    Some(match number {
        __NR_shmctl if arguments[1] as u32 == IPC_STAT => Reach::Query,
        __NR_semctl if semaphores::only_looks(arguments[2] as u32) => Reach::Query,
        __NR_shmget if !objects::may_create(arguments[0] as u32, arguments[2] as u32) => {
            Reach::Query
        }
        __NR_semget if !objects::may_create(arguments[0] as u32, arguments[2] as u32) => {
            Reach::Query
        }
        __NR_shmat | __NR_shmdt => Reach::Change,
        __NR_shmget | __NR_shmctl | __NR_semget | __NR_semctl | __NR_semop | __NR_semtimedop => {
            Reach::Lasting
        }
        _ => return None,
    })
}

impl Kernel {
    /// Makes an attempt at a call, if it is one of System V's.
    pub(crate) fn ipc_call(&mut self, number: u32, arguments: [u64; 6]) -> Option<Reply> {
        let [a, b, c, d, ..] = arguments;
        Some(match number {
            __NR_shmget => self.shmget(a as u32, b, c as u32),
            __NR_shmat => self.shmat(a as u32, b, c as u32),
            __NR_shmdt => self.shmdt(a),
            __NR_shmctl => self.shmctl(a as u32, b as u32, c),
            __NR_semget => self.semget(a as u32, b as u32, c as u32),
            __NR_semop => self.semtimedop(a as u32, b, c as u32, 0),
            __NR_semtimedop => self.semtimedop(a as u32, b, c as u32, d),
            __NR_semctl => self.semctl(a as u32, b as u32, c as u32, d),
            _ => return None,
        })
    }

    /// The time as System V keeps it.
    fn ipc_seconds(&self) -> u64 {
        std::time::Duration::from_nanos(self.real_time()).as_secs()
    }
}
