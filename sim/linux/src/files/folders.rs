//! The calls that list folders, and that add, move and remove names.

use super::inode::{Body, Folder, Inode, InodeId, Mount, Name, ROOT, Regular, Source};
use super::paths::{At, Found};
use super::pipes::Pipe;
use super::table::DescriptionId;
use crate::abi::{encode, field};
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{
    EBUSY, EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, ERANGE, EXDEV,
};
use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_REMOVEDIR, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, RENAME_EXCHANGE,
    RENAME_NOREPLACE, RENAME_WHITEOUT, S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT,
    S_IFREG, S_IFSOCK, S_ISGID, S_ISUID, W_OK, X_OK, linux_dirent64,
};
use std::mem::offset_of;
use std::sync::Arc;

/// Shifting a mode's type by this gives the type of its entry in a folder.
const TYPE_SHIFT: u32 = 12;

impl Kernel {
    /// Fails unless a folder may gain or lose names.
    fn check_changeable(&self, folder: InodeId) -> Reply<()> {
        let inode = self.files.inode(folder);
        require(inode.links > 0 && inode.mount != Mount::Proc, ENOENT)?;
        inode.permit(W_OK | X_OK)
    }

    fn check_vacant(&self, place: &Found, is_for_folder: bool) -> Reply<()> {
        require(place.inode.is_none(), EEXIST)?;
        require(is_for_folder || !place.has_slash, ENOENT)?;
        self.check_changeable(place.folder)
    }

    /// Makes an inode where a path has found none.
    pub(super) fn create_inode(&mut self, place: &Found, mode: u32, body: Body) -> Reply<InodeId> {
        self.check_vacant(place, mode & S_IFMT == S_IFDIR)?;
        let mount = self.files.inode(place.folder).mount;
        let id = self.files.add(Inode::new(mode, mount, body, self.real_time().into()));
        self.add_name(place, id);
        Ok(id)
    }

    fn add_name(&mut self, place: &Found, id: InodeId) {
        self.files.attach(place.folder, place.name.clone(), id);
        self.files.inode_mut(id).changed = self.real_time().into();
        self.stamp_inode(place.folder);
    }

    fn remove_name(&mut self, place: &Found, id: InodeId) {
        let folder = self.files.folder_mut(place.folder);
        match folder.source {
            Source::Host(_) => folder.entries.insert(place.name.clone(), None),
            _ => folder.entries.remove(&place.name),
        };
        self.files.inode_mut(id).links -= 1;
        self.files.inode_mut(id).changed = self.real_time().into();
        self.stamp_inode(place.folder);
    }

    pub(super) fn mkdirat(&mut self, path: At, mode: u32) -> Reply {
        let (place, mode) = (self.name_at(path)?, self.masked_mode(mode) & !(S_ISUID | S_ISGID));
        self.create_inode(&place, S_IFDIR | mode, Body::Folder(Folder::new(Source::Nothing)))
            .map(|_| 0)
    }

    pub(super) fn mknodat(&mut self, path: At, mode: u32) -> Reply {
        let (kind, body) = match mode & S_IFMT {
            0 | S_IFREG => (S_IFREG, Body::Regular(Regular::of_zeros(0))),
            S_IFIFO => (S_IFIFO, Body::Pipe(Pipe::holding(&[]))),
            S_IFSOCK => return refuse("makes `mknod` with S_IFSOCK"),
            S_IFCHR | S_IFBLK | S_IFDIR => return fail(EPERM),
            _ => return fail(EINVAL),
        };
        let place = self.name_at(path)?;
        self.create_inode(&place, kind | self.masked_mode(mode), body).map(|_| 0)
    }

    pub(super) fn symlinkat(&mut self, target: u64, path: At) -> Reply {
        let target = self.read_path(target)?;
        require(!target.is_empty(), ENOENT)?;
        let place = self.name_at(path)?;
        self.create_inode(&place, S_IFLNK | 0o777, Body::Link(target.into())).map(|_| 0)
    }

    pub(super) fn readlinkat(&mut self, path: At, address: u64, most: i32) -> Reply {
        require(most > 0, EINVAL)?;
        let link = self.inode_at(path, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)?;
        require(self.files.inode(link).is_link() || self.read_number(path.1, 1)? != 0, ENOENT)?;
        let mut target = self.link_target(link)?;
        target.truncate(most as usize);
        self.write(address, &target)?;
        Ok(target.len() as u64)
    }

    pub(super) fn linkat(&mut self, old: At, new: At, flags: u32) -> Reply {
        require(flags & !(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) == 0, EINVAL)?;
        let stays = if flags & AT_SYMLINK_FOLLOW == 0 { AT_SYMLINK_NOFOLLOW } else { 0 };
        let (id, place) = (self.inode_at(old, flags | stays)?, self.name_at(new)?);
        self.check_vacant(&place, false)?;
        let inode = self.files.inode(id);
        require(inode.mount == self.files.inode(place.folder).mount, EXDEV)?;
        require(!inode.is_folder(), EPERM)?;
        if inode.links == 0 {
            require(inode.is_regular() && self.files.regular(id).is_linkable, ENOENT)?;
            self.files.regular_mut(id).is_linkable = false;
        }
        self.add_name(&place, id);
        Ok(0)
    }

    pub(super) fn unlinkat(&mut self, path: At, flags: u32) -> Reply {
        require(flags & !AT_REMOVEDIR == 0, EINVAL)?;
        let (place, wants_folder) = (self.name_at(path)?, flags != 0);
        match &*place.name {
            b"" | b"." | b".." if !wants_folder => return fail(EISDIR),
            b"" => return fail(EBUSY),
            b"." => return fail(EINVAL),
            b".." => return fail(ENOTEMPTY),
            _ => {}
        }
        let id = self.existing(&place)?;
        self.check_removable(&place, id, wants_folder)?;
        self.remove_name(&place, id);
        Ok(0)
    }

    /// Fails unless a name may be taken from its inode.
    fn check_movable(&self, place: &Found, id: InodeId) -> Reply<()> {
        self.files.inode(place.folder).permit(W_OK | X_OK)?;
        require(self.files.inode(id).mount == self.files.inode(place.folder).mount, EBUSY)
    }

    fn check_removable(&self, place: &Found, id: InodeId, wants_folder: bool) -> Reply<()> {
        self.check_movable(place, id)?;
        match (self.files.inode(id).is_folder(), wants_folder) {
            (true, true) => require(self.names_in(id)?.is_empty(), ENOTEMPTY),
            (true, false) => fail(EISDIR),
            (false, true) => fail(ENOTDIR),
            (false, false) => Ok(()),
        }
    }

    /// Whether a folder is an inode, or lies within it.
    fn lies_within(&self, mut folder: InodeId, ancestor: InodeId) -> bool {
        while folder != ancestor && folder != ROOT {
            folder = self.files.inode(folder).parent;
        }
        folder == ancestor
    }

    pub(super) fn renameat2(&mut self, old: At, new: At, flags: u32) -> Reply {
        if flags & RENAME_WHITEOUT != 0 {
            return refuse("makes `renameat2` with RENAME_WHITEOUT");
        }
        require(matches!(flags, 0 | RENAME_NOREPLACE | RENAME_EXCHANGE), EINVAL)?;
        let (old, new, swaps) = (self.name_at(old)?, self.name_at(new)?, flags == RENAME_EXCHANGE);
        require(self.files.inode(old.folder).mount == self.files.inode(new.folder).mount, EXDEV)?;
        require(old.is_ordinary(), EBUSY)?;
        require(new.is_ordinary(), if flags == RENAME_NOREPLACE { EEXIST } else { EBUSY })?;
        let moved = self.existing(&old)?;
        let is_folder = self.files.inode(moved).is_folder();
        require(flags != RENAME_NOREPLACE || new.inode.is_none(), EEXIST)?;
        match swaps {
            true => self.existing(&new).map(drop)?,
            false => require(is_folder || !new.has_slash, ENOTDIR)?,
        }
        require(!self.lies_within(new.folder, moved), EINVAL)?;
        let is_ancestor = new.inode.is_some_and(|it| self.lies_within(old.folder, it));
        require(!is_ancestor, if swaps { EINVAL } else { ENOTEMPTY })?;
        if new.inode == Some(moved) {
            return Ok(0);
        }
        self.check_movable(&old, moved)?;
        if is_folder && old.folder != new.folder {
            // Its `..` changes.
            self.files.inode(moved).permit(W_OK)?;
        }
        match new.inode {
            Some(other) if swaps => self.check_movable(&new, other)?,
            Some(other) => self.check_removable(&new, other, is_folder)?,
            None => self.check_changeable(new.folder)?,
        }
        self.remove_name(&old, moved);
        if let Some(other) = new.inode {
            self.remove_name(&new, other);
            if swaps {
                self.add_name(&old, other);
            }
        }
        self.add_name(&new, moved);
        Ok(0)
    }

    pub(super) fn getcwd(&mut self, address: u64, most: u64) -> Reply {
        let folder = self.process().table.folder;
        require(self.files.inode(folder).links > 0, ENOENT)?;
        let mut path = self.files.path(folder);
        path.push(0);
        require(path.len() as u64 <= most, ERANGE)?;
        self.write(address, &path)?;
        Ok(path.len() as u64)
    }

    /// `chdir` and `fchdir`.
    pub(super) fn enter_folder(&mut self, folder: InodeId) -> Reply {
        require(self.files.inode(folder).is_folder(), ENOTDIR)?;
        self.files.inode(folder).permit(X_OK)?;
        self.process_mut().table.folder = folder;
        Ok(0)
    }

    /// A listing shows the folder as it was when the listing began, which POSIX allows.
    pub(super) fn getdents64(&mut self, number: u64, address: u64, most: u32) -> Reply {
        let id = self.open_description(number)?;
        require(self.files.behind(id).is_folder(), ENOTDIR)?;
        require(self.files.behind(id).links > 0, ENOENT)?;
        let (records, offset) = (self.folder_records(id)?, self.files.description(id).offset);
        let after =
            |start: usize| start + field!(records[start..], linux_dirent64, d_reclen) as usize;
        let mut start = 0;
        while start < records.len() && (start as u64) < offset {
            start = after(start);
        }
        let mut end = start;
        while end < records.len() && after(end) - start <= most as usize {
            end = after(end);
        }
        require(end > start || start == records.len(), EINVAL)?;
        self.write(address, &records[start..end])?;
        self.files.description_mut(id).offset = end as u64;
        Ok((end - start) as u64)
    }

    fn folder_records(&mut self, id: DescriptionId) -> Reply<Arc<[u8]>> {
        let description = self.files.description(id);
        if let Some(records) = description.text.as_ref().filter(|_| description.offset > 0) {
            return Ok(records.clone());
        }
        let (folder, mut records) = (description.inode, Vec::new());
        let dots = [".", ".."].map(|it| Name::from(it.as_bytes()));
        for name in dots.into_iter().chain(self.names_in(folder)?) {
            let child = match self.child_named(folder, &name) {
                Ok(Some(child)) => child,
                Ok(None) | Err(Stop::Error(_)) => continue,
                Err(stop) => return Err(stop),
            };
            let header_bytes = offset_of!(linux_dirent64, d_name);
            let length =
                (header_bytes + name.len() + 1).next_multiple_of(align_of::<linux_dirent64>());
            let end = records.len() + length;
            let header = encode!(linux_dirent64 {
                d_ino: child.number(),
                d_off: end,
                d_reclen: length,
                d_type: self.files.inode(child).mode >> TYPE_SHIFT,
            });
            records.extend(header[..header_bytes].iter().chain(&*name));
            records.resize(end, 0);
        }
        Ok(self.files.description_mut(id).text.insert(records.into()).clone())
    }
}
