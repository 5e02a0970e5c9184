//! Descriptors, and the descriptions that they name.

use super::Files;
use super::inode::{Body, Inode, InodeId, Mount};
use super::locks::Owner;
use super::pipes::Pipe;
use super::sinks::Sink;
use super::synthetic::Special;
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::{Kernel, Pid, Slot};
use linux_raw_sys::errno::{EACCES, EBADF, EINVAL, EMFILE, ENODEV};
use linux_raw_sys::general::{
    AT_FDCWD, F_SEAL_FUTURE_WRITE, F_SEAL_WRITE, O_ACCMODE, O_CLOEXEC, O_NONBLOCK, O_PATH,
    O_RDONLY, O_RDWR, O_WRONLY, S_IFIFO,
};
use std::sync::Arc;

const FIRST_UMASK: u32 = 0o022;

const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;

/// What the threads of a process share of files.
#[derive(Clone, Default)]
pub(crate) struct Table {
    descriptors: Arc<Vec<Option<Descriptor>>>,
    /// The working folder.
    pub(super) folder: InodeId,
    pub(super) umask: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Descriptor {
    pub description: DescriptionId,
    pub closes_on_exec: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DescriptionId(u32);

/// What one `open` has made.
#[derive(Clone)]
pub(super) struct Description {
    pub inode: InodeId,
    /// As F_GETFL gives them.
    pub flags: u32,
    pub offset: u64,
    /// The entries of a folder or the text of a file of /proc, as of the last read from the start.
    pub text: Option<Arc<[u8]>>,
    /// For a FIFO, how many writers had come and gone before it. Their absence is no hang-up.
    pub writers_missed: Option<u64>,
    /// How many descriptors and calls use it.
    pub references: u32,
}

/// What `mmap` may do with a descriptor.
pub(crate) struct Mappable {
    /// It is `None` for /dev/zero.
    pub inode: Option<InodeId>,
    /// Whether a shared mapping may be writable.
    pub may_write: bool,
    /// Whether only a seal forbids that.
    pub is_sealed: bool,
}

impl Description {
    pub fn reads(&self) -> bool {
        matches!(self.flags & (O_ACCMODE | O_PATH), O_RDONLY | O_RDWR)
    }

    pub fn writes(&self) -> bool {
        matches!(self.flags & (O_ACCMODE | O_PATH), O_WRONLY | O_RDWR)
    }

    pub fn blocks(&self) -> bool {
        self.flags & O_NONBLOCK == 0
    }
}

impl Table {
    /// Linux looks only at the low half of a descriptor's register.
    pub(super) fn get(&self, number: u64) -> Option<Descriptor> {
        *self.descriptors.get(number as u32 as usize)?
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, Descriptor)> {
        (0..).zip(self.descriptors.iter()).filter_map(|(number, it)| Some((number, (*it)?)))
    }

    /// Sets or clears a number, and gives what it had.
    pub(super) fn put(&mut self, number: u64, new: Option<Descriptor>) -> Option<Descriptor> {
        let (all, number) = (Arc::make_mut(&mut self.descriptors), number as u32 as usize);
        all.resize(all.len().max(number + 1), None);
        std::mem::replace(&mut all[number], new)
    }
}

impl Files {
    pub(super) fn description(&self, id: DescriptionId) -> &Description {
        self.descriptions.get(id.0).expect("the description exists")
    }

    pub(super) fn description_mut(&mut self, id: DescriptionId) -> &mut Description {
        self.descriptions.get_mut(id.0)
    }

    /// The inode of a description.
    pub(super) fn behind(&self, id: DescriptionId) -> &Inode {
        self.inode(self.description(id).inode)
    }

    /// A new description, which nothing uses yet.
    pub(super) fn describe(&mut self, id: InodeId, flags: u32) -> DescriptionId {
        let flags = flags & !O_CLOEXEC;
        let description = Description {
            inode: id,
            flags,
            offset: 0,
            text: None,
            writers_missed: None,
            references: 0,
        };
        let inode = self.inode_mut(id);
        inode.opens += 1;
        if let Body::Pipe(pipe) = &mut inode.body {
            pipe.join(&description);
        }
        DescriptionId(self.descriptions.add(description))
    }

    /// A new descriptor of a description, for some table.
    fn refer(&mut self, description: DescriptionId, closes_on_exec: bool) -> Option<Descriptor> {
        self.description_mut(description).references += 1;
        Some(Descriptor { description, closes_on_exec })
    }
}

impl Kernel {
    /// The table of a process that has no parent. It reads `input`, and writes to the sinks.
    pub(crate) fn new_table(&mut self, input: &[u8]) -> Reply<Table> {
        let path = [b"/", self.files.host.folder(), b"/"].concat();
        let Ok(folder) = self.find_path(AT_FDCWD, &path, true).and_then(|it| self.existing(&it))
        else {
            let path = String::from_utf8_lossy(self.files.host.folder());
            return refuse(format!("starts in `{path}`, which is no folder of the simulation"));
        };
        let mut table = Table { folder, umask: FIRST_UMASK, ..Table::default() };
        let streams = [
            (Body::Pipe(Pipe::holding(input)), O_RDONLY, "stdin"),
            (Body::Sink(Sink::Output), O_WRONLY, "stdout"),
            (Body::Sink(Sink::Errors), O_WRONLY, "stderr"),
        ];
        for (number, (body, flags, name)) in (0..).zip(streams) {
            let inode = self.add_nameless(S_IFIFO, body, name);
            let description = self.files.describe(inode, flags);
            table.put(number, self.files.refer(description, false));
        }
        Ok(table)
    }

    /// A copy of the caller's table, for its child.
    pub(crate) fn fork_table(&mut self) -> Table {
        let table = self.process().table.clone();
        table.iter().for_each(|it| self.files.description_mut(it.1.description).references += 1);
        table
    }

    /// Closes the caller's descriptors that are not to outlast `execve`.
    pub(crate) fn close_on_exec(&mut self) {
        self.drop_holds(|_| false);
        let (pid, table) = (self.pid(), self.process().table.clone());
        for (number, _) in table.iter().filter(|it| it.1.closes_on_exec) {
            self.replace_descriptor(pid, number.into(), None);
        }
    }

    /// Closes all descriptors of a process that ends.
    pub(crate) fn release_table(&mut self, pid: Pid) {
        self.drop_holds(|it| it == pid);
        let table = std::mem::take(&mut self.process_of_mut(pid).table);
        table.iter().for_each(|it| self.forget_descriptor(pid, it.1));
    }

    /// What a thread's descriptor stands for, for people.
    pub fn descriptor_name(&self, slot: Slot, descriptor: u64) -> Option<String> {
        Some(self.inode_name(self.inode_seen_by(slot, descriptor)?))
    }

    /// What `mmap` may do with one of the caller's descriptors.
    pub(crate) fn mappable(&mut self, descriptor: u64) -> Reply<Mappable> {
        let description = self.files.description(self.open_description(descriptor)?);
        require(description.reads(), EACCES)?;
        let inode = description.inode;
        if matches!(self.files.inode(inode).body, Body::Regular(_)) {
            self.note_access(inode);
        }
        let description = self.files.description(self.open_description(descriptor)?);
        match &self.files.inode(description.inode).body {
            Body::Regular(file) => {
                let is_sealed = file.seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) != 0;
                Ok(Mappable {
                    inode: Some(description.inode),
                    may_write: description.writes() && !is_sealed,
                    is_sealed: description.writes() && is_sealed,
                })
            }
            Body::Special(Special::Zero) => {
                Ok(Mappable { inode: None, may_write: description.writes(), is_sealed: false })
            }
            _ => fail(ENODEV),
        }
    }

    pub(super) fn inode_seen_by(&self, slot: Slot, descriptor: u64) -> Option<InodeId> {
        let table = &self.processes[&self.ids(slot).0].table;
        Some(self.files.description(table.get(descriptor)?.description).inode)
    }

    /// A short name for people.
    pub(super) fn inode_name(&self, id: InodeId) -> String {
        let (inode, path) = (self.files.inode(id), self.files.path(id));
        let name = match path.strip_prefix(self.files.host.folder()) {
            _ if inode.mount == Mount::Nowhere => &inode.name[..],
            Some([]) => b".",
            Some([b'/', relative @ ..]) => relative,
            _ => &path,
        };
        String::from_utf8_lossy(name).into()
    }

    /// A new inode that can be in no folder. Its name is for people.
    pub(super) fn add_nameless(&mut self, kind: u32, body: Body, name: &str) -> InodeId {
        let inode = Inode::new(kind | 0o600, Mount::Nowhere, body, self.real_time().into());
        self.files.add(Inode { name: name.as_bytes().into(), ..inode })
    }

    pub(super) fn descriptor_at(&self, number: u64) -> Reply<Descriptor> {
        self.process().table.get(number).ok_or(Stop::Error(EBADF))
    }

    /// The description of one of the caller's descriptors, even if that has O_PATH.
    pub(super) fn any_description(&self, number: u64) -> Reply<DescriptionId> {
        Ok(self.descriptor_at(number)?.description)
    }

    /// The same, for a call that uses the file.
    pub(super) fn open_description(&self, number: u64) -> Reply<DescriptionId> {
        let id = self.any_description(number)?;
        require(self.files.description(id).flags & O_PATH == 0, EBADF)?;
        Ok(id)
    }

    /// The inode of that.
    pub(super) fn open_inode(&self, number: u64) -> Reply<InodeId> {
        Ok(self.files.description(self.open_description(number)?).inode)
    }

    /// The caller's lowest unused descriptor from `least` on.
    pub(super) fn free_descriptor(&self, least: u64) -> Reply {
        let process = self.process();
        (least..process.open_files_max)
            .find(|&it| process.table.get(it).is_none())
            .ok_or(Stop::Error(EMFILE))
    }

    /// Makes a number name a description. Of the flags only O_CLOEXEC counts.
    pub(super) fn install_descriptor(&mut self, number: u64, id: DescriptionId, flags: u32) -> u64 {
        let descriptor = self.files.refer(id, flags & O_CLOEXEC != 0);
        self.replace_descriptor(self.pid(), number, descriptor);
        number
    }

    /// Makes a number name a new description.
    pub(super) fn install_inode(&mut self, number: u64, inode: InodeId, flags: u32) -> u64 {
        let description = self.files.describe(inode, flags);
        self.install_descriptor(number, description, flags)
    }

    /// Picks two free descriptors, and tells the caller of them.
    pub(super) fn announce_pair(&mut self, address: u64) -> Reply<[u64; 2]> {
        let first = self.free_descriptor(0)?;
        let second = self.free_descriptor(first + 1)?;
        self.write(address, &(first | second << u32::BITS).to_le_bytes())?;
        Ok([first, second])
    }

    fn replace_descriptor(&mut self, pid: Pid, number: u64, new: Option<Descriptor>) {
        if let Some(old) = self.process_of_mut(pid).table.put(number, new) {
            self.forget_descriptor(pid, old);
        }
    }

    fn forget_descriptor(&mut self, pid: Pid, descriptor: Descriptor) {
        let description = self.files.description(descriptor.description);
        if description.flags & O_PATH == 0 {
            self.drop_locks(description.inode, Owner::Process(self.device.process.unwrap_or(pid)));
        }
        self.unrefer(descriptor.description);
    }

    /// Ends one use of a description, and with the last the description itself.
    pub(super) fn unrefer(&mut self, id: DescriptionId) {
        let description = self.files.description_mut(id);
        description.references -= 1;
        if description.references > 0 {
            return;
        }
        let (inode, description) = (description.inode, description.clone());
        self.files.descriptions.remove(id.0);
        self.unwatch_description(inode, id);
        self.drop_locks(inode, Owner::Description(id));
        self.drop_locks(inode, Owner::Whole(id));
        self.files.inode_mut(inode).opens -= 1;
        match self.files.inode(inode).body {
            Body::Pipe(_) => self.leave_pipe(&description),
            Body::Socket(_) if self.files.inode(inode).opens == 0 => self.close_socket(inode),
            _ => {}
        }
        if self.files.inode(inode).opens == 0 && self.files.inode(inode).mount == Mount::Nowhere {
            self.files.inodes.remove(inode.0);
        }
    }

    pub(super) fn close(&mut self, number: u64) -> Reply {
        self.descriptor_at(number)?;
        self.replace_descriptor(self.pid(), number, None);
        Ok(0)
    }

    pub(super) fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Reply {
        require(
            flags & !(CLOSE_RANGE_UNSHARE | CLOSE_RANGE_CLOEXEC) == 0 && first <= last,
            EINVAL,
        )?;
        if flags & CLOSE_RANGE_UNSHARE != 0 && self.slots_of(self.pid()).len() > 1 {
            return refuse("makes `close_range` with CLOSE_RANGE_UNSHARE among threads");
        }
        let table = self.process().table.clone();
        for (number, _) in table.iter().filter(|it| (first..=last).contains(&it.0)) {
            match flags & CLOSE_RANGE_CLOEXEC {
                0 => self.close(number.into())?,
                _ => self.set_closes_on_exec(number.into(), true)?,
            };
        }
        Ok(0)
    }

    pub(super) fn set_closes_on_exec(&mut self, number: u64, closes_on_exec: bool) -> Reply {
        let descriptor = Descriptor { closes_on_exec, ..self.descriptor_at(number)? };
        self.process_mut().table.put(number, Some(descriptor));
        Ok(0)
    }

    /// `dup` and F_DUPFD.
    pub(super) fn duplicate(&mut self, old: u64, least: u64, flags: u32) -> Reply {
        let description = self.any_description(old)?;
        Ok(self.install_descriptor(self.free_descriptor(least)?, description, flags))
    }

    pub(super) fn dup3(&mut self, old: u32, new: u32, flags: u32) -> Reply {
        require(flags & !O_CLOEXEC == 0 && old != new, EINVAL)?;
        require(u64::from(new) < self.process().open_files_max, EBADF)?;
        Ok(self.install_descriptor(new.into(), self.any_description(old.into())?, flags))
    }
}
