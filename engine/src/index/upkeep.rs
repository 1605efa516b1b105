//! Who runs the indexer: a thread over sled, or the worker's own task over memory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::catalog::{Catalog, Condition, Stage};
use super::files;
use super::indexer::{Indexer, Trouble, offer_outline};
use super::sled_store::SledStore;
use super::store::MemoryStore;
use crate::error::{Error, IoContext, Result};
use crate::log::{Folder, View};

const ROUND_INTERVAL: Duration = Duration::from_secs(1);
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(5);
/// A failure after the store has served for this long does not count as one in a row.
const STABLE_AFTER: Duration = Duration::from_secs(60);
/// A rebuild waits for this much more room than the store had when it failed. Otherwise it would
/// take a nearly full disk's last bytes from the log, again and again.
const SPARE_BYTES: u64 = 1 << 20;

/// sled's folder is named for the last compaction, so one from before it is never adopted.
fn sled_dir(view: &View) -> (PathBuf, u64) {
    let horizon = view.shape().compacted_before;
    (view.folder().index_dir().join(horizon.to_string()), horizon)
}

/// Nothing waits for the indexer until it is far behind, so it takes what processor time is left.
/// Elsewhere than on Linux, this would lower the priority of the whole process.
fn give_way() {
    #[cfg(target_os = "linux")]
    if let Ok(nice) = rustix::process::getpriority_process(None) {
        _ = rustix::process::setpriority_process(None, nice.max(10));
    }
}

/// Returns when the engine stops.
fn follow(
    catalog: &Arc<Catalog>,
    view: &View,
    serving_since: &mut Option<Instant>,
) -> Result<(), Trouble> {
    let (dir, horizon) = sled_dir(view);
    remove_other_stores(view, &dir)?;
    if catalog.stage() == Stage::Nothing {
        // If the log cannot be read, the store's own catching up says so.
        _ = offer_outline(catalog, view, &dir);
    }
    let mut sled = Arc::new(SledStore::open(&dir)?);
    catalog.overlay.lock().erased_before = horizon;
    let mut indexer = Indexer::start(catalog, view, sled.clone())?;
    let mut moved = true;
    *serving_since = Some(Instant::now());
    give_way();
    loop {
        let mut overlay = catalog.overlay.lock();
        let is_outdated = overlay.erased_before != view.shape().compacted_before;
        if !(overlay.stopping || is_outdated || (moved && overlay.is_round_due())) {
            catalog.work_waiting.wait_for(&mut overlay, ROUND_INTERVAL);
        }
        let stopping = overlay.stopping;
        drop(overlay);
        if catalog.stage() != Stage::Whole {
            return Err(Trouble::Store("a read failed".to_owned()));
        }
        if is_outdated {
            let (dir, horizon) = sled_dir(view);
            sled = Arc::new(sled.copy_to(&dir)?);
            indexer.move_to(sled.clone())?;
            remove_other_stores(view, &dir)?;
            catalog.overlay.lock().erased_before = horizon;
            catalog.condition.send_modify(|_| {});
        }
        moved = indexer.take_round()?;
        if stopping && !moved {
            return Ok(());
        }
    }
}

fn remove_other_stores(view: &View, kept: &Path) -> Result<()> {
    let index = view.folder().index_dir();
    files::remove_others(&index, Some(kept)).doing("clean", &index)
}

/// Returns when the engine stops, or if the log itself is at fault. A full disk or a lack of
/// descriptors passes, so all else is tried again for as long as it takes.
fn keep_in_sled(catalog: &Arc<Catalog>, view: &View) -> Error {
    let mut pause = Duration::ZERO;
    let mut needed_bytes = 0;
    loop {
        let mut serving_since = None;
        let attempt = require_room(view, needed_bytes)
            .and_then(|()| follow(catalog, view, &mut serving_since));
        if serving_since.is_some() {
            needed_bytes = 0;
        }
        let error = match attempt {
            Ok(()) => return Error::ShutDown,
            Err(Trouble::Log(error @ Error::Io { .. })) => error,
            Err(Trouble::Log(Error::Unavailable(error))) => *error,
            Err(Trouble::Log(error)) => return error,
            Err(Trouble::Shortage(reason)) => build_error(view, reason),
            Err(Trouble::Store(reason)) => {
                needed_bytes = files::size(&sled_dir(view).0) + SPARE_BYTES;
                discard_store(catalog, view).err().unwrap_or_else(|| build_error(view, reason))
            }
        };
        if serving_since.is_some_and(|since| since.elapsed() > STABLE_AFTER) {
            pause = Duration::ZERO;
        }
        // One failure is usually a stale or damaged store, whose rebuilding is worth waiting for.
        if pause.is_zero() {
            tracing::warn!(%error, "rebuilding the index");
            catalog.condition.send_replace(Condition::Building);
        } else {
            tracing::error!(%error, ?pause, "the index has failed again, and will be retried");
            catalog.condition.send_replace(Condition::Failed(Error::Unavailable(Box::new(error))));
        }
        let mut overlay = catalog.overlay.lock();
        catalog.work_waiting.wait_while_for(&mut overlay, |overlay| !overlay.stopping, pause);
        if overlay.stopping {
            return Error::ShutDown;
        }
        pause = (pause * 2).clamp(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE);
    }
}

fn require_room(view: &View, needed_bytes: u64) -> Result<(), Trouble> {
    match files::free_bytes(&view.folder().index_dir()) {
        Some(free) if free < needed_bytes => Err(Trouble::Shortage(format!(
            "the disk is nearly full: it needs {needed_bytes} bytes, and {free} are free"
        ))),
        _ => Ok(()),
    }
}

fn discard_store(catalog: &Catalog, view: &View) -> Result<()> {
    if catalog.stage() != Stage::Retrying {
        // This closes the store.
        catalog.condition.send_replace(Condition::Building);
    }
    let (dir, _) = sled_dir(view);
    files::remove(&dir).doing("remove", &dir)
}

fn build_error(view: &View, message: String) -> Error {
    let path = view.folder().index_dir();
    Error::Io { action: "build".into(), path, kind: std::io::ErrorKind::Other, message }
}

/// Refuses a log on real files whose lock file has been removed under a worker of the first release.
/// That release does not lock `segments/`, but its sled locks the index.
pub(crate) fn refuse_unlocked_worker(folder: &Folder) -> Result<()> {
    if !folder.lock_path().exists() && files::is_in_use(&folder.index_dir()) {
        return Err(Error::Locked { folder: folder.path.clone() });
    }
    Ok(())
}

/// Removes the index of a log on real files, whose lock is held and whose engine is closed.
pub(crate) fn wipe_index(folder: &Folder) -> Result<()> {
    let index = folder.index_dir();
    files::remove_others(&index, None).doing("clean", &index)
}

/// The upkeep of a catalog. Dropping it stops that, and waits until the store is closed.
pub(crate) struct Indexing {
    catalog: Arc<Catalog>,
    thread: Option<JoinHandle<()>>,
    inline: Option<Indexer>,
}

impl Indexing {
    /// Opens sled on a thread of its own, since that is slow when the index is large.
    pub fn in_sled(catalog: Arc<Catalog>, view: View) -> Result<Self> {
        let (dir, shared) = (view.folder().index_dir(), catalog.clone());
        let keep = move || {
            drop(shared.condition.send_replace(Condition::Failed(keep_in_sled(&shared, &view))))
        };
        let thread = std::thread::Builder::new().name("cairnflow-index".to_owned()).spawn(keep);
        Ok(Self { catalog, thread: Some(thread.doing("start a thread for", &dir)?), inline: None })
    }

    /// Builds the index in memory, now. Call [`Indexing::keep_up`] after commits.
    pub fn in_memory(catalog: Arc<Catalog>, view: &View) -> Self {
        catalog.overlay.lock().erased_before = u64::MAX;
        let mut indexing = Self { catalog, thread: None, inline: None };
        match Indexer::start(&indexing.catalog, view, Arc::new(MemoryStore::default())) {
            Ok(indexer) => indexing.inline = Some(indexer),
            Err(trouble) => indexing.fail(trouble),
        }
        indexing
    }

    pub fn keep_up(&mut self) {
        // A small threshold, so that tests and simulations see both the overlay and the store.
        const WAITING_RECORDS: u64 = 32;
        while let Some(indexer) = &mut self.inline
            && indexer.lag()
                >= if self.catalog.overlay.lock().is_round_due() { 1 } else { WAITING_RECORDS }
        {
            if let Err(trouble) = indexer.take_round() {
                self.fail(trouble);
            }
        }
    }

    fn fail(&mut self, trouble: Trouble) {
        self.inline = None;
        self.catalog.condition.send_replace(Condition::Failed(match trouble {
            Trouble::Log(error) => error,
            Trouble::Store(reason) | Trouble::Shortage(reason) => Error::Internal(reason),
        }));
    }
}

impl Drop for Indexing {
    fn drop(&mut self) {
        self.catalog.overlay.lock().stopping = true;
        self.catalog.work_waiting.notify_one();
        drop(self.thread.take().map(JoinHandle::join));
        self.fail(Trouble::Log(Error::ShutDown));
    }
}
