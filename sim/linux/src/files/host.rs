//! What has been seen of the host's files. Each thing is asked once, so that all runs see the same.

use super::inode::{Name, SECOND, Time};
use crate::abi::number;
use crate::call::{Reply, Stop, refuse};
use linux_raw_sys::errno::{EIO, ENOENT};
use linux_raw_sys::general::{S_IFLNK, S_IFMT};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::{fs, io};

const FILE_BYTES_MAX: u64 = 1 << 30;

/// The host's files, as they were when a program first looked at them.
pub struct Host {
    folder: PathBuf,
    root: Arc<Entry>,
    files_read: Mutex<Vec<Arc<HostFile>>>,
}

/// A file of the host's that a program has read.
pub struct HostFile {
    /// Its absolute path, without symbolic links.
    pub path: PathBuf,
    /// Its contents.
    pub bytes: Vec<u8>,
    /// A hash of those, which is the same in every release.
    pub hash: u64,
}

/// Something that has a name on the host.
#[derive(Default)]
pub(super) struct Entry {
    path: PathBuf,
    pub mode: u32,
    pub size: u64,
    pub modified: Time,
    /// Where it leads, if it is a symbolic link.
    pub target: Vec<u8>,
    children: Mutex<BTreeMap<Name, Reply<Option<Arc<Entry>>>>>,
    listing: OnceLock<Reply<Vec<Name>>>,
    access: OnceLock<Reply<()>>,
    contents: OnceLock<Reply<Arc<HostFile>>>,
}

impl Host {
    /// A host of which nothing has been seen. Programs start in `folder`, which is absolute.
    pub fn new(folder: PathBuf) -> Self {
        let root = Arc::new(Entry { path: "/".into(), ..Entry::default() });
        Self { folder, root, files_read: Mutex::default() }
    }

    /// The files whose contents have been read, sorted by path.
    pub fn files_read(&self) -> Vec<Arc<HostFile>> {
        let mut files = lock(&self.files_read).clone();
        files.sort_by(|one, other| one.path.cmp(&other.path));
        files
    }

    pub(super) fn folder(&self) -> &[u8] {
        self.folder.as_os_str().as_bytes()
    }

    pub(super) fn root(&self) -> Arc<Entry> {
        self.root.clone()
    }

    /// The contents of a regular file.
    pub(super) fn contents<'a>(&self, entry: &'a Entry) -> Reply<&'a Arc<HostFile>> {
        let contents = entry.contents.get_or_init(|| {
            let file = Arc::new(entry.load()?);
            lock(&self.files_read).push(file.clone());
            Ok(file)
        });
        contents.as_ref().map_err(Stop::clone)
    }
}

impl Entry {
    fn look_at(path: PathBuf) -> io::Result<Self> {
        let about = fs::symlink_metadata(&path)?;
        let target = match about.mode() & S_IFMT {
            S_IFLNK => fs::read_link(&path)?.as_os_str().as_bytes().to_vec(),
            _ => Vec::new(),
        };
        let modified = Time::from(about.mtime()) * SECOND + Time::from(about.mtime_nsec());
        Ok(Self {
            path,
            mode: about.mode(),
            size: about.size(),
            modified,
            target,
            ..Self::default()
        })
    }

    /// What has this name in a folder.
    pub fn child(&self, name: &[u8]) -> Reply<Option<Arc<Entry>>> {
        let mut children = lock(&self.children);
        if let Some(known) = children.get(name) {
            return known.clone();
        }
        let is_unlisted = matches!(self.listing.get(), Some(Ok(names))
            if names.binary_search_by(|it| (**it).cmp(name)).is_err());
        if is_unlisted {
            return Ok(None);
        }
        let child = match Self::look_at(self.path.join(OsStr::from_bytes(name))).map_err(stop_of) {
            Err(Stop::Error(ENOENT)) => Ok(None),
            other => other.map(|it| Some(Arc::new(it))),
        };
        children.insert(name.into(), child.clone());
        child
    }

    /// The names in a folder, sorted.
    pub fn listing(&self) -> Reply<&[Name]> {
        let listing = self.listing.get_or_init(|| {
            let entries = fs::read_dir(&self.path).map_err(stop_of)?;
            let names = entries.map(|it| Ok(it.map_err(stop_of)?.file_name().as_bytes().into()));
            let mut names = names.collect::<Reply<Vec<Name>>>()?;
            names.sort();
            Ok(names)
        });
        listing.as_deref().map_err(Stop::clone)
    }

    /// Fails unless the host lets us read this regular file, whatever its mode says.
    pub fn check_readable(&self) -> Reply<()> {
        self.access.get_or_init(|| fs::File::open(&self.path).map(drop).map_err(stop_of)).clone()
    }

    fn load(&self) -> Reply<HostFile> {
        let shown = Path::display(&self.path);
        if self.size > FILE_BYTES_MAX {
            return refuse(format!("reads `{shown}`, which is larger than 1 GiB"));
        }
        let mut bytes = Vec::with_capacity(self.size as usize);
        let file = fs::File::open(&self.path).map_err(stop_of)?;
        file.take(self.size + 1).read_to_end(&mut bytes).map_err(stop_of)?;
        if bytes.len() as u64 != self.size {
            return refuse(format!("reads `{shown}`, which is changing on the host"));
        }
        Ok(HostFile { path: self.path.clone(), hash: hash(&bytes), bytes })
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn stop_of(error: io::Error) -> Stop {
    Stop::Error(error.raw_os_error().map_or(EIO, |it| it as u32))
}

/// Each step is a bijection of the state, so a change of one word always changes the hash.
fn hash(bytes: &[u8]) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |state: u64, word: u64| {
        let product = (state ^ word).wrapping_mul(ODD);
        product ^ (product >> 32)
    };
    let (words, rest) = bytes.as_chunks();
    let start = mix(ODD, bytes.len() as u64);
    mix(words.iter().map(|it| u64::from_le_bytes(*it)).fold(start, mix), number(rest))
}
