use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinHandle;

use super::Builder;
use super::committer::{Committer, SharedWriter};
use super::core::Core;
use super::driver::Driver;
use super::housekeeper::Housekeeper;
use super::link::{Access, INBOX_SIZE, Input, Link, MOST_READERS, Reply, UNRECORDED_EVENT_BYTES};
use super::local::Local;
use super::recent_deletions::RecentDeletions;
use super::setup::Setup;
use crate::Client;
use crate::error::{Error, Result};
use crate::history::Uid;
use crate::history::fold::Fold;
use crate::index::{Catalog, Indexing, refuse_unlocked_worker};
use crate::log::{Folder, Locked, TornTail};
use crate::random::Random;
use crate::storage::{self, BackedUp, Compacted};

#[derive(Clone, Copy)]
pub(super) enum IndexPlace {
    Sled,
    Memory,
}

/// A worker embedded in this process, and the one writer of its log. It dereferences to its
/// [`Client`].
///
/// Dropping it stops everything at once and frees the folder; running activities are run again
/// after the next open. [`Engine::shutdown`] lets them finish first.
pub struct Engine {
    client: Client,
    link: Arc<Link>,
    task: JoinHandle<Result<()>>,
    index: IndexPlace,
    housekeeper: JoinHandle<()>,
    compactions: mpsc::Sender<Reply<Compacted>>,
    files: Arc<Files>,
    torn_tail: Option<TornTail>,
}

/// What holds the folder.
pub(super) struct Files {
    pub writer: SharedWriter,
    /// Held while a compaction changes files, which it may do only while the writer is open.
    pub compacting: Mutex<()>,
    indexing: Arc<Mutex<Option<Indexing>>>,
}

impl Files {
    /// The lock goes last, so that the next writer finds the index closed too.
    fn close(&self) -> Result<()> {
        let _compacting = self.compacting.lock();
        let closed = self.writer.close();
        let indexing = self.indexing.lock().take();
        drop(indexing);
        closed.map_or(Ok(()), |(_writer, outcome)| outcome)
    }
}

/// A snapshot of an engine's load.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Syncs of the log's files and folders since the engine was opened.
    pub syncs: u64,
    /// Bytes appended to the log since then, without the zeros laid ahead.
    pub log_bytes: u64,
    /// Steps that workflows have taken since then. Replay does not count.
    pub steps: u64,
    /// Runs that have not finished.
    pub open_runs: u64,
    /// Those of them whose workflow is in memory.
    pub resident_runs: u64,
    /// Those that wait in a queue.
    pub queued_runs: u64,
    /// Those that are stuck until someone helps.
    pub parked_runs: u64,
    /// Attempts under way.
    pub running_activities: u64,
    /// Activities that wait in a queue.
    pub queued_activities: u64,
}

struct Opened {
    core: Core,
    inbox: mpsc::Receiver<Input>,
    committer: Committer,
    files: Files,
    torn_tail: Option<TornTail>,
}

impl Engine {
    /// Begins setting up an engine.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(super) async fn start(
        setup: Setup,
        folder: Folder,
        index: IndexPlace,
        seed: Option<Uid>,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Handle::try_current()
            .map_err(|error| Error::invalid("runtime", error))?;
        let opened = if folder.fs.blocks() {
            let opening = runtime.spawn_blocking(move || open(setup, folder, index, seed));
            opening.await.map_err(|error| Error::Internal(error.to_string()))?
        } else {
            open(setup, folder, index, seed)
        };
        let Opened { core, inbox, committer, files, torn_tail } = opened?;
        let link = core.link.clone();
        let task = runtime.spawn(Driver::new(core, inbox, committer, files.indexing.clone()).run());
        let (files, (compactions, requests)) = (Arc::new(files), mpsc::channel(1));
        let housekeeper =
            runtime.spawn(Housekeeper::new(link.clone(), files.clone()).run(requests));
        Ok(Self {
            index,
            housekeeper,
            compactions,
            client: Client::new(Arc::new(Local(link.clone()))),
            link,
            task,
            files,
            torn_tail,
        })
    }

    /// A client that can be cloned and sent anywhere. It does not keep the engine alive.
    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// The torn tail that opening cut off, if there was one. Its bytes are kept under `torn/`.
    pub fn torn_tail(&self) -> Option<&TornTail> {
        self.torn_tail.as_ref()
    }

    /// The engine's load right now.
    pub async fn stats(&self) -> Result<Stats> {
        let load = self.link.ask(Access::Read, |core| Ok(core.stats()));
        let (load, counters) = (load.await?, &self.link.view.folder().counters);
        Ok(Stats {
            syncs: counters.syncs.load(Ordering::Relaxed),
            log_bytes: counters.appended_bytes.load(Ordering::Relaxed),
            ..load
        })
    }

    /// Compacts the log now, while runs go on. When it returns, no segment and no file of the index
    /// holds a byte of what was deleted before the call.
    pub async fn compact(&self) -> Result<Compacted> {
        let (reply, answer) = oneshot::channel();
        self.compactions.send(reply).await.map_err(|_| self.link.stop_reason())?;
        answer.await.unwrap_or_else(|_| Err(self.link.stop_reason()))
    }

    /// Copies the log into a new or empty folder on its file system, while runs go on. See
    /// [`storage::backup`].
    pub async fn backup(&self, to: impl AsRef<Path>) -> Result<BackedUp> {
        let to = to.as_ref().to_owned();
        let index = self.index;
        let back_up = move |link: &Link| match index {
            IndexPlace::Sled => storage::backup(&link.view.folder().path, to),
            IndexPlace::Memory => storage::back_up_folder(link.view.folder(), &to),
        };
        self.link.read(back_up).await?
    }

    /// Waits until the engine has stopped by itself, which it does when its log fails, and says why.
    pub async fn stopped(&self) -> Error {
        self.link.inbox.closed().await;
        self.link.stop_reason()
    }

    /// Starts no more attempts, waits up to the [grace](Builder::shutdown_grace) for the running
    /// ones, and closes the log. Open runs go on after the next open; none is canceled.
    pub async fn shutdown(mut self) -> Result<()> {
        self.housekeeper.abort();
        self.link.bell.request_shutdown();
        let served =
            (&mut self.task).await.unwrap_or_else(|error| Err(Error::Internal(error.to_string())));
        let files = self.files.clone();
        served.and(self.link.read(move |_| files.close()).await?)
    }
}

/// Nothing is repaired until all that recovery needs has been read and found sound.
fn open(setup: Setup, folder: Folder, index: IndexPlace, seed: Option<Uid>) -> Result<Opened> {
    let seed = seed.map_or_else(Uid::random, Ok)?.0;
    if let IndexPlace::Sled = index {
        refuse_unlocked_worker(&folder)?;
    }
    let log = Locked::open(folder.clone(), Random::mixing(seed, 0).uid().0)?;
    let (view, torn_tail) = (log.snapshot.view.clone(), log.snapshot.torn_tail.clone());
    let (fold, crashed) =
        (Fold::read(&view, log.snapshot.checkpoint, |_, _| {})?, !log.snapshot.closed_cleanly);
    let writer = SharedWriter::new(log.into_writer(setup.segment_bytes)?);

    let committer = Committer::start(writer.clone(), &folder)?;
    let catalog = Arc::new(Catalog::new(view.next_seq()));
    let indexing = match index {
        IndexPlace::Sled => Indexing::in_sled(catalog.clone(), view.clone())?,
        IndexPlace::Memory => Indexing::in_memory(catalog.clone(), &view),
    };
    // With a fixed seed, each opening must still hand out ids that no earlier one did.
    let random = Random::mixing(seed, view.next_seq());
    let (sender, inbox) = mpsc::channel(INBOX_SIZE);
    let link = Link {
        setup,
        view,
        catalog,
        inbox: sender,
        bell: Arc::default(),
        event_room: Arc::new(Semaphore::new(UNRECORDED_EVENT_BYTES)),
        waymarks: Default::default(),
        step_positions: Default::default(),
        subscriptions: Default::default(),
        short_streams: Default::default(),
        readers: Arc::new(Semaphore::new(MOST_READERS)),
        last_deletion: fold.last_deletion.into(),
        recent_deletions: RecentDeletions::after(fold.last_deletion).into(),
        chores: Default::default(),
        stop_reason: OnceLock::new(),
    };
    let files = Files {
        writer,
        compacting: Mutex::default(),
        indexing: Arc::new(Mutex::new(Some(indexing))),
    };
    Ok(Opened {
        core: Core::recover(Arc::new(link), fold, random, crashed),
        inbox,
        committer,
        files,
        torn_tail,
    })
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.link.stop_reason.get_or_init(|| Error::ShutDown);
        self.housekeeper.abort();
        self.task.abort();
        if let Err(error) = self.files.close() {
            tracing::warn!(%error, "the log was not closed cleanly");
        }
    }
}

impl Deref for Engine {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine")
            .field("folder", &self.link.view.folder().path)
            .finish_non_exhaustive()
    }
}
