//! Keeps the store in step with the synced log.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Condition, RECORDS_PER_ROUND};
use super::facts;
use super::store::{MemoryStore, Pair, SledStore, Store};
use crate::error::{Error, IoContext, Result};
use crate::history::codec;
use crate::history::record::Record;
use crate::log::{Seq, View};

const LAYOUT_VERSION: u32 = 1;
const PROGRESS_KEY: &[u8] = b"#progress";
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// A store that fails this often is not going to work.
const MOST_REBUILDS: u32 = 3;

/// Stored with every change, so that the store says what it must hold.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Progress {
    layout: u32,
    log_id: u128,
    /// Records before this one are indexed.
    end: Seq,
    /// The checksum of the last of them, which tells a log from a restored copy that has diverged.
    last_checksum: u32,
    pairs: u64,
}

enum Trouble {
    /// Mended by rebuilding.
    Store(String),
    Fatal(Error),
}

impl From<String> for Trouble {
    fn from(reason: String) -> Self {
        Self::Store(reason)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

struct Indexer {
    catalog: Arc<Catalog>,
    view: View,
    store: Arc<dyn Store>,
    progress: Progress,
}

impl Indexer {
    /// Checks the store against the log, brings it up to the overlay, and offers it to readers.
    fn start(catalog: &Arc<Catalog>, view: &View, store: Arc<dyn Store>) -> Result<Self, Trouble> {
        let fresh = Progress {
            layout: LAYOUT_VERSION,
            log_id: view.log_id(),
            end: 1,
            last_checksum: 0,
            pairs: 0,
        };
        let stored =
            store.get(PROGRESS_KEY)?.map(|bytes| codec::decode::<Progress>(&bytes)).transpose()?;
        let (progress, floor) = (stored.unwrap_or(fresh), catalog.overlay.lock().floor);
        let mut indexer = Self { catalog: catalog.clone(), view: view.clone(), store, progress };
        let is_sound = (progress.layout, progress.log_id) == (fresh.layout, fresh.log_id)
            && (1..=floor).contains(&progress.end)
            && indexer.checksum_before(progress.end)? == progress.last_checksum
            && indexer.store.count()? == progress.pairs.saturating_add(stored.is_some().into());
        if !is_sound {
            return Err(Trouble::Store("it does not match the log".to_owned()));
        }
        indexer.catch_up(floor)?;
        catalog.condition.send_replace(Condition::Ready(indexer.store.clone()));
        Ok(indexer)
    }

    fn checksum_before(&self, end: Seq) -> Result<u32> {
        if end == 1 { Ok(0) } else { Ok(self.view.reader().read(end - 1)?.checksum) }
    }

    fn catch_up(&mut self, floor: Seq) -> Result<(), Trouble> {
        let (mut reader, mut pairs) = (self.view.reader(), Vec::new());
        for seq in self.progress.end..floor {
            pairs.extend(facts::pairs_of(seq, Record::read(&mut reader, seq)?));
            if seq + 1 == floor || seq % (4 * RECORDS_PER_ROUND as u64) == 0 {
                self.put(std::mem::take(&mut pairs), seq + 1)?;
                if self.catalog.overlay.lock().stopping {
                    return Err(Error::ShutDown.into());
                }
            }
        }
        Ok(())
    }

    /// Moves the oldest durable part of the overlay into the store. False if there was none.
    fn take_round(&mut self) -> Result<bool, Trouble> {
        let (records, end) = self.catalog.overlay.lock().oldest(self.view.next_seq());
        if end == self.progress.end {
            return Ok(false);
        }
        self.put(records.iter().flat_map(|pairs| pairs.iter().cloned()).collect(), end)?;
        self.catalog.overlay.lock().forget_before(end);
        self.catalog.condition.send_modify(|_| {});
        Ok(true)
    }

    fn put(&mut self, mut pairs: Vec<Pair>, end: Seq) -> Result<(), Trouble> {
        // Only an id can come twice: every other key holds a position.
        let (mut ids, mut new_pairs) = (BTreeSet::new(), 0);
        for (key, _) in &pairs {
            let is_new =
                !key.starts_with(facts::IDS) || (ids.insert(key) && self.store.get(key)?.is_none());
            new_pairs += u64::from(is_new);
        }
        let (last_checksum, total) = (self.checksum_before(end)?, self.progress.pairs + new_pairs);
        self.progress = Progress { end, last_checksum, pairs: total, ..self.progress };
        let mut value = Vec::new();
        codec::encode(&self.progress, &mut value);
        pairs.push((PROGRESS_KEY.to_vec(), value));
        Ok(self.store.put(pairs)?)
    }

    /// Returns when the engine stops.
    fn follow(&mut self) -> Result<(), Trouble> {
        let mut moved = true;
        loop {
            let mut overlay = self.catalog.overlay.lock();
            let has_work = overlay.stopping || (moved && overlay.is_full_round());
            if !has_work {
                self.catalog.work_waiting.wait_for(&mut overlay, ROUND_INTERVAL);
            }
            let stopping = overlay.stopping;
            drop(overlay);
            if self.catalog.is_building() {
                return Err(Trouble::Store("a read failed".to_owned()));
            }
            moved = self.take_round()?;
            if stopping && !moved {
                return Ok(());
            }
        }
    }
}

fn keep_in_sled(catalog: &Arc<Catalog>, view: &View, dir: PathBuf) -> Error {
    let mut reason = String::new();
    for rebuilds in 0..=MOST_REBUILDS {
        let attempt = || {
            if rebuilds > 0 {
                tracing::warn!(reason, index = ?dir, "rebuilding the index");
                SledStore::wipe(&dir)?;
            }
            Indexer::start(catalog, view, Arc::new(SledStore::open(&dir)?))?.follow()
        };
        match attempt() {
            Ok(()) => return Error::ShutDown,
            Err(Trouble::Fatal(error)) => return error,
            Err(Trouble::Store(trouble)) => reason = trouble,
        }
        catalog.condition.send_replace(Condition::Building);
    }
    Error::Io { action: "build", path: dir, kind: std::io::ErrorKind::Other, message: reason }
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
        let thread = std::thread::Builder::new().name("cairnflow-index".to_owned()).spawn({
            let dir = dir.clone();
            move || {
                drop(
                    shared
                        .condition
                        .send_replace(Condition::Failed(keep_in_sled(&shared, &view, dir))),
                )
            }
        });
        Ok(Self { catalog, thread: Some(thread.doing("start a thread for", &dir)?), inline: None })
    }

    /// Builds the index in memory, now. Call [`Indexing::keep_up`] after commits.
    pub fn in_memory(catalog: Arc<Catalog>, view: &View) -> Self {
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
        if let Some(indexer) = &mut self.inline
            && indexer.view.next_seq() >= indexer.progress.end + WAITING_RECORDS
            && let Err(trouble) = indexer.take_round()
        {
            self.fail(trouble);
        }
    }

    fn fail(&mut self, trouble: Trouble) {
        self.inline = None;
        self.catalog.condition.send_replace(Condition::Failed(match trouble {
            Trouble::Fatal(error) => error,
            Trouble::Store(reason) => Error::Internal(reason),
        }));
    }
}

impl Drop for Indexing {
    fn drop(&mut self) {
        self.catalog.overlay.lock().stopping = true;
        self.catalog.work_waiting.notify_one();
        drop(self.thread.take().map(JoinHandle::join));
        self.fail(Trouble::Fatal(Error::ShutDown));
    }
}
