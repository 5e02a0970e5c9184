//! Opening and creating files.

use super::inode::{Body, Inode, InodeId, Mount, PERMISSIONS, Regular};
use super::paths::{At, Found};
use super::synthetic::{Special, Text};
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{EEXIST, EINVAL, EISDIR, ELOOP, ENOTDIR, ENXIO};
use linux_raw_sys::general::{
    __O_SYNC, __O_TMPFILE, F_SEAL_SEAL, FASYNC, MFD_ALLOW_SEALING, MFD_CLOEXEC, MFD_EXEC,
    MFD_HUGETLB, MFD_NOEXEC_SEAL, NAME_MAX, O_ACCMODE, O_APPEND, O_CLOEXEC, O_CREAT, O_DIRECT,
    O_DIRECTORY, O_DSYNC, O_EXCL, O_LARGEFILE, O_NOATIME, O_NOFOLLOW, O_NONBLOCK, O_PATH, O_RDONLY,
    O_RDWR, O_SYNC, O_TMPFILE, O_TRUNC, O_WRONLY, R_OK, S_IFREG, W_OK, X_OK,
};

/// The flags of `open` that still count afterwards.
const KEPT_FLAGS: u32 = O_ACCMODE
    | O_APPEND
    | O_NONBLOCK
    | O_SYNC
    | FASYNC
    | O_DIRECT
    | O_NOATIME
    | O_NOFOLLOW
    | O_TMPFILE
    | O_PATH
    | O_CLOEXEC
    | O_LARGEFILE;

/// The only flags that count with O_PATH.
const PATH_FLAGS: u32 = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;

const MEMORY_PREFIX: &str = "memfd:";

impl Kernel {
    pub(super) fn openat(&mut self, At(folder, address): At, flags: u32, mode: u32) -> Reply {
        let flags = if flags & O_PATH != 0 { flags & PATH_FLAGS } else { flags | O_LARGEFILE };
        let flags = if flags & __O_SYNC != 0 { flags | O_DSYNC } else { flags };
        if let Some(hold) = self.own_hold() {
            return self.resume_fifo(hold.description, flags);
        }
        let (creates, is_temporary) = (flags & O_CREAT != 0, flags & __O_TMPFILE != 0);
        require(!creates || flags & O_DIRECTORY == 0, EINVAL)?;
        require(
            !is_temporary || (flags & O_DIRECTORY != 0 && flags & O_ACCMODE != O_RDONLY),
            EINVAL,
        )?;
        let (path, number) = (self.read_path(address)?, self.free_descriptor(0)?);
        let is_exclusive = creates && flags & O_EXCL != 0;
        let follows = (flags & O_NOFOLLOW == 0 && !is_exclusive) || path.ends_with(b"/");
        if creates || is_temporary {
            self.mount_device(&[&path[..], if is_temporary { &b"/"[..] } else { &[] }].concat())?;
        }
        let found = self.find_path(folder, &path, follows)?;
        require(!(creates && found.has_slash && found.is_ordinary()), EISDIR)?;
        if creates && found.inode.is_none() {
            let body = Body::Regular(Regular::of_zeros(0));
            let inode = self.create_inode(&found, S_IFREG | self.masked_mode(mode), body)?;
            return Ok(self.install_inode(number, inode, flags & KEPT_FLAGS));
        }
        require(!is_exclusive, EEXIST)?;
        let mut inode = self.existing(&found)?;
        require(flags & O_DIRECTORY == 0 || self.files.inode(inode).is_folder(), ENOTDIR)?;
        if is_temporary {
            inode = self.create_temporary(inode, mode, flags & O_EXCL == 0)?;
        } else if flags & O_PATH == 0 {
            self.check_open(inode, flags)?;
            match self.files.inode(inode).body {
                Body::Pipe(_) => return self.open_fifo(inode, flags & KEPT_FLAGS),
                Body::Regular(_) if flags & O_TRUNC != 0 => self.resize_file(inode, 0).map(drop)?,
                _ => {}
            }
            self.prefer_name(inode, found);
        }
        Ok(self.install_inode(number, inode, flags & KEPT_FLAGS))
    }

    fn check_open(&self, id: InodeId, flags: u32) -> Reply<()> {
        let inode = self.files.inode(id);
        let wanted = match flags & O_ACCMODE {
            O_RDONLY if flags & O_TRUNC == 0 => R_OK,
            O_WRONLY => W_OK,
            _ => R_OK | W_OK,
        };
        let refused = |why| refuse(format!("opens `{}`{why}", self.inode_name(id)));
        require(!inode.is_link(), ELOOP)?;
        require(!inode.is_folder() || (wanted == R_OK && flags & O_CREAT == 0), EISDIR)?;
        match &inode.body {
            Body::Text(Text::Unsimulated) => return refused(""),
            _ => inode.permit(wanted)?,
        }
        match &inode.body {
            Body::Foreign => refused(", which is a FIFO, socket or device of the host's"),
            Body::Special(Special::Terminal)
            | Body::Socket(_)
            | Body::Counter { .. }
            | Body::Epoll(_) => fail(ENXIO),
            Body::Regular(Regular { host: Some(entry), host_bytes: 1.., .. })
                if flags & O_TRUNC == 0 =>
            {
                entry.check_readable()
            }
            _ => require(flags & O_DIRECT == 0 || inode.is_regular(), EINVAL),
        }
    }

    /// Of a file's names, traces show the one by which it was opened last.
    fn prefer_name(&mut self, id: InodeId, found: Found) {
        let inode = self.files.inode(id);
        if found.is_ordinary() && (inode.parent != found.folder || inode.name != found.name) {
            let inode = self.files.inode_mut(id);
            (inode.parent, inode.name) = (found.folder, found.name);
        }
    }

    /// The permissions that a new file gets.
    pub(super) fn masked_mode(&self, mode: u32) -> u32 {
        mode & PERMISSIONS & !self.process().table.umask
    }

    fn create_temporary(
        &mut self,
        parent: InodeId,
        mode: u32,
        is_linkable: bool,
    ) -> Reply<InodeId> {
        self.files.inode(parent).permit(W_OK | X_OK)?;
        let (mode, mount) = (S_IFREG | self.masked_mode(mode), self.files.inode(parent).mount);
        let body = Body::Regular(Regular { is_linkable, ..Regular::of_zeros(0) });
        let id = self
            .files
            .add(Inode { parent, ..Inode::new(mode, mount, body, self.real_time().into()) });
        self.files.inode_mut(id).name = format!("#{}", id.number()).as_bytes().into();
        Ok(id)
    }

    pub(super) fn memfd_create(&mut self, address: u64, flags: u32) -> Reply {
        if flags & (MFD_HUGETLB | MFD_NOEXEC_SEAL) != 0 {
            return refuse("makes `memfd_create` with MFD_HUGETLB or MFD_NOEXEC_SEAL");
        }
        require(flags & !(MFD_CLOEXEC | MFD_ALLOW_SEALING | MFD_EXEC) == 0, EINVAL)?;
        let name = self.read_text(address, NAME_MAX as usize - MEMORY_PREFIX.len() + 1, EINVAL)?;
        let (number, name) = (self.free_descriptor(0)?, [MEMORY_PREFIX.as_bytes(), &name].concat());
        let seals = if flags & MFD_ALLOW_SEALING == 0 { F_SEAL_SEAL } else { 0 };
        let body = Body::Regular(Regular { seals, ..Regular::default() });
        let inode = Inode::new(S_IFREG | 0o777, Mount::Memory, body, self.real_time().into());
        let inode = self.files.add(Inode { name: name.into(), ..inode });
        let closing = if flags & MFD_CLOEXEC != 0 { O_CLOEXEC } else { 0 };
        Ok(self.install_inode(number, inode, O_RDWR | O_LARGEFILE | closing))
    }
}
