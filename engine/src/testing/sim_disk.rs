//! A disk that keeps only the promises that a real one makes.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use crate::fs::{File, FileSystem, Lock, copy_in, copy_out};
use crate::random::Random;

const SECTOR_BYTES: usize = 512;

/// A kind of call that changes a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoKind {
    /// Creating, renaming or removing a file or folder.
    Name,
    /// Writing to a file, or truncating it.
    Write,
    /// Syncing a file.
    SyncFile,
    /// Syncing a folder.
    SyncDir,
}

/// What a [`SimDisk`] does to a call in place of carrying it out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The call fails. A write may have been done in part. After a failed file sync, the data
    /// stays readable but is never written out, as on Linux.
    Error(ErrorKind),
    /// The power goes: this call and all later ones fail.
    PowerCut,
    /// A sync reports success and does nothing.
    Ignore,
}

type ReadPlan = dyn FnMut(&Path) -> Option<ErrorKind> + Send;
type Plan = dyn FnMut(IoKind, &Path) -> Option<Fault> + Send;

/// A simulated disk. Clones share it.
///
/// At a power cut, each sector and each folder entry that was not synced is kept or lost on its own,
/// as the seed decides.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Disk>>);

struct Disk {
    random: Random,
    has_power: bool,
    plan: Option<Box<Plan>>,
    read_plan: Option<Box<ReadPlan>>,
    names: BTreeMap<PathBuf, Node>,
    durable_names: BTreeMap<PathBuf, Node>,
    files: Vec<Contents>,
    locks: BTreeMap<PathBuf, Weak<()>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Dir,
    File(usize),
}

#[derive(Clone, Default)]
struct Contents {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty_sectors: std::collections::BTreeSet<usize>,
}

impl Contents {
    fn write(&mut self, bytes: &[u8], offset: u64) {
        if !bytes.is_empty() {
            copy_in(&mut self.cached, bytes, offset);
            self.dirty_sectors.extend(
                offset as usize / SECTOR_BYTES
                    ..(offset as usize + bytes.len()).div_ceil(SECTOR_BYTES),
            );
        }
    }

    /// Brings the length to `size`, and writes out the dirty sectors that `lands` picks.
    fn write_out(&mut self, size: usize, mut lands: impl FnMut() -> bool) {
        self.durable.resize(size, 0);
        for sector in std::mem::take(&mut self.dirty_sectors).into_iter().filter(|_| lands()) {
            let end = ((sector + 1) * SECTOR_BYTES).min(size).min(self.cached.len());
            let start = (sector * SECTOR_BYTES).min(end);
            self.durable[start..end].copy_from_slice(&self.cached[start..end]);
        }
    }
}

impl SimDisk {
    /// An empty disk.
    pub fn new(seed: u64) -> Self {
        Self::holding(Random::mixing(seed.into(), 0), BTreeMap::new(), Vec::new())
    }

    fn holding(random: Random, names: BTreeMap<PathBuf, Node>, files: Vec<Contents>) -> Self {
        let (durable_names, locks) = (names.clone(), BTreeMap::new());
        Self(Arc::new(Mutex::new(Disk {
            random,
            has_power: true,
            plan: None,
            read_plan: None,
            names,
            durable_names,
            files,
            locks,
        })))
    }

    /// Asks `plan` before each call that changes the disk, in place of any earlier plan.
    pub fn plan(&self, plan: impl FnMut(IoKind, &Path) -> Option<Fault> + Send + 'static) {
        self.0.lock().plan = Some(Box::new(plan));
    }

    /// Asks `plan` before each read of a file whether it fails, in place of any earlier plan.
    pub fn plan_reads(&self, plan: impl FnMut(&Path) -> Option<ErrorKind> + Send + 'static) {
        self.0.lock().read_plan = Some(Box::new(plan));
    }

    /// Whether the power is still on.
    pub fn has_power(&self) -> bool {
        self.0.lock().has_power
    }

    /// Cuts the power, if it is still on, and returns the disk as it is found afterwards.
    #[must_use]
    pub fn cut_power(&self) -> Self {
        let disk = &mut *self.0.lock();
        disk.has_power = false;
        let mut random = disk.random.clone();
        let mut coin = || random.u64() & 1 == 1;
        let (mut names, mut files) = (BTreeMap::<PathBuf, Node>::new(), Vec::new());
        let paths: std::collections::BTreeSet<_> =
            disk.names.keys().chain(disk.durable_names.keys()).collect();
        for path in paths {
            let is_reachable =
                path.parent().is_none_or(|dir| dir.parent().is_none() || names.contains_key(dir));
            match if coin() { &disk.names } else { &disk.durable_names }
                .get(path)
                .filter(|_| is_reachable)
            {
                Some(Node::Dir) => drop(names.insert(path.clone(), Node::Dir)),
                Some(Node::File(index)) => {
                    let mut file = disk.files[*index].clone();
                    let (all_land, size) = (
                        coin() && coin(),
                        if coin() { file.cached.len() } else { file.durable.len() },
                    );
                    file.write_out(size, || all_land || coin());
                    file.cached = file.durable.clone();
                    names.insert(path.clone(), Node::File(files.len()));
                    files.push(file);
                }
                None => {}
            }
        }
        Self::holding(random, names, files)
    }

    /// Like [`SimDisk::cut_power`], but only the process dies. What it had not synced can still be
    /// read, and can still be lost to a later power cut.
    #[must_use]
    pub fn kill_process(&self) -> Self {
        let disk = &mut *self.0.lock();
        disk.has_power = false;
        let survivor = Self::holding(disk.random.clone(), disk.names.clone(), disk.files.clone());
        survivor.0.lock().durable_names.clone_from(&disk.durable_names);
        survivor
    }

    fn powered(&self) -> io::Result<MutexGuard<'_, Disk>> {
        Some(self.0.lock()).filter(|disk| disk.has_power).ok_or_else(no_power)
    }

    /// Carries out a change, unless the plan has it fail or be ignored.
    fn change(
        &self,
        kind: IoKind,
        path: &Path,
        change: impl FnOnce(&mut Disk, Option<Fault>) -> io::Result<()>,
    ) -> io::Result<()> {
        let disk = &mut *self.powered()?;
        let fault = disk.plan.as_mut().and_then(|plan| plan(kind, path));
        let fault = fault.filter(|fault| {
            *fault != Fault::Ignore || matches!(kind, IoKind::SyncFile | IoKind::SyncDir)
        });
        change(disk, fault)?;
        match fault {
            Some(Fault::Error(kind)) => Err(kind.into()),
            Some(Fault::PowerCut) => {
                disk.has_power = false;
                Err(no_power())
            }
            Some(Fault::Ignore) | None => Ok(()),
        }
    }

    fn change_whole(
        &self,
        kind: IoKind,
        path: &Path,
        change: impl FnOnce(&mut Disk) -> io::Result<()>,
    ) -> io::Result<()> {
        self.change(kind, path, |disk, fault| if fault.is_none() { change(disk) } else { Ok(()) })
    }
}

fn no_power() -> io::Error {
    io::Error::other("the simulated disk has no power")
}

impl Disk {
    fn require_dir(&self, dir: Option<&Path>) -> io::Result<()> {
        let exists =
            dir.is_none_or(|dir| dir.parent().is_none() || self.names.get(dir) == Some(&Node::Dir));
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }
}

impl FileSystem for SimDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.change_whole(IoKind::Name, path, |disk| {
            disk.require_dir(path.parent())?;
            if disk.names.contains_key(path) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            disk.names.insert(path.to_owned(), Node::Dir);
            Ok(())
        })
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let disk = self.powered()?;
        disk.require_dir(Some(dir))?;
        Ok(disk.names.keys().filter(|path| path.parent() == Some(dir)).cloned().collect())
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.change_whole(IoKind::Name, path, |disk| {
            disk.require_dir(path.parent())?;
            disk.names.insert(path.to_owned(), Node::File(disk.files.len()));
            disk.files.push(Contents::default());
            Ok(())
        })?;
        self.open(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        match self.powered()?.names.get(path) {
            Some(&Node::File(index)) => {
                Ok(Box::new(SimFile { disk: self.clone(), path: path.to_owned(), index }))
            }
            Some(Node::Dir) => Err(ErrorKind::IsADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change_whole(IoKind::Name, to, |disk| {
            let node = disk.names.remove(from).ok_or(ErrorKind::NotFound)?;
            disk.names.insert(to.to_owned(), node);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change_whole(IoKind::Name, path, |disk| {
            Ok(disk.names.remove(path).map(drop).ok_or(ErrorKind::NotFound)?)
        })
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.change_whole(IoKind::SyncDir, dir, |disk| {
            disk.durable_names.retain(|path, _| path.parent() != Some(dir));
            let entries = disk.names.iter().filter(|(path, _)| path.parent() == Some(dir));
            disk.durable_names.extend(entries.map(|(path, node)| (path.clone(), *node)));
            Ok(())
        })
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        Ok(crate::fs::lock_in_memory(&mut self.powered()?.locks, path))
    }

    fn blocks(&self) -> bool {
        false
    }
}

struct SimFile {
    disk: SimDisk,
    path: PathBuf,
    index: usize,
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.powered()?.files[self.index].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let disk = &mut *self.disk.powered()?;
        match disk.read_plan.as_mut().and_then(|plan| plan(&self.path)) {
            Some(kind) => Err(kind.into()),
            None => Ok(copy_out(&disk.files[self.index].cached, buffer, offset)),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.disk.change(IoKind::Write, &self.path, |disk, fault| {
            let count =
                fault.map_or(bytes.len(), |_| disk.random.u64() as usize % (bytes.len() + 1));
            disk.files[self.index].write(&bytes[..count], offset);
            Ok(())
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.change_whole(IoKind::Write, &self.path, |disk| {
            disk.files[self.index].cached.truncate(size as usize);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.change(IoKind::SyncFile, &self.path, |disk, fault| {
            let (file, random) = (&mut disk.files[self.index], &mut disk.random);
            match fault {
                None => file.write_out(file.cached.len(), || true),
                Some(Fault::Error(_)) => {
                    file.write_out(file.cached.len(), || random.u64() & 1 == 1)
                }
                Some(Fault::PowerCut | Fault::Ignore) => {}
            }
            Ok(())
        })
    }
}

impl std::fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.lock().names.keys()).finish()
    }
}
