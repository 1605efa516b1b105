//! The file access that the log needs, behind a trait so that faults can be simulated.

pub(crate) mod access;
mod clutter;
mod identity;
mod memory;
mod os;
mod reserve;

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

pub(crate) use clutter::is_clutter;
pub use memory::MemoryFs;
#[doc(hidden)]
pub use os::OpenDir;
pub use os::OsFs;
pub(crate) use reserve::{draw_if_needed, is_out_of_descriptors};

/// An exclusive lock, held until it is dropped.
pub type Lock = Box<dyn Any + Send + Sync>;

/// A place to keep a log.
///
/// Nothing has to survive a power cut until [`File::sync`] (for contents) or
/// [`FileSystem::sync_dir`] (for names) has returned.
pub trait FileSystem: Send + Sync + 'static {
    /// Creates one folder. Fails with `AlreadyExists`, or with `NotFound` if its parent is missing.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// The paths of a folder's entries, in any order.
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>>;
    /// Creates an empty file for writing, replacing any that has this name.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for reading.
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for reading and writing.
    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Renames a file within its folder, atomically replacing `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the folder's entries durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Takes an exclusive lock without waiting. `None` means that someone else holds it.
    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>>;

    /// Whether calls may block. If not, the engine makes them on its own task and starts no
    /// thread, which keeps it deterministic under tokio's paused clock.
    fn blocks(&self) -> bool {
        true
    }

    /// Like [`FileSystem::create_dir`], for a folder that belongs to the owner of its parent.
    #[doc(hidden)]
    fn create_subdir(&self, path: &Path) -> io::Result<()> {
        self.create_dir(path)
    }

    /// Opens a folder of the operating system. Other file systems have no use for that.
    #[doc(hidden)]
    fn open_dir(&self, _dir: &Path) -> io::Result<Option<OpenDir>> {
        Ok(None)
    }
}

/// An open file.
pub trait File: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Reads at `offset`, returning how many bytes were read: 0 at the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes all of `bytes` at `offset`. After an error, any part of them may have been written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Cuts the file down to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;

    /// The length in bytes if `path` still names this file, and `None` if it names another. It fails
    /// with `NotFound` if it names none.
    #[doc(hidden)]
    fn size_if_at(&self, _path: &Path) -> io::Result<Option<u64>> {
        self.size().map(Some)
    }
}

/// The folder that holds `path`, which for a bare name is the current one.
pub(crate) fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        Some(parent) => parent,
        None => path,
    }
}

/// Reads `start..end`, or as much of it as the file holds.
pub(crate) fn read_range(file: &dyn File, start: u64, end: u64) -> io::Result<Vec<u8>> {
    const TRUSTED_BYTES: u64 = 64 * 1024;
    // A long range is checked against the file, so that a damaged length cannot size the buffer.
    let end = if end.saturating_sub(start) > TRUSTED_BYTES { end.min(file.size()?) } else { end };
    let wanted = usize::try_from(end.saturating_sub(start)).map_err(io::Error::other)?;
    let mut bytes = vec![0; wanted];
    let mut filled = 0;
    while filled < wanted {
        match file.read_at(&mut bytes[filled..], start + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Copies what `contents` holds at `offset` into `buffer`.
pub(crate) fn copy_out(contents: &[u8], buffer: &mut [u8], offset: u64) -> usize {
    let rest = contents.get(offset as usize..).unwrap_or_default();
    let count = rest.len().min(buffer.len());
    buffer[..count].copy_from_slice(&rest[..count]);
    count
}

/// Copies `bytes` into `contents` at `offset`, growing it as a file would.
pub(crate) fn copy_in(contents: &mut Vec<u8>, bytes: &[u8], offset: u64) {
    let (start, end) = (offset as usize, offset as usize + bytes.len());
    if contents.len() < end {
        contents.resize(end, 0);
    }
    contents[start..end].copy_from_slice(bytes);
}

/// Takes the lock named `path` in a table of locks, unless someone holds it.
pub(crate) fn lock_in_memory(locks: &mut BTreeMap<PathBuf, Weak<()>>, path: &Path) -> Option<Lock> {
    let holder = locks.entry(path.to_owned()).or_default();
    (holder.strong_count() == 0).then(|| {
        let lock = Arc::new(());
        *holder = Arc::downgrade(&lock);
        Box::new(lock) as Lock
    })
}
