//! Takes one batch at a time to the log, on a thread of its own if the file system blocks.

use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc as async_mpsc;

use crate::error::{Error, IoContext, Result};
use crate::log::{Batch, Folder, Writer};

const LONGEST_BRISK_COMMIT: Duration = Duration::from_micros(400);
const LONGEST_BRISK_PAUSE: Duration = Duration::from_micros(150);
/// Larger batches come from a busy worker, which has better use for the processor.
const LARGEST_BRISK_BYTES: usize = 8 << 10;

/// The log's writer, which its engine can take away from under the committer.
#[derive(Clone)]
pub(super) struct SharedWriter(Arc<Mutex<Option<Writer>>>);

impl SharedWriter {
    pub fn new(writer: Writer) -> Self {
        Self(Arc::new(Mutex::new(Some(writer))))
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        work(self.0.lock().as_mut().ok_or(Error::ShutDown)?)
    }

    fn commit(&self, mut batch: Batch) -> Result<Batch> {
        self.with(|writer| writer.commit(&mut batch)).map(|()| batch)
    }

    /// Waits for a commit under way, marks the log as closed, and hands over the writer, which
    /// still holds the folder's lock.
    pub fn close(&self) -> Option<(Writer, Result<()>)> {
        let mut writer = self.0.lock().take()?;
        let outcome = writer.close();
        Some((writer, outcome))
    }
}

/// Whether quick, small commits follow one another at once, as those of a lone run of quick steps
/// do. Waking a thread then costs a third of a sync, so both sides spin instead of sleeping.
pub(super) struct Pace {
    began: Instant,
    ended: Instant,
    is_brisk: bool,
}

impl Pace {
    fn new() -> Self {
        Self { began: Instant::now(), ended: Instant::now(), is_brisk: false }
    }

    fn begin(&mut self, batch: &Batch) {
        let (last_commit, pause) = (self.ended - self.began, self.ended.elapsed());
        self.is_brisk = last_commit < LONGEST_BRISK_COMMIT
            && pause < LONGEST_BRISK_PAUSE
            && batch.size() < LARGEST_BRISK_BYTES;
        self.began = Instant::now();
    }

    fn end(&mut self) {
        self.ended = Instant::now();
    }
}

fn spin<T>(until: Instant, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    while Instant::now() < until {
        if let Some(found) = look() {
            return Some(found);
        }
        std::thread::yield_now();
    }
    None
}

pub(super) enum Committer {
    Inline {
        writer: SharedWriter,
        done: Option<Result<Batch>>,
    },
    Threaded {
        work: mpsc::SyncSender<Batch>,
        done: async_mpsc::Receiver<Result<Batch>>,
        pace: Pace,
    },
}

impl Committer {
    pub fn start(writer: SharedWriter, folder: &Folder) -> Result<Self> {
        if !folder.fs.blocks() {
            return Ok(Self::Inline { writer, done: None });
        }
        let ((work, batches), (report, done)) = (mpsc::sync_channel(1), async_mpsc::channel(1));
        let commit_all = move || {
            let mut pace = Pace::new();
            loop {
                let soon = pace
                    .is_brisk
                    .then(|| spin(pace.ended + LONGEST_BRISK_PAUSE, || batches.try_recv().ok()));
                let Some(batch) = soon.flatten().or_else(|| batches.recv().ok()) else { return };
                pace.begin(&batch);
                let outcome = writer.commit(batch);
                pace.end();
                drop(report.try_send(outcome));
            }
        };
        let thread = std::thread::Builder::new().name("cairnflow-log".to_owned()).spawn(commit_all);
        thread.doing("start a thread for", &folder.path)?;
        Ok(Self::Threaded { work, done, pace: Pace::new() })
    }

    /// Begins a commit. The one before must have been polled to its end.
    pub fn submit(&mut self, batch: Batch) {
        match self {
            Self::Inline { writer, done } => *done = Some(writer.commit(batch)),
            Self::Threaded { work, pace, .. } => {
                pace.begin(&batch);
                // If the thread is gone, `poll` says so.
                drop(work.try_send(batch));
            }
        }
    }

    /// Holds the thread for a moment, if the commit under way is likely to end within it.
    pub fn linger(&self) {
        if let Self::Threaded { done, pace, .. } = self
            && pace.is_brisk
        {
            spin(pace.began + LONGEST_BRISK_COMMIT, || (!done.is_empty()).then_some(()));
        }
    }

    pub fn poll(&mut self, task: &mut Context<'_>) -> Poll<Result<Batch>> {
        match self {
            Self::Inline { done, .. } => done.take().map_or(Poll::Pending, Poll::Ready),
            Self::Threaded { done, pace, .. } => done.poll_recv(task).map(|done| {
                pace.end();
                done.unwrap_or_else(|| Err(Error::Internal("the log's thread has died".to_owned())))
            }),
        }
    }
}
