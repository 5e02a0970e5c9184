//! /dev, /proc and /sys, which show the simulation and never the host.

use super::Files;
use super::inode::{Body, Folder, Inode, InodeId, Mount, Name, ROOT, Source};
use crate::call::{Reply, Stop, fail, refuse};
use crate::identity::PROCESSORS;
use crate::kernel::{Kernel, Pid};
use linux_raw_sys::errno::{EINVAL, ENOENT, ESRCH};
use linux_raw_sys::general::{S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG, S_ISVTX};

/// A character device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Special {
    Null,
    Zero,
    Full,
    Random,
    Urandom,
    Terminal,
}

/// A folder whose names come and go with processes and descriptors.
#[derive(Clone, Copy)]
pub(super) enum Dynamic {
    Proc,
    Process(Pid),
    Descriptors(Pid),
    Tasks(Pid),
    Task(Pid, Pid),
}

/// A link whose target is worked out when it is followed.
#[derive(Clone, Copy)]
pub(super) enum Magic {
    OwnProcess,
    OwnThread,
    Executable(Pid),
    WorkingFolder(Pid),
    Descriptor(Pid, u32),
}

/// A file whose text is made when it is read from its start.
#[derive(Clone, Copy)]
pub(super) enum Text {
    Arguments(Pid),
    Maps(Pid),
    /// Of a process, and of one of its threads.
    Command(Pid, Pid),
    Stat {
        pid: Pid,
        tid: Pid,
        is_whole: bool,
    },
    Statm(Pid, Pid),
    Status(Pid, Pid),
    Uuid,
    Processors,
    ProcessorRange,
    Memory,
    FileSystems,
    Mounts,
    MountDetails,
    /// Linux has it, and its absence could mislead.
    Unsimulated,
}

const DEVICES: [(&str, Special); 6] = [
    ("null", Special::Null),
    ("zero", Special::Zero),
    ("full", Special::Full),
    ("random", Special::Random),
    ("urandom", Special::Urandom),
    ("tty", Special::Terminal),
];

const DEVICE_LINKS: [(&str, &str); 4] = [
    ("fd", "/proc/self/fd"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
];

/// The file systems, with their places, their types, and the numbers of those that they lie in.
const MOUNTS: [(Mount, &str, &str, u32); 5] = [
    (Mount::Disk, "/", "ext4", 1),
    (Mount::Dev, "/dev", "tmpfs", 1),
    (Mount::Shared, "/dev/shm", "tmpfs", 2),
    (Mount::Proc, "/proc", "proc", 1),
    (Mount::Sys, "/sys", "sysfs", 1),
];

const SYSTEM_NAMES: &str = "cpuinfo filesystems meminfo mounts self sys thread-self";
const PROCESS_NAMES: &str =
    "cmdline comm cwd exe fd maps mountinfo mounts root stat statm status task";

const UNSIMULATED_OF_SYSTEM: &str =
    "diskstats loadavg locks partitions stat swaps uptime version vmstat";
const UNSIMULATED_OF_PROCESS: &str = "auxv environ fdinfo io limits map_files mem \
    numa_maps oom_score_adj pagemap sched schedstat smaps smaps_rollup wchan";
const UNSIMULATED_OF_KERNEL: &str =
    "hostname osrelease ostype pid_max sem shmall shmmax shmmni threads-max";

/// What /proc/meminfo tells of. It is as `sysinfo` has it.
const MEMORY_KIB: u64 = 16 << 20;

impl Special {
    /// Its major and minor numbers.
    pub fn numbers(self) -> (u32, u32) {
        match self {
            Self::Null => (1, 3),
            Self::Zero => (1, 5),
            Self::Full => (1, 7),
            Self::Random => (1, 8),
            Self::Urandom => (1, 9),
            Self::Terminal => (5, 0),
        }
    }
}

fn folder(mount: Mount, source: Source) -> Inode {
    Inode::new(S_IFDIR | 0o555, mount, Body::Folder(Folder::new(source)), 0)
}

fn dynamic(it: Dynamic) -> Inode {
    folder(Mount::Proc, Source::Dynamic(it))
}

fn text(it: Text) -> Inode {
    Inode::new(S_IFREG | 0o444, Mount::Proc, Body::Text(it), 0)
}

fn link(body: Body) -> Inode {
    Inode::new(S_IFLNK | 0o777, Mount::Proc, body, 0)
}

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|it| it == name)
}

impl Files {
    pub(super) fn mount_synthetic(&mut self) {
        let dev = self.add_folders(ROOT, "dev", Mount::Dev);
        for (name, special) in DEVICES {
            let inode = Inode::new(S_IFCHR | 0o666, Mount::Dev, Body::Special(special), 0);
            self.add_named(dev, name.as_bytes(), inode);
        }
        for (name, target) in DEVICE_LINKS {
            let inode = Inode { mount: Mount::Dev, ..link(Body::Link(target.as_bytes().into())) };
            self.add_named(dev, name.as_bytes(), inode);
        }
        let shared = self.add_folders(dev, "shm", Mount::Shared);
        self.inode_mut(shared).mode = S_IFDIR | S_ISVTX | 0o777;

        let proc = self.add_named(ROOT, b"proc", dynamic(Dynamic::Proc));
        let kernel = self.add_folders(proc, "sys/kernel", Mount::Proc);
        for name in UNSIMULATED_OF_KERNEL.split(' ') {
            self.add_named(kernel, name.as_bytes(), text(Text::Unsimulated));
        }
        let random = self.add_folders(kernel, "random", Mount::Proc);
        self.add_named(random, b"uuid", text(Text::Uuid));
        self.add_named(random, b"boot_id", text(Text::Unsimulated));

        let processors = self.add_folders(ROOT, "sys/devices/system/cpu", Mount::Sys);
        for name in ["online", "possible", "present"] {
            let inode = Inode { mount: Mount::Sys, ..text(Text::ProcessorRange) };
            self.add_named(processors, name.as_bytes(), inode);
        }
    }

    fn add_folders(&mut self, parent: InodeId, path: &str, mount: Mount) -> InodeId {
        path.split('/').fold(parent, |parent, name| {
            self.add_named(parent, name.as_bytes(), folder(mount, Source::Nothing))
        })
    }
}

impl Kernel {
    /// A new inode for a name in a dynamic folder, if the folder has that name now.
    pub(super) fn dynamic_child(&self, within: Dynamic, name: &[u8]) -> Option<Inode> {
        let name = str::from_utf8(name).ok()?;
        let number = name.parse::<u32>().ok().filter(|it| it.to_string() == name);
        match within {
            Dynamic::Proc => Some(match name {
                "self" => link(Body::Magic(Magic::OwnProcess)),
                "thread-self" => link(Body::Magic(Magic::OwnThread)),
                "cpuinfo" => text(Text::Processors),
                "meminfo" => text(Text::Memory),
                "filesystems" => text(Text::FileSystems),
                "mounts" => link(Body::Link(b"self/mounts"[..].into())),
                "sys" => folder(Mount::Proc, Source::Nothing),
                _ if is_among(UNSIMULATED_OF_SYSTEM, name) => text(Text::Unsimulated),
                _ => {
                    dynamic(Dynamic::Process(number.filter(|it| self.processes.contains_key(it))?))
                }
            }),
            Dynamic::Process(pid) => self.child_of_process(pid, None, name),
            Dynamic::Task(pid, tid) if name != "task" => {
                self.child_of_process(pid, Some(tid), name)
            }
            Dynamic::Task(..) => None,
            Dynamic::Tasks(pid) => {
                let tid = number.filter(|it| self.task_ids(pid).contains(it))?;
                Some(dynamic(Dynamic::Task(pid, tid)))
            }
            Dynamic::Descriptors(pid) => {
                self.processes.get(&pid)?.table.get(number?.into())?;
                Some(link(Body::Magic(Magic::Descriptor(pid, number?))))
            }
        }
    }

    fn child_of_process(&self, pid: Pid, task: Option<Pid>, name: &str) -> Option<Inode> {
        let tid = task.unwrap_or(pid);
        self.task_ids(pid).contains(&tid).then_some(())?;
        Some(match name {
            "cmdline" => text(Text::Arguments(pid)),
            "comm" => Inode { mode: S_IFREG | 0o644, ..text(Text::Command(pid, tid)) },
            "maps" => text(Text::Maps(pid)),
            "stat" => text(Text::Stat { pid, tid, is_whole: task.is_none() }),
            "statm" => text(Text::Statm(pid, tid)),
            "status" => text(Text::Status(pid, tid)),
            "mounts" => text(Text::Mounts),
            "mountinfo" => text(Text::MountDetails),
            "cwd" => link(Body::Magic(Magic::WorkingFolder(pid))),
            "exe" => link(Body::Magic(Magic::Executable(pid))),
            "root" => link(Body::Link(b"/"[..].into())),
            "fd" => dynamic(Dynamic::Descriptors(pid)),
            "task" => dynamic(Dynamic::Tasks(pid)),
            _ if is_among(UNSIMULATED_OF_PROCESS, name) => text(Text::Unsimulated),
            _ => return None,
        })
    }

    /// The first thread is listed for as long as its process is.
    pub(super) fn task_ids(&self, pid: Pid) -> Vec<Pid> {
        let mut ids: Vec<Pid> = self.slots_of(pid).into_iter().map(|it| self.ids(it).1).collect();
        ids.extend(self.processes.contains_key(&pid).then_some(pid));
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    pub(super) fn dynamic_names(&self, within: Dynamic) -> Vec<Name> {
        let (names, numbers) = match within {
            Dynamic::Proc => (SYSTEM_NAMES, self.processes.keys().copied().collect()),
            Dynamic::Process(_) | Dynamic::Task(..) => (PROCESS_NAMES, Vec::new()),
            Dynamic::Tasks(pid) => ("", self.task_ids(pid)),
            Dynamic::Descriptors(pid) => {
                let table = self.processes.get(&pid).map(|it| &it.table);
                ("", table.into_iter().flat_map(|it| it.iter()).map(|it| it.0).collect())
            }
        };
        let numbers = numbers.into_iter().map(|it: u32| it.to_string().as_bytes().into());
        names.split_whitespace().map(|it| it.as_bytes().into()).chain(numbers).collect()
    }

    /// The inode that a link of /proc leads to, even if that has no name.
    pub(super) fn linked_inode(&self, link: InodeId) -> Option<InodeId> {
        let table = |pid| Some(&self.processes.get(&pid).filter(|it| it.status.is_none())?.table);
        match self.files.inode(link).body {
            Body::Magic(Magic::WorkingFolder(pid)) => Some(table(pid)?.folder),
            Body::Magic(Magic::Descriptor(pid, number)) => {
                Some(self.files.description(table(pid)?.get(number.into())?.description).inode)
            }
            _ => None,
        }
    }

    /// The text of a symbolic link.
    pub(super) fn link_target(&self, link: InodeId) -> Reply<Vec<u8>> {
        Ok(match &self.files.inode(link).body {
            Body::Link(target) => target.to_vec(),
            Body::Magic(Magic::OwnProcess) => self.pid().to_string().into(),
            Body::Magic(Magic::OwnThread) => {
                format!("{}/task/{}", self.pid(), self.ids(self.current).1).into()
            }
            Body::Magic(Magic::Executable(pid)) => {
                let process = self.processes.get(pid).filter(|it| it.status.is_none());
                process.ok_or(Stop::Error(ENOENT))?.executable.clone()
            }
            Body::Magic(_) => {
                let id = self.linked_inode(link).ok_or(Stop::Error(ENOENT))?;
                let inode = self.files.inode(id);
                let is_deleted = inode.links == 0 && inode.mount != Mount::Nowhere;
                [&self.files.path(id)[..], if is_deleted { b" (deleted)" } else { b"" }].concat()
            }
            _ => return fail(EINVAL),
        })
    }

    /// What a file of /proc or /sys says now.
    pub(super) fn text_of(&mut self, text: Text) -> Reply<Vec<u8>> {
        let process = |pid| self.processes.get(&pid).ok_or(Stop::Error(ESRCH));
        Ok(match text {
            Text::Arguments(pid) | Text::Maps(pid) if process(pid)?.status.is_some() => Vec::new(),
            Text::Arguments(pid) => process(pid)?
                .arguments
                .iter()
                .flat_map(|it| it.iter().copied().chain([0]))
                .collect(),
            Text::Maps(pid) => self.maps_text(pid).into(),
            Text::Command(pid, tid)
            | Text::Stat { pid, tid, .. }
            | Text::Statm(pid, tid)
            | Text::Status(pid, tid)
                if !self.task_ids(pid).contains(&tid) =>
            {
                return fail(ESRCH);
            }
            Text::Command(pid, tid) => [self.task_name(pid, tid), b"\n"].concat(),
            Text::Stat { pid, tid, is_whole } => self.stat_text(pid, tid, is_whole).into(),
            Text::Statm(_, tid) => self.statm_text(tid).into(),
            Text::Status(pid, tid) => self.status_text(pid, tid).into(),
            Text::Uuid => self.uuid_text().into(),
            Text::Processors => (0..PROCESSORS).map(processor_text).collect::<String>().into(),
            Text::ProcessorRange if PROCESSORS == 1 => "0\n".into(),
            Text::ProcessorRange => format!("0-{}\n", PROCESSORS - 1).into(),
            Text::Memory => memory_text().into(),
            Text::FileSystems => "nodev\tsysfs\nnodev\ttmpfs\nnodev\tproc\n\text4\n".into(),
            Text::Mounts => mounts_text(false).into(),
            Text::MountDetails => mounts_text(true).into(),
            Text::Unsimulated => return refuse("reads a file of /proc that is not simulated"),
        })
    }

    /// A random UUID, of version 4 and variant 1.
    fn uuid_text(&mut self) -> String {
        let mut bytes = [0; 16];
        self.fill_entropy(&mut bytes);
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
        let hex = format!("{:032x}", u128::from_be_bytes(bytes));
        format!("{}-{}-{}-{}-{}\n", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    }
}

fn processor_text(nth: usize) -> String {
    format!(
        "processor\t: {nth}\nvendor_id\t: GenuineIntel\nmodel name\t: crashbed\nphysical id\t: 0\n\
         siblings\t: {PROCESSORS}\ncore id\t\t: {nth}\ncpu cores\t: {PROCESSORS}\n\
         clflush size\t: 64\ncache_alignment\t: 64\n\n"
    )
}

/// The text of `mountinfo`, which is detailed, or of `mounts`.
fn mounts_text(is_detailed: bool) -> String {
    let lines = (1..).zip(MOUNTS).map(|(number, (mount, place, kind, parent))| {
        let (minor, access) = (mount.minor(), if mount == Mount::Sys { "ro" } else { "rw" });
        match is_detailed {
            true => format!(
                "{number} {parent} 0:{minor} / {place} {access},noatime - {kind} {kind} {access}\n"
            ),
            false => format!("{kind} {place} {kind} {access},noatime 0 0\n"),
        }
    });
    lines.collect()
}

fn memory_text() -> String {
    let half = MEMORY_KIB / 2;
    let all = [("MemTotal:", MEMORY_KIB), ("MemFree:", half), ("MemAvailable:", half)];
    let none = ["Buffers:", "Cached:", "SwapTotal:", "SwapFree:"].map(|it| (it, 0));
    all.iter().chain(&none).map(|(name, size)| format!("{name:<16}{size:>8} kB\n")).collect()
}
