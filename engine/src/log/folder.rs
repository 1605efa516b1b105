//! The names in a log folder, and the operations that change them durably.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use metrics::{Histogram, Unit, describe_histogram, histogram};

use super::format::{
    HeaderFault, MAX_SEGMENT_HEADER_BYTES, SEGMENT_HEADER_BYTES, SegmentHeader, SegmentId, VERSION,
};
use super::manifest::Manifest;
use crate::error::{Error, IoContext, Result};
use crate::fs::{File, FileSystem, Lock, OpenDir, is_clutter, parent_of, read_range};

/// A virus scanner or a backup agent holds a new file for a moment, and some systems then refuse to
/// rename or remove it. These are the pauses before each further try.
const RETRY_PAUSES_MILLIS: [u64; 5] = [1, 4, 15, 60, 200];

#[derive(Clone)]
pub(crate) struct Folder {
    pub fs: Arc<dyn FileSystem>,
    pub path: PathBuf,
    pub counters: Arc<Counters>,
    lock: Option<Arc<FolderLock>>,
}

struct FolderLock {
    /// The folders in which the writer changes names. They are unlocked before the file is.
    dirs: Vec<(PathBuf, OpenDir)>,
    _file: Lock,
}

/// Why the manifest was not replaced.
pub(super) enum ManifestFault {
    /// The old one is still in place, and counts.
    Unchanged(Error),
    /// Either of the two may count after a crash.
    Uncertain(Error),
}

impl From<ManifestFault> for Error {
    fn from(fault: ManifestFault) -> Self {
        let (ManifestFault::Unchanged(error) | ManifestFault::Uncertain(error)) = fault;
        error
    }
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
        Self { fs, path: path.to_owned(), counters: Arc::new(Counters::new(path)), lock: None }
    }

    pub fn index_dir(&self) -> PathBuf {
        self.path.join("index")
    }

    pub fn segments_dir(&self) -> PathBuf {
        self.path.join("segments")
    }

    fn torn_dir(&self) -> PathBuf {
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

    pub(super) fn manifest_draft_path(&self) -> PathBuf {
        self.path.join("manifest.new")
    }

    pub fn lock_path(&self) -> PathBuf {
        self.path.join("lock")
    }

    /// This folder, locked for as long as the result or a clone of it lives.
    ///
    /// Every release locks the file. Operators remove lock files that look stale, so `segments/` is
    /// locked too: that cannot be removed without the log.
    pub(super) fn lock(&self) -> Result<Self> {
        let held = || Error::Locked { folder: self.path.clone() };
        let path = self.lock_path();
        let file = self.fs.try_lock(&path).doing("lock", &path)?.ok_or_else(held)?;
        let mut dirs = Vec::new();
        for path in [self.path.clone(), self.segments_dir()] {
            let dir = match self.fs.open_dir(&path) {
                // Reading the log says what is missing.
                Err(error) if is_absent(error.kind()) => None,
                dir => dir.doing("open", &path)?,
            };
            let Some(dir) = dir else { continue };
            if path == self.segments_dir() && !dir.try_lock() {
                return Err(held());
            }
            dirs.push((path, dir));
        }
        Ok(Self { lock: Some(Arc::new(FolderLock { dirs, _file: file })), ..self.clone() })
    }

    /// Creates the folder itself and `segments/`, durably.
    pub(super) fn create_root(&self) -> Result<()> {
        use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        self.create_with_parents(&self.path)?;
        // Any ancestor may be one whose creator crashed before syncing it. One that cannot be synced
        // by us was not created by us either.
        for dir in self.path.ancestors().skip(1).filter(|dir| dir.parent().is_some()) {
            match self.sync_dir(parent_of(dir)) {
                Err(Error::Io {
                    kind: PermissionDenied | ReadOnlyFilesystem | InvalidInput | Unsupported,
                    ..
                }) => {}
                synced => synced?,
            }
        }
        self.create_subdir(&self.segments_dir())
    }

    fn create_with_parents(&self, dir: &Path) -> Result<()> {
        let parent = parent_of(dir);
        if parent == dir {
            return Ok(());
        }
        let mut outcome = self.fs.create_dir(dir);
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.create_with_parents(parent)?;
            outcome = self.fs.create_dir(dir);
        }
        self.sync_created(dir, outcome)
    }

    /// Creates a folder within this one, durably.
    pub(super) fn create_subdir(&self, dir: &Path) -> Result<()> {
        self.sync_created(dir, self.fs.create_subdir(dir))
    }

    fn sync_created(&self, dir: &Path, creation: io::Result<()>) -> Result<()> {
        match creation {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(error).doing("create", dir)
            }
            // A folder that exists may be one whose creator crashed before syncing it.
            _ => self.sync_dir(parent_of(dir)),
        }
    }

    pub(super) fn sync_dir(&self, dir: &Path) -> Result<()> {
        let mut held = self.lock.iter().flat_map(|lock| &lock.dirs);
        let synced = self.counters.time_sync(|| match held.find(|(path, _)| path == dir) {
            Some((_, open)) => open.sync(),
            None => self.fs.sync_dir(dir),
        });
        synced.doing("sync", dir)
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

    /// Whether `index` is absent, or a folder that holds no more than a fresh volume does.
    pub(super) fn has_no_index(&self) -> Result<bool> {
        let dir = self.index_dir();
        if !self.list(&self.path)?.contains(&dir) {
            return Ok(true);
        }
        Ok(self.fs.list(&dir).is_ok_and(|entries| entries.iter().all(|path| is_clutter(path))))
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

    /// Replaces the manifest atomically and durably, and returns the new file.
    pub(super) fn write_manifest(
        &self,
        manifest: &Manifest,
    ) -> Result<Box<dyn File>, ManifestFault> {
        let draft = self.manifest_draft_path();
        let path = self.manifest_path();
        let file = self.write_file(&draft, &manifest.encode()).map_err(ManifestFault::Unchanged)?;
        if let Err(error) = self.retry(|| self.fs.rename(&draft, &path)).doing("replace", &path) {
            // A network file system can report a failure for a rename that it has carried out.
            return Err(match self.fs.open(&draft) {
                Ok(_) => ManifestFault::Unchanged(error),
                Err(_) => ManifestFault::Uncertain(error),
            });
        }
        self.sync_dir(&self.path).map_err(ManifestFault::Uncertain)?;
        Ok(file)
    }

    fn retry(&self, change: impl Fn() -> io::Result<()>) -> io::Result<()> {
        for pause in RETRY_PAUSES_MILLIS {
            match change() {
                Err(error) if error.kind() != ErrorKind::NotFound => {}
                outcome => return outcome,
            }
            if self.fs.blocks() {
                std::thread::sleep(Duration::from_millis(pause));
            }
        }
        change()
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

    /// Whether a segment file has more than its header.
    pub(super) fn holds_batches(&self, id: SegmentId) -> Result<bool> {
        let size = self.open_segment(id)?.size().doing("read", &self.segment_path(id))?;
        Ok(size > SEGMENT_HEADER_BYTES as u64)
    }

    /// Durably removes the segment files that a manifest, which must be durable, does not list.
    pub(super) fn remove_unlisted(&self, manifest: &Manifest) -> Result<()> {
        let unlisted = self.segment_ids()?.into_iter().filter(|id| !manifest.lists(*id));
        self.remove_all(&self.segments_dir(), unlisted.map(|id| self.segment_path(id)).collect())
    }

    /// Durably keeps the bytes that are about to be cut off a segment, and says where.
    pub(super) fn keep_torn_tail(
        &self,
        id: SegmentId,
        offset: u64,
        bytes: &[u8],
    ) -> Result<PathBuf> {
        let dir = self.torn_dir();
        let checksum = crc32fast::hash(bytes);
        let path = dir.join(format!("{:016}-{offset}-{checksum:08x}.bin", id.number));
        self.create_subdir(&dir)?;
        self.write_file(&path, bytes)?;
        self.sync_dir(&dir)?;
        Ok(path)
    }

    /// Durably removes the copies of torn tails, and nothing else that lies among them.
    pub(super) fn remove_torn_tails(&self) -> Result<()> {
        let dir = self.torn_dir();
        let mut copies = self.list(&dir)?;
        copies.retain(|path| is_torn_tail(path));
        self.remove_all(&dir, copies)
    }

    /// One file that cannot be removed keeps none of the others.
    fn remove_all(&self, dir: &Path, files: Vec<PathBuf>) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let mut outcome = Ok(());
        for path in &files {
            match self.retry(|| self.fs.remove(path)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => outcome = outcome.and(removed.doing("remove", path)),
            }
        }
        self.sync_dir(dir).and(outcome)
    }

    pub(super) fn write_file(&self, path: &Path, bytes: &[u8]) -> Result<Box<dyn File>> {
        let file = self.fs.create(path).doing("create", path)?;
        file.write_at(bytes, 0).doing("write", path)?;
        self.sync_file(&*file, path)?;
        Ok(file)
    }
}

/// The start of a segment file: its header, and more if that is not one of this version.
pub(super) fn read_header_bytes(file: &dyn File) -> io::Result<Vec<u8>> {
    let bytes = read_range(file, 0, SEGMENT_HEADER_BYTES as u64)?;
    if SegmentHeader::decode(&bytes).is_ok() {
        return Ok(bytes);
    }
    read_range(file, 0, MAX_SEGMENT_HEADER_BYTES as u64)
}

/// Whether it is named as [`Folder::keep_torn_tail`] names files.
fn is_torn_tail(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    let Some(stem) = name.and_then(|name| name.strip_suffix(".bin")) else { return false };
    let [number, offset, checksum] = stem.split('-').collect::<Vec<_>>()[..] else { return false };
    number.len() == 16
        && number.parse::<u64>().is_ok()
        && offset.parse::<u64>().is_ok()
        && checksum.len() == 8
        && u32::from_str_radix(checksum, 16).is_ok()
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
