//! What callers share with the worker's task, and how they reach its core.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use super::core::Core;
use super::launch::AttemptId;
use super::recent_deletions::RecentDeletions;
use super::setup::Setup;
use super::short_streams::ShortStreams;
use super::subscription::Subscriptions;
use crate::activity::Ending;
use crate::error::{Error, Result};
use crate::history::Waymarks;
use crate::history::record::RunKey;
use crate::history::step_positions::StepPositions;
use crate::index::{Catalog, Unavailable};
use crate::log::{Seq, View};

/// Once this many inputs wait for the core, senders wait too.
pub(super) const INBOX_SIZE: usize = 4096;

/// Activities do not wait for their events to be recorded, until this much of them is waiting.
pub(super) const UNRECORDED_EVENT_BYTES: usize = 16 << 20;

/// Each read under way takes a thread.
pub(super) const MOST_READERS: usize = 32;

pub(super) type Call = Box<dyn FnOnce(&mut Core) + Send>;
pub(super) type Reply<T> = oneshot::Sender<Result<T>>;

pub(super) enum Input {
    Call(Call),
    AttemptEnded(AttemptId, Ending),
}

/// Whether a call may record something, which decides what a lost answer means.
#[derive(Clone, Copy)]
pub(super) enum Access {
    Read,
    Change,
}

/// Aligned, so that counting its owners does not slow down reading it.
#[repr(align(128))]
pub(super) struct Link {
    pub setup: Setup,
    pub view: View,
    pub catalog: Arc<Catalog>,
    pub inbox: mpsc::Sender<Input>,
    pub bell: Arc<Bell>,
    pub event_room: Arc<Semaphore>,
    pub waymarks: Waymarks,
    pub step_positions: StepPositions,
    pub subscriptions: Subscriptions,
    pub short_streams: ShortStreams,
    pub readers: Arc<Semaphore>,
    /// Where the last deletion lies, even if it is not durable yet.
    pub last_deletion: AtomicU64,
    pub recent_deletions: Mutex<RecentDeletions>,
    /// Tells the housekeeper that the log has grown, or that something has been deleted.
    pub chores: Notify,
    /// Set before the core is dropped.
    pub stop_reason: OnceLock<Error>,
}

impl Link {
    pub fn stop_reason(&self) -> Error {
        let unexplained =
            || Error::Stopped(Box::new(Error::Internal("its task has ended".to_owned())));
        self.stop_reason.get().cloned().unwrap_or_else(unexplained)
    }

    /// Runs `call` on the core without waiting for it.
    pub async fn tell(&self, call: impl FnOnce(&mut Core) + Send + 'static) -> Result<()> {
        if self.stop_reason.get().is_some() {
            return Err(self.stop_reason());
        }
        self.inbox.send(Input::Call(Box::new(call))).await.map_err(|_| self.stop_reason())
    }

    /// Runs `call` on the core, and waits for it to use the reply, now or later.
    pub async fn call<T: Send + 'static>(
        &self,
        access: Access,
        call: impl FnOnce(&mut Core, Reply<T>) + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(|core| call(core, reply)).await?;
        answer.await.unwrap_or_else(|_| match access {
            Access::Read => Err(self.stop_reason()),
            Access::Change => Err(Error::OutcomeUnknown(Box::new(self.stop_reason()))),
        })
    }

    /// Runs `call` on the core, and returns its result once all that it saw or did is durable.
    pub async fn ask<T: Send + 'static>(
        &self,
        access: Access,
        call: impl FnOnce(&mut Core) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call(access, |core, reply| {
            let result = call(core);
            core.answer(reply, result);
        })
        .await
    }

    /// Runs work that reads files where it holds up no other task.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T> {
        if !self.view.folder().fs.blocks() {
            return Ok(work(self));
        }
        let (link, turn) = (self.clone(), self.readers.clone().acquire_owned().await);
        tokio::task::spawn_blocking(move || (work(&link), turn).0)
            .await
            .map_err(|error| Error::Internal(error.to_string()))
    }

    /// Where the last deletion lies. It waits until that is durable, since the index shows it at once.
    pub async fn durable_deletion(&self) -> Result<Seq> {
        let seq = self.last_deletion.load(Ordering::SeqCst);
        if seq >= self.view.next_seq() {
            self.ask(Access::Read, |_| Ok(())).await?;
        }
        Ok(seq)
    }

    /// Asks the index, waiting if the answer needs what is still being built.
    pub async fn search<T: Send + 'static>(
        self: &Arc<Self>,
        question: impl Fn(&Catalog) -> Result<T, Unavailable> + Clone + Send + 'static,
    ) -> Result<T> {
        loop {
            let question = question.clone();
            match self.read(move |link| question(&link.catalog)).await? {
                Ok(answer) => return self.durable_deletion().await.map(|_| answer),
                Err(Unavailable::Failed(error)) => return Err(error),
                Err(Unavailable::NotYet(stage)) => self.catalog.left(stage).await,
            }
        }
    }
}

/// News for the driver that must get through even when the inbox is full.
#[derive(Default)]
pub(super) struct Bell {
    pub driver: AtomicWaker,
    shutdown: AtomicBool,
    /// Runs whose workflow was woken from outside. A machine rings once at most.
    pub disturbed: Mutex<Vec<RunKey>>,
}

impl Bell {
    pub fn request_shutdown(&self) {
        self.shutdown.store(true, Ordering::Release);
        self.driver.wake();
    }

    pub fn is_shutdown_requested(&self) -> bool {
        self.shutdown.load(Ordering::Acquire)
    }

    pub fn disturbance_waker(self: &Arc<Self>, key: RunKey) -> Waker {
        Arc::new(Disturbance(self.clone(), key)).into()
    }
}

struct Disturbance(Arc<Bell>, RunKey);

impl Wake for Disturbance {
    fn wake(self: Arc<Self>) {
        self.0.disturbed.lock().push(self.1);
        self.0.driver.wake();
    }
}
