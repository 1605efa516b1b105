//! Keeps the store in step with the synced log.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Condition};
use super::facts::{self, Finished};
use super::id_filter::IdFilter;
use super::overlay::RECORDS_PER_ROUND;
use super::store::{Change, Store};
use crate::error::{Error, Result};
use crate::history::record::{Body, Deletion, Record};
use crate::history::{Entry, codec};
use crate::log::{Seq, View};

const LAYOUT_VERSION: u32 = 1;
/// A damaged count must not size an allocation.
const MOST_IDS_AHEAD: u64 = 16 << 20;
const PROGRESS_KEY: &[u8] = b"#progress";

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

pub(super) enum Trouble {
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

pub(super) struct Indexer {
    catalog: Arc<Catalog>,
    view: View,
    store: Arc<dyn Store>,
    progress: Progress,
}

impl Indexer {
    /// Checks the store against the log, brings it up to the overlay, and offers it to readers.
    pub fn start(
        catalog: &Arc<Catalog>,
        view: &View,
        store: Arc<dyn Store>,
    ) -> Result<Self, Trouble> {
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
        let shape = view.shape();
        let is_sound = (progress.layout, progress.log_id) == (fresh.layout, fresh.log_id)
            // Compaction may have taken out deletions that a store from before it has not seen.
            && (stored.is_none() || (shape.whole_from..=floor).contains(&progress.end))
            && indexer.checksum_before(progress.end)? == progress.last_checksum;
        if !is_sound {
            return Err(Trouble::Store("it does not match the log".to_owned()));
        }
        indexer.catch_up(floor)?;
        let ids = indexer.survey()?;
        if view.shape().rewrites != shape.rewrites {
            return Err(Trouble::Store("the log was compacted meanwhile".to_owned()));
        }
        catalog.overlay.lock().learn_ids(ids);
        catalog.condition.send_replace(Condition::Ready(indexer.store.clone()));
        Ok(indexer)
    }

    /// Reads the whole store, since sled can lose pairs without a word, and collects its ids.
    fn survey(&self) -> Result<IdFilter, Trouble> {
        let expected = self.progress.pairs.saturating_add((self.progress.end > 1).into());
        let room = self.progress.pairs.min(MOST_IDS_AHEAD) as usize;
        let (mut ids, mut pairs) = (IdFilter::with_room_for(room), 0);
        self.store.scan(&mut |key| {
            pairs += 1;
            facts::id_in(key).into_iter().for_each(|id| ids.add(id));
        })?;
        if pairs == expected {
            Ok(ids)
        } else {
            Err(Trouble::Store("it lacks keys, or has strange ones".to_owned()))
        }
    }

    fn checksum_before(&self, end: Seq) -> Result<u32> {
        match (end > 1).then(|| self.view.reader().read(end - 1).map(|stored| stored.checksum)) {
            None | Some(Err(Error::Deleted)) => Ok(0),
            Some(checksum) => checksum,
        }
    }

    fn catch_up(&mut self, floor: Seq) -> Result<(), Trouble> {
        let (mut reader, mut span, mut changes) =
            (self.view.reader(), self.progress.end..floor, Vec::new());
        while let Some(seq) = reader.next_in(&mut span)? {
            let record = Record::read(&mut reader, seq)?;
            // What a deleted run had in the index is looked up in the store.
            let needs_store = matches!(record.body, Body::Deletion(Deletion::Runs(_)));
            if needs_store || seq - self.progress.end >= 4 * RECORDS_PER_ROUND as u64 {
                self.put(std::mem::take(&mut changes), seq)?;
                if self.catalog.overlay.lock().stopping {
                    return Err(Error::ShutDown.into());
                }
            }
            changes.extend(self.changes_of(seq, record)?);
        }
        if self.progress.end < floor { self.put(changes, floor) } else { Ok(()) }
    }

    fn changes_of(&self, seq: Seq, record: Record) -> Result<Vec<Change>, Trouble> {
        let mut changes = Vec::new();
        match record.body {
            Body::Stream { stream, .. } => changes.push(facts::event_addition(&stream, seq)),
            Body::Run(mut run) => {
                if let Some(Entry::Closed(closing)) = run.entries.pop() {
                    changes = Finished::new(run.key, seq, record.at, *closing).additions();
                }
            }
            Body::Deletion(Deletion::Events { stream, positions }) => {
                changes.extend(
                    positions.into_iter().map(|position| facts::event_removal(&stream, position)),
                );
            }
            Body::Deletion(Deletion::Runs(runs)) => {
                for (key, _) in runs {
                    if let Some(value) = self.store.get(&facts::at(facts::RUNS, key))? {
                        changes.extend(codec::decode::<Finished>(&value)?.removals());
                    }
                }
            }
            Body::Schedule(_) | Body::Checkpoint(_) | Body::Pace(_) | Body::LastDeletion(_) => {}
        }
        Ok(changes)
    }

    /// Goes on in a copy of the store.
    pub fn move_to(&mut self, copy: Arc<dyn Store>) -> Result<(), Trouble> {
        self.store = copy;
        let ids = self.survey()?;
        self.catalog.overlay.lock().learn_ids(ids);
        self.catalog.condition.send_replace(Condition::Ready(self.store.clone()));
        Ok(())
    }

    /// How many durable records the store lacks.
    pub fn lag(&self) -> u64 {
        self.view.next_seq() - self.progress.end
    }

    /// Moves the oldest durable part of the overlay into the store. False if there was none.
    pub fn take_round(&mut self) -> Result<bool, Trouble> {
        let (records, end) = self.catalog.overlay.lock().oldest(self.view.next_seq());
        if end == self.progress.end {
            return Ok(false);
        }
        self.put(records.iter().flat_map(|fact| fact.changes()).collect(), end)?;
        self.catalog.overlay.lock().forget_before(end);
        self.catalog.condition.send_modify(|_| {});
        Ok(true)
    }

    fn put(&mut self, mut changes: Vec<Change>, end: Seq) -> Result<(), Trouble> {
        let (last_checksum, pairs) = (self.checksum_before(end)?, self.pairs_after(&changes)?);
        self.progress = Progress { end, last_checksum, pairs, ..self.progress };
        let mut value = Vec::new();
        codec::encode(&self.progress, &mut value);
        changes.push((PROGRESS_KEY.to_vec(), Some(value)));
        Ok(self.store.put(changes)?)
    }

    /// Every key holds a position, so it is added once. It may be removed twice, or never added.
    fn pairs_after(&self, changes: &[Change]) -> Result<u64, Trouble> {
        let removed: BTreeSet<_> =
            changes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key).collect();
        let added = changes.iter().filter(|(key, value)| value.is_some() && !removed.contains(key));
        let mut pairs = self.progress.pairs + added.count() as u64;
        for key in &removed {
            pairs = pairs.saturating_sub(self.store.get(key)?.is_some().into());
        }
        Ok(pairs)
    }
}
