use std::fs::{self, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::identity::FileId;
use super::reserve::{Refill, Reserve, draw_if_needed};
use super::{File, FileSystem, Lock, access};

/// The operating system's files.
///
/// A folder that it creates is private. A file that it creates is no more open than its folder, and
/// has that folder's owner if the process may give files away.
#[derive(Debug, Clone, Copy, Default)]
pub struct OsFs;

impl FileSystem for OsFs {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        access::create_private_dir(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let _refill = Refill;
        let entries = draw_if_needed(|| fs::read_dir(dir))?;
        entries.map(|entry| Ok(entry?.path())).collect()
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        // Truncating would write through a link, and would keep the old file's owner and mode.
        match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => OsFile::opened_by(|| access::create_new(path)),
        }
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        OsFile::opened_by(|| fs::File::open(path))
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        OsFile::opened_by(|| OpenOptions::new().read(true).write(true).open(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.open_dir(dir)?.map_or(Ok(()), |dir| dir.sync())
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        let file = draw_if_needed(|| match access::create_new(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                OpenOptions::new().write(true).open(path)
            }
            created => created,
        })?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(OsLock { file, _reserve: Reserve::hold() }))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn create_subdir(&self, path: &Path) -> io::Result<()> {
        self.create_dir(path)?;
        access::take_after_folder(path)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Option<OpenDir>> {
        // Windows cannot open a folder as a file, and NTFS journals its entries.
        if cfg!(windows) {
            return Ok(None);
        }
        let file = draw_if_needed(|| fs::File::open(dir))?;
        Ok(Some(OpenDir { file, _refill: Refill }))
    }
}

struct OsLock {
    file: fs::File,
    _reserve: Arc<Reserve>,
}

impl Drop for OsLock {
    fn drop(&mut self) {
        // Closing is not enough: a child process between fork and exec shares the descriptor.
        let _ = self.file.unlock();
    }
}

/// A folder that is held open, to be locked, and to be synced when no descriptor is free.
#[doc(hidden)]
pub struct OpenDir {
    file: fs::File,
    _refill: Refill,
}

impl OpenDir {
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Locks it until it is dropped. False only if someone else holds the lock: network file
    /// systems cannot lock a folder at all.
    pub(crate) fn try_lock(&self) -> bool {
        !matches!(self.file.try_lock(), Err(TryLockError::WouldBlock))
    }
}

impl Drop for OpenDir {
    fn drop(&mut self) {
        // For the same reason as with an `OsLock`.
        let _ = self.file.unlock();
    }
}

struct OsFile {
    file: fs::File,
    id: FileId,
    /// After `file`, so that it is dropped once that is closed.
    _refill: Refill,
}

impl OsFile {
    fn opened_by(open: impl Fn() -> io::Result<fs::File>) -> io::Result<Box<dyn File>> {
        let refill = Refill;
        let file = draw_if_needed(open)?;
        Ok(Box::new(Self { id: FileId::of(&file)?, file, _refill: refill }))
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn size_if_at(&self, path: &Path) -> io::Result<Option<u64>> {
        let (id, size) = FileId::at(path)?;
        Ok((id == self.id).then_some(size))
    }

    #[cfg(unix)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(&self.file, buffer, offset)
    }

    #[cfg(unix)]
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(&self.file, bytes, offset)
    }

    #[cfg(windows)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        std::os::windows::fs::FileExt::seek_read(&self.file, buffer, offset)
    }

    #[cfg(windows)]
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        use std::io::{Seek, Write};
        (&self.file).seek(io::SeekFrom::Start(offset))?;
        (&self.file).write_all(bytes)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
