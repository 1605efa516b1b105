//! Takes one batch at a time to the log, on a thread of its own if the file system blocks.

use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::sync::mpsc as async_mpsc;

use crate::error::{Error, IoContext, Result};
use crate::log::{Batch, Folder, Writer};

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

pub(super) enum Committer {
    Inline { writer: SharedWriter, done: Option<Result<Batch>> },
    Threaded { work: mpsc::SyncSender<Batch>, done: async_mpsc::Receiver<Result<Batch>> },
}

impl Committer {
    pub fn start(writer: SharedWriter, folder: &Folder) -> Result<Self> {
        if !folder.fs.blocks() {
            return Ok(Self::Inline { writer, done: None });
        }
        let ((work, batches), (report, done)) = (mpsc::sync_channel(1), async_mpsc::channel(1));
        let commit_all = move || {
            batches.into_iter().for_each(|batch| drop(report.try_send(writer.commit(batch))))
        };
        let thread = std::thread::Builder::new().name("cairnflow-log".to_owned()).spawn(commit_all);
        thread.doing("start a thread for", &folder.path)?;
        Ok(Self::Threaded { work, done })
    }

    /// Begins a commit. The one before must have been polled to its end.
    pub fn submit(&mut self, batch: Batch) {
        match self {
            Self::Inline { writer, done } => *done = Some(writer.commit(batch)),
            // If the thread is gone, `poll` says so.
            Self::Threaded { work, .. } => drop(work.try_send(batch)),
        }
    }

    pub fn poll(&mut self, task: &mut Context<'_>) -> Poll<Result<Batch>> {
        match self {
            Self::Inline { done, .. } => done.take().map_or(Poll::Pending, Poll::Ready),
            Self::Threaded { done, .. } => done.poll_recv(task).map(|done| {
                done.unwrap_or_else(|| Err(Error::Internal("the log's thread has died".to_owned())))
            }),
        }
    }
}
