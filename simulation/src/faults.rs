//! What goes wrong with the disk and the clock.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cairnflow_engine::Timestamp;
use cairnflow_engine::fs::{File, FileSystem, Lock};
use cairnflow_engine::testing::{Fault, IoKind, SimDisk};
use cairnflow_engine::time::{Clock, TokioClock, seconds};
use parking_lot::Mutex;

/// What befalls one life of the process, at one of its calls on the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mishap {
    /// What was not synced is kept, lost or torn, sector by sector and name by name.
    PowerCut,
    /// The process dies, and leaves what it had not synced in the page cache.
    Kill,
    /// One call fails. A write is short, and a sync drops pages that stay readable.
    FailedCall,
    /// Every write fails from then on.
    FullDisk,
    /// One read fails.
    FailedRead,
}

impl Mishap {
    /// Every kind.
    pub const ALL: [Self; 5] =
        [Self::PowerCut, Self::Kill, Self::FailedCall, Self::FullDisk, Self::FailedRead];
}

/// A broken promise that the simulation must notice, to show that it can.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    /// One in eight syncs of a segment does nothing.
    DroppedDataSync,
    /// No sync of the folder of segments does anything.
    DroppedSegmentsDirSync,
    /// No sync of the log's own folder does anything.
    DroppedLogDirSync,
    /// A segment's sync returns at once, and is carried out before the next write.
    EarlyAcknowledgement,
}

fn is_segment(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "seg")
}

impl Sabotage {
    fn drops(self, kind: IoKind, path: &Path, call: u64) -> bool {
        match self {
            Self::DroppedDataSync => kind == IoKind::SyncFile && is_segment(path) && call % 16 < 2,
            Self::DroppedSegmentsDirSync => kind == IoKind::SyncDir && path.ends_with("segments"),
            Self::DroppedLogDirSync => kind == IoKind::SyncDir && path.ends_with("log"),
            Self::EarlyAcknowledgement => false,
        }
    }
}

/// The file or folder that a mishap has struck, once it has.
pub(crate) type Strike = Arc<OnceLock<PathBuf>>;

/// Has `mishap` befall the call with this number.
pub(crate) fn arrange(
    disk: &SimDisk,
    mishap: Option<(Mishap, u64)>,
    sabotage: Option<Sabotage>,
) -> Strike {
    let has_struck = Strike::default();
    let (on_change, on_read, mut changes, mut reads) =
        (has_struck.clone(), has_struck.clone(), 0.., 0..);
    disk.plan(move |kind, path| {
        let call = changes.next()?;
        let fault = mishap.and_then(|(mishap, nth)| match mishap {
            Mishap::PowerCut | Mishap::Kill if call == nth => Some(Fault::PowerCut),
            Mishap::FailedCall if call == nth => Some(Fault::Error(ErrorKind::Other)),
            Mishap::FullDisk if call >= nth && kind == IoKind::Write => {
                Some(Fault::Error(ErrorKind::StorageFull))
            }
            _ => None,
        });
        fault.inspect(|_| _ = on_change.set(path.to_owned()));
        fault
            .or(sabotage.filter(|sabotage| sabotage.drops(kind, path, call)).map(|_| Fault::Ignore))
    });
    disk.plan_reads(move |path| {
        let fails = mishap == Some((Mishap::FailedRead, reads.next()?));
        fails.then_some(ErrorKind::Other).inspect(|_| _ = on_read.set(path.to_owned()))
    });
    has_struck
}

/// A disk on which, if `is_late`, a segment's sync is put off until the next write.
#[derive(Clone)]
pub(crate) struct LateSyncs {
    pub disk: SimDisk,
    pub is_late: bool,
    pub owed: Arc<Mutex<Option<Arc<dyn File>>>>,
}

struct LateFile(Arc<dyn File>, LateSyncs);

impl LateSyncs {
    fn pay(&self) -> io::Result<()> {
        self.owed.lock().take().map_or(Ok(()), |file| file.sync())
    }

    fn wrap(&self, path: &Path, file: Box<dyn File>) -> Box<dyn File> {
        if self.is_late && is_segment(path) {
            Box::new(LateFile(file.into(), self.clone()))
        } else {
            file
        }
    }
}

impl FileSystem for LateSyncs {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.disk.create_dir(path)
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        self.disk.list(dir)
    }
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.pay().and_then(|()| Ok(self.wrap(path, self.disk.create(path)?)))
    }
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.disk.open(path)
    }
    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(self.wrap(path, self.disk.open_writable(path)?))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk.remove(path)
    }
    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.disk.sync_dir(dir)
    }
    fn try_lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        self.disk.try_lock(path)
    }
    fn blocks(&self) -> bool {
        false
    }
}

impl File for LateFile {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buffer, offset)
    }
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.1.pay().and_then(|()| self.0.write_at(bytes, offset))
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
    fn sync(&self) -> io::Result<()> {
        self.1.pay().map(|()| *self.1.owed.lock() = Some(self.0.clone()))
    }
}

/// A wall clock that can be set forward and back.
#[derive(Clone)]
pub(crate) struct JumpingClock {
    steady: TokioClock,
    offset_millis: Arc<AtomicI64>,
}

impl JumpingClock {
    pub fn new() -> Self {
        Self {
            steady: TokioClock::starting_at(Timestamp::from_millis(1_893_456_000_000)),
            offset_millis: Arc::default(),
        }
    }

    pub fn jump(&self, seconds: i64) {
        self.offset_millis.fetch_add(seconds * 1000, Ordering::Relaxed);
    }
}

impl Clock for JumpingClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(
            self.steady
                .now()
                .as_millis()
                .saturating_add_signed(self.offset_millis.load(Ordering::Relaxed)),
        )
    }

    fn longest_sleep(&self) -> Duration {
        seconds(5)
    }
}
