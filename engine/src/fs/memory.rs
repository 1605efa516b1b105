use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::{File, FileSystem, Lock, copy_in, copy_out, lock_in_memory};

/// Files kept in memory. Clones share them, so an engine can be closed and opened again.
#[derive(Clone, Default)]
pub struct MemoryFs(Arc<Mutex<Tree>>);

#[derive(Default)]
struct Tree {
    dirs: BTreeSet<PathBuf>,
    files: BTreeMap<PathBuf, MemoryFile>,
    locks: BTreeMap<PathBuf, Weak<()>>,
}

#[derive(Clone, Default)]
struct MemoryFile(Arc<RwLock<Vec<u8>>>);

impl MemoryFs {
    /// An empty file system.
    pub fn new() -> Self {
        Self::default()
    }
}

impl std::fmt::Debug for MemoryFs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.lock().files.keys()).finish()
    }
}

impl FileSystem for MemoryFs {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let created = self.0.lock().dirs.insert(path.to_owned());
        if created { Ok(()) } else { Err(ErrorKind::AlreadyExists.into()) }
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let tree = self.0.lock();
        if !tree.dirs.contains(dir) {
            return Err(ErrorKind::NotFound.into());
        }
        let paths = tree.dirs.iter().chain(tree.files.keys());
        Ok(paths.filter(|path| path.parent() == Some(dir)).cloned().collect())
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file = MemoryFile::default();
        self.0.lock().files.insert(path.to_owned(), file.clone());
        Ok(Box::new(file))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.0.lock().files.get(path).ok_or(ErrorKind::NotFound)?.clone()))
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut tree = self.0.lock();
        let file = tree.files.remove(from).ok_or(ErrorKind::NotFound)?;
        tree.files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.lock().files.remove(path).ok_or(ErrorKind::NotFound)?;
        Ok(())
    }

    fn sync_dir(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        Ok(lock_in_memory(&mut self.0.lock().locks, path))
    }

    fn blocks(&self) -> bool {
        false
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.read().len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        Ok(copy_out(&self.0.read(), buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        copy_in(&mut self.0.write(), bytes, offset);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.write().truncate(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
