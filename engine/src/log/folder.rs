//! The names in a log folder, and the operations that change them durably.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use metrics::{Histogram, Unit, describe_histogram, histogram};

use super::format::{HeaderFault, SegmentHeader, SegmentId, VERSION};
use super::manifest::Manifest;
use crate::error::{Error, IoContext, Result};
use crate::fs::{File, FileSystem, Lock, read_range};

#[derive(Clone)]
pub(crate) struct Folder {
    pub fs: Arc<dyn FileSystem>,
    pub path: PathBuf,
    pub counters: Arc<Counters>,
}

/// What has been done to the folder through this handle and its clones.
pub(crate) struct Counters {
    pub syncs: AtomicU64,
    pub appended_bytes: AtomicU64,
    sync_time: Histogram,
}

impl Counters {
    fn new(folder: &Path) -> Self {
        const SYNC_TIME: &str = "cairnflow.sync.duration";
        describe_histogram!(SYNC_TIME, Unit::Seconds, "Time that a sync of the log takes");
        let sync_time = histogram!(SYNC_TIME, "cairnflow.log" => folder.display().to_string());
        Self { syncs: 0.into(), appended_bytes: 0.into(), sync_time }
    }

    fn time_sync<T>(&self, sync: impl FnOnce() -> T) -> T {
        self.syncs.fetch_add(1, Ordering::Relaxed);
        let (began, outcome) = (Instant::now(), sync());
        self.sync_time.record(began.elapsed());
        outcome
    }
}

impl Folder {
    pub fn new(fs: Arc<dyn FileSystem>, path: &Path) -> Self {
        Self { fs, path: path.to_owned(), counters: Arc::new(Counters::new(path)) }
    }

    pub fn index_dir(&self) -> PathBuf {
        self.path.join("index")
    }

    pub(super) fn segments_dir(&self) -> PathBuf {
        self.path.join("segments")
    }

    pub(super) fn torn_dir(&self) -> PathBuf {
        self.path.join("torn")
    }

    pub(super) fn segment_path(&self, SegmentId { number, generation }: SegmentId) -> PathBuf {
        self.segments_dir().join(match generation {
            0 => format!("{number:016}.seg"),
            _ => format!("{number:016}-{generation}.seg"),
        })
    }

    pub(super) fn manifest_path(&self) -> PathBuf {
        self.path.join("manifest")
    }

    pub(super) fn lock(&self) -> Result<Lock> {
        let path = self.path.join("lock");
        let lock = self.fs.try_lock(&path).doing("lock", &path)?;
        lock.ok_or_else(|| Error::Locked { folder: self.path.clone() })
    }

    /// Creates the folder itself, durably. Any of its ancestors may be one whose creator crashed
    /// before syncing it; one that cannot be synced by us was not created by us either.
    pub(super) fn create_root(&self) -> Result<()> {
        use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        self.create_dir(&self.path)?;
        self.path.ancestors().skip(2).map(or_current).try_for_each(|dir| match self.sync_dir(dir) {
            Err(Error::Io {
                kind: PermissionDenied | ReadOnlyFilesystem | InvalidInput | Unsupported,
                ..
            }) => Ok(()),
            synced => synced,
        })
    }

    /// Creates `dir` and any missing parents, durably.
    pub(super) fn create_dir(&self, dir: &Path) -> Result<()> {
        let Some(parent) = dir.parent().map(or_current) else { return Ok(()) };
        let mut outcome = self.fs.create_dir(dir);
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) && parent != dir
        {
            self.create_dir(parent)?;
            outcome = self.fs.create_dir(dir);
        }
        match outcome {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(error).doing("create", dir)
            }
            // A folder that exists may be one whose creator crashed before syncing it.
            _ => self.sync_dir(parent),
        }
    }

    pub(super) fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.counters.time_sync(|| self.fs.sync_dir(dir)).doing("sync", dir)
    }

    pub(super) fn sync_file(&self, file: &dyn File, path: &Path) -> Result<()> {
        self.counters.time_sync(|| file.sync()).doing("sync", path)
    }

    /// The entries of `dir`; none if there is no such folder.
    pub(super) fn list(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        match self.fs.list(dir) {
            Err(error) if is_absent(error.kind()) => Ok(Vec::new()),
            listing => listing.doing("list", dir),
        }
    }

    /// The ids of the segment files that exist, in order.
    pub(super) fn segment_ids(&self) -> Result<Vec<SegmentId>> {
        let id_of = |path: PathBuf| {
            let stem = path.file_stem()?.to_str()?;
            let (number, generation) = stem.split_once('-').unwrap_or((stem, "0"));
            let id =
                SegmentId { number: number.parse().ok()?, generation: generation.parse().ok()? };
            (path == self.segment_path(id)).then_some(id)
        };
        let mut ids: Vec<_> =
            self.list(&self.segments_dir())?.into_iter().filter_map(id_of).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// `None` if this is not a log: it has neither a manifest of ours nor segments.
    pub(super) fn read_manifest(&self) -> Result<Option<Manifest>> {
        let path = self.manifest_path();
        let bytes = match self.fs.open(&path).and_then(|file| read_range(&*file, 0, u64::MAX)) {
            Err(error) if is_absent(error.kind()) => return Ok(None),
            bytes => bytes.doing("read", &path)?,
        };
        match Manifest::decode(&bytes) {
            Ok(manifest) => Ok(Some(manifest)),
            Err(HeaderFault::Damaged(_)) if self.segment_ids()?.is_empty() => {
                Err(Error::NotALog { folder: self.path.clone() })
            }
            Err(fault) => Err(header_error(&path, fault)),
        }
    }

    /// Replaces the manifest atomically and durably.
    pub(super) fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        let (draft, path) = (self.path.join("manifest.new"), self.manifest_path());
        self.write_file(&draft, &manifest.encode())?;
        self.fs.rename(&draft, &path).doing("replace", &path)?;
        self.sync_dir(&self.path)
    }

    pub(super) fn create_segment(&self, header: &SegmentHeader) -> Result<Box<dyn File>> {
        let file = self.write_file(&self.segment_path(header.segment_id), &header.encode())?;
        self.sync_dir(&self.segments_dir())?;
        Ok(file)
    }

    /// Opens a segment that the manifest lists, so its absence is damage.
    pub(super) fn open_segment(&self, id: SegmentId) -> Result<Box<dyn File>> {
        let path = self.segment_path(id);
        match self.fs.open(&path) {
            Err(error) if is_absent(error.kind()) => {
                Err(Error::damaged(&path, 0, "the segment is missing"))
            }
            file => file.doing("open", &path),
        }
    }

    pub(super) fn read_segment(&self, id: SegmentId) -> Result<Vec<u8>> {
        read_range(&*self.open_segment(id)?, 0, u64::MAX).doing("read", &self.segment_path(id))
    }

    /// Durably removes the segment files that a manifest, which must be durable, does not list.
    pub(super) fn remove_unlisted(&self, manifest: &Manifest) -> Result<()> {
        let unlisted = self.segment_ids()?.into_iter().filter(|id| !manifest.lists(*id));
        self.remove_all(&self.segments_dir(), unlisted.map(|id| self.segment_path(id)).collect())
    }

    pub(super) fn remove_all(&self, dir: &Path, files: Vec<PathBuf>) -> Result<()> {
        files.iter().try_for_each(|path| self.fs.remove(path).doing("remove", path))?;
        if files.is_empty() { Ok(()) } else { self.sync_dir(dir) }
    }

    /// Makes the folder ready to take a copy of the log in `original`, and locks it.
    pub(super) fn begin_copy(&self, original: &Folder) -> Result<Copying> {
        let refuse = |reason| Err(Error::invalid(format!("destination {:?}", self.path), reason));
        if self.path.starts_with(&original.path) {
            return refuse("it lies within the log");
        }
        if !self.is_vacant()? {
            return refuse("it is not empty");
        }
        self.create_root()?;
        let _lock = self.lock()?;
        if !self.is_vacant()? {
            return refuse("it is not empty");
        }
        self.create_dir(&self.segments_dir())?;
        Ok(Copying { folder: self.clone(), is_done: false, _lock })
    }

    /// Whether it holds no more than a failed copy leaves.
    fn is_vacant(&self) -> Result<bool> {
        let is_leftover = |path: &PathBuf| path.ends_with("lock") || path.ends_with("segments");
        Ok(self.list(&self.path)?.iter().all(is_leftover)
            && self.list(&self.segments_dir())?.is_empty())
    }

    pub(super) fn write_file(&self, path: &Path, bytes: &[u8]) -> Result<Box<dyn File>> {
        let file = self.fs.create(path).doing("create", path)?;
        file.write_at(bytes, 0).doing("write", path)?;
        self.sync_file(&*file, path)?;
        Ok(file)
    }
}

/// A copy under way. Unless it is finished, dropping it removes what was written.
pub(super) struct Copying {
    folder: Folder,
    is_done: bool,
    _lock: Lock,
}

impl Copying {
    /// Makes it a log, by writing its manifest last.
    pub fn finish(mut self, manifest: &Manifest) -> Result<()> {
        self.folder.remove_unlisted(manifest)?;
        self.folder.sync_dir(&self.folder.segments_dir())?;
        self.folder.write_manifest(manifest).map(|()| self.is_done = true)
    }
}

impl Drop for Copying {
    fn drop(&mut self) {
        let Self { folder, is_done: false, .. } = self else { return };
        let files =
            [&folder.path, &folder.segments_dir()].map(|dir| folder.list(dir).unwrap_or_default());
        files
            .iter()
            .flatten()
            .filter(|path| !path.ends_with("lock"))
            .for_each(|path| drop(folder.fs.remove(path)));
    }
}

fn or_current(dir: &Path) -> &Path {
    if dir.as_os_str().is_empty() { Path::new(".") } else { dir }
}

fn is_absent(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory)
}

pub(super) fn header_error(file: &Path, fault: HeaderFault) -> Error {
    match fault {
        HeaderFault::Damaged(reason) => Error::damaged(file, 0, reason),
        HeaderFault::Unsupported { version, flags } => Error::UnsupportedFormat {
            file: file.to_owned(),
            found: format!("log format version {version} with flags {flags:#x}"),
            supported: format!("version {VERSION} with no flags"),
        },
    }
}
