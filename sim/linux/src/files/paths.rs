//! From paths to inodes, and back.

use super::Files;
use super::inode::{Body, Folder, Inode, InodeId, Mount, Name, ROOT, Source};
use crate::call::{Reply, Stop, fail, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{EACCES, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR};
use linux_raw_sys::general::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, NAME_MAX, R_OK, X_OK};

/// The most symbolic links that one path may lead through.
const LINKS_MAX: u32 = 40;

/// A path as a call gives it: the descriptor that it starts from, and its address.
#[derive(Clone, Copy)]
pub(super) struct At(pub i32, pub u64);

/// Where a path ends.
pub(super) struct Found {
    pub folder: InodeId,
    /// Its last part. It is empty for the root, and for what a link of /proc/*/fd leads to.
    pub name: Name,
    pub inode: Option<InodeId>,
    /// Whether a slash follows that part, so that only a folder will do.
    pub has_slash: bool,
}

impl Found {
    /// Whether the name is one that a folder can gain or lose.
    pub fn is_ordinary(&self) -> bool {
        !matches!(&*self.name, b"" | b"." | b"..")
    }
}

impl Files {
    /// The absolute path of an inode, or else what /proc shows in place of one.
    pub fn path(&self, id: InodeId) -> Vec<u8> {
        let inode = self.inode(id);
        if inode.mount == Mount::Nowhere {
            let number = id.number();
            return match inode.body {
                Body::Socket(_) => format!("socket:[{number}]").into(),
                Body::Counter { .. } => "anon_inode:[eventfd]".into(),
                Body::Epoll(_) => "anon_inode:[eventpoll]".into(),
                _ => format!("pipe:[{number}]").into(),
            };
        }
        let mut names = vec![&*inode.name];
        let mut folder = inode.parent;
        while folder != ROOT {
            names.push(&self.inode(folder).name);
            folder = self.inode(folder).parent;
        }
        if !inode.name.starts_with(b"/") {
            names.push(b"");
        }
        names.reverse();
        names.join(&b'/')
    }

    pub(super) fn folder(&self, id: InodeId) -> &Folder {
        let Body::Folder(folder) = &self.inode(id).body else { unreachable!("it is a folder") };
        folder
    }

    pub(super) fn folder_mut(&mut self, id: InodeId) -> &mut Folder {
        let Body::Folder(folder) = &mut self.inode_mut(id).body else {
            unreachable!("it is a folder")
        };
        folder
    }

    /// Gives an inode one more name.
    pub(super) fn attach(&mut self, folder: InodeId, name: Name, id: InodeId) {
        self.folder_mut(folder).entries.insert(name.clone(), Some(id));
        let inode = self.inode_mut(id);
        (inode.parent, inode.name, inode.links) = (folder, name, inode.links + 1);
    }

    /// Adds an inode with its first name.
    pub(super) fn add_named(&mut self, folder: InodeId, name: &[u8], inode: Inode) -> InodeId {
        let id = self.add(inode);
        self.attach(folder, name.into(), id);
        id
    }
}

impl InodeId {
    /// The number that programs see. They take 0 for no file, and 1 for the list of bad blocks.
    pub(super) fn number(self) -> u64 {
        u64::from(self.0) + 2
    }
}

impl Kernel {
    /// A regular file that the caller may run, and its absolute path.
    pub(crate) fn find_executable(
        &mut self,
        folder: i32,
        path: &[u8],
    ) -> Reply<(InodeId, Vec<u8>)> {
        self.find_regular(folder, path, X_OK)
    }

    /// A regular file that the caller may read, and its absolute path.
    pub(crate) fn find_readable(&mut self, folder: i32, path: &[u8]) -> Reply<(InodeId, Vec<u8>)> {
        self.find_regular(folder, path, R_OK)
    }

    /// An empty path stands for the descriptor itself, as in `fexecve`.
    fn find_regular(&mut self, folder: i32, path: &[u8], wanted: u32) -> Reply<(InodeId, Vec<u8>)> {
        let inode = match path.is_empty() && folder != AT_FDCWD {
            true => self.start_of(folder)?,
            false => self.find_path(folder, path, true).and_then(|it| self.existing(&it))?,
        };
        require(self.files.inode(inode).is_regular(), EACCES)?;
        self.files.inode(inode).permit(wanted)?;
        Ok((inode, self.files.path(inode)))
    }

    /// What a call's path names, heeding AT_EMPTY_PATH and AT_SYMLINK_NOFOLLOW.
    pub(super) fn inode_at(&mut self, At(folder, address): At, flags: u32) -> Reply<InodeId> {
        let path = self.read_path(address)?;
        if path.is_empty() && flags & AT_EMPTY_PATH != 0 {
            return self.start_of(folder);
        }
        let follows = flags & AT_SYMLINK_NOFOLLOW == 0 || path.ends_with(b"/");
        let found = self.find_path(folder, &path, follows)?;
        self.existing(&found)
    }

    /// Where a call's path ends, for a call that changes its last name.
    pub(super) fn name_at(&mut self, At(folder, address): At) -> Reply<Found> {
        let path = self.read_path(address)?;
        self.find_path(folder, &path, false)
    }

    /// The inode at the end of a path, which must be there.
    pub(super) fn existing(&self, found: &Found) -> Reply<InodeId> {
        let inode = found.inode.ok_or(Stop::Error(ENOENT))?;
        require(!found.has_slash || self.files.inode(inode).is_folder(), ENOTDIR)?;
        Ok(inode)
    }

    /// Follows a path, and its last link too if `follows`. An absolute one needs no caller.
    pub(super) fn find_path(&mut self, folder: i32, path: &[u8], follows: bool) -> Reply<Found> {
        require(!path.is_empty(), ENOENT)?;
        let start = if path.starts_with(b"/") { ROOT } else { self.start_of(folder)? };
        self.walk_path(start, path, follows, &mut 0)
    }

    fn start_of(&self, folder: i32) -> Reply<InodeId> {
        match folder {
            AT_FDCWD => Ok(self.process().table.folder),
            _ => Ok(self.files.description(self.any_description(folder as u64)?).inode),
        }
    }

    fn walk_path(
        &mut self,
        start: InodeId,
        path: &[u8],
        follows: bool,
        links: &mut u32,
    ) -> Reply<Found> {
        let start = if path.starts_with(b"/") { ROOT } else { start };
        let mut found =
            Found { folder: start, name: Name::default(), inode: Some(start), has_slash: false };
        let mut names = path.split(|&it| it == b'/').filter(|it| !it.is_empty()).peekable();
        while let Some(name) = names.next() {
            let Some(folder) = found.inode else { return fail(ENOENT) };
            require(self.files.inode(folder).is_folder(), ENOTDIR)?;
            self.files.inode(folder).permit(X_OK)?;
            let (inode, is_last) = (self.child_named(folder, name)?, names.peek().is_none());
            let name = if is_last { name.into() } else { Name::default() };
            found = Found { folder, name, inode, has_slash: false };
            let link = inode.filter(|&it| (follows || !is_last) && self.files.inode(it).is_link());
            if let Some(link) = link {
                *links += 1;
                require(*links <= LINKS_MAX, ELOOP)?;
                found = match self.linked_inode(link) {
                    Some(inode) => Found { name: Name::default(), inode: Some(inode), ..found },
                    None => self.walk_path(folder, &self.link_target(link)?, true, links)?,
                };
            }
        }
        found.has_slash |= path.ends_with(b"/");
        Ok(found)
    }

    /// What has a name in a folder.
    pub(super) fn child_named(&mut self, id: InodeId, name: &[u8]) -> Reply<Option<InodeId>> {
        match name {
            b"." => return Ok(Some(id)),
            b".." => return Ok(Some(self.files.inode(id).parent)),
            _ => require(name.len() <= NAME_MAX as usize, ENAMETOOLONG)?,
        }
        let folder = self.files.folder(id);
        let inode = match (&folder.source, folder.entries.get(name)) {
            (&Source::Dynamic(dynamic), known) => {
                match (self.dynamic_child(dynamic, name), known) {
                    (Some(_), Some(&known)) => return Ok(known),
                    (child, _) => child,
                }
            }
            (_, Some(&known)) => return Ok(known),
            (Source::Host(entry), None) => entry.child(name)?.map(Inode::of_host),
            (Source::Nothing, None) => None,
        };
        Ok(inode.map(|it| self.files.add_named(id, name, it)))
    }

    /// The names in a folder but the dots, in a fixed order.
    pub(super) fn names_in(&self, id: InodeId) -> Reply<Vec<Name>> {
        let folder = self.files.folder(id);
        let unseen = match &folder.source {
            &Source::Dynamic(dynamic) => return Ok(self.dynamic_names(dynamic)),
            Source::Host(entry) => entry.listing()?,
            Source::Nothing => &[],
        };
        let unseen = unseen.iter().filter(|&it| !folder.entries.contains_key(it));
        let seen = folder.entries.iter().filter(|it| it.1.is_some()).map(|it| it.0);
        let mut names: Vec<Name> = unseen.chain(seen).cloned().collect();
        names.sort();
        Ok(names)
    }
}
