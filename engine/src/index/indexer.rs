//! Keeps the store in step with the synced log.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Condition};
use super::facts::{self, Fact, Finished};
use super::mark::Mark;
use super::name_filter::NameFilter;
use super::outline::{self, Outline};
use super::overlay::RECORDS_PER_ROUND;
use super::store::{Change, Store, StoreError};
use crate::error::{Error, Result};
use crate::history::codec;
use crate::history::record::{Body, Deletion, Record};
use crate::log::{Seq, View};

const PROGRESS_KEY: &[u8] = b"#progress";

/// Stored with every change, so that the store says what it must hold.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Progress {
    mark: Mark,
    pairs: u64,
}

pub(super) enum Trouble {
    /// Mended by rebuilding.
    Store(String),
    /// Mended by waiting.
    Shortage(String),
    /// The log cannot be read, or the engine stops.
    Log(Error),
}

impl From<String> for Trouble {
    fn from(reason: String) -> Self {
        Self::Store(reason)
    }
}

impl From<StoreError> for Trouble {
    fn from(error: StoreError) -> Self {
        if error.lacked_descriptors {
            return Self::Shortage(error.reason);
        }
        Self::Store(error.reason)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Log(error)
    }
}

/// Offers readers the outline in `dir`, brought up to the overlay, if it is of this log.
pub(super) fn offer_outline(catalog: &Catalog, view: &View, dir: &Path) -> Result<()> {
    let floor = catalog.overlay.lock().floor;
    if let Some((mut names, mark)) = outline::read(dir)
        && mark.leads_to(view, floor)?
    {
        let (mut reader, mut span) = (view.reader(), mark.end..floor);
        while let Some(seq) = reader.next_in(&mut span)? {
            if seq % RECORDS_PER_ROUND as u64 == 0 && catalog.overlay.lock().stopping {
                return Err(Error::ShutDown);
            }
            let fact = Fact::added_by(seq, Record::read(&mut reader, seq)?);
            fact.and_then(|fact| fact.added_name()).into_iter().for_each(|name| names.add(name));
        }
        catalog.condition.send_replace(Condition::Outlined(Arc::new(names)));
    }
    Ok(())
}

pub(super) struct Indexer {
    catalog: Arc<Catalog>,
    view: View,
    store: Arc<dyn Store>,
    progress: Progress,
    /// With its end, which runs ahead of the store's. A store in memory has none.
    outline: Option<(Outline, Seq)>,
}

impl Indexer {
    /// Checks the store against the log, brings it up to the overlay, and offers it to readers.
    pub fn start(
        catalog: &Arc<Catalog>,
        view: &View,
        store: Arc<dyn Store>,
    ) -> Result<Self, Trouble> {
        let (floor, rewrites) = (catalog.overlay.lock().floor, view.shape().rewrites);
        let stored =
            store.get(PROGRESS_KEY)?.map(|bytes| codec::decode::<Progress>(&bytes)).transpose()?;
        let progress = match stored {
            None => Progress { mark: Mark::at(view, 1)?, pairs: 0 },
            Some(stored) if stored.mark.leads_to(view, floor)? => stored,
            Some(_) => return Err(Trouble::Store("it does not match the log".to_owned())),
        };
        let (catalog, view) = (catalog.clone(), view.clone());
        let mut indexer = Self { catalog, view, store, progress, outline: None };
        indexer.catch_up(floor)?;
        let ids = indexer.survey()?;
        if indexer.view.shape().rewrites != rewrites {
            return Err(Trouble::Store("the log was compacted meanwhile".to_owned()));
        }
        indexer.offer_store(ids);
        Ok(indexer)
    }

    /// Reads the whole store, since sled can lose pairs without a word. It collects the ids, and
    /// writes the outline afresh.
    fn survey(&mut self) -> Result<NameFilter, Trouble> {
        let Progress { mark, pairs: expected } = self.progress;
        let (mut ids, mut pairs) = (NameFilter::with_room_for(expected), 0);
        let mut outline = self.store.folder().map(Outline::begin);
        self.store.scan(&mut |key| {
            pairs += 1;
            let id = facts::id_in(key).inspect(|id| ids.add(*id));
            if let Some((outline, name)) = outline.as_mut().zip(id.or(facts::stream_in(key))) {
                outline.add(name);
            }
        })?;
        if pairs != expected.saturating_add((mark.end > 1).into()) {
            return Err(Trouble::Store("it lacks keys, or has strange ones".to_owned()));
        }
        outline.iter_mut().for_each(|outline| outline.reach(&mark));
        self.outline = outline.map(|outline| (outline, mark.end));
        Ok(ids)
    }

    fn offer_store(&self, ids: NameFilter) {
        self.catalog.overlay.lock().learn_ids(ids);
        self.catalog.condition.send_replace(Condition::Ready(self.store.clone()));
    }

    fn catch_up(&mut self, floor: Seq) -> Result<(), Trouble> {
        let (mut reader, mut span, mut changes) =
            (self.view.reader(), self.progress.mark.end..floor, Vec::new());
        while let Some(seq) = reader.next_in(&mut span)? {
            let record = Record::read(&mut reader, seq)?;
            // What a deleted run had in the index is looked up in the store.
            let needs_store = matches!(record.body, Body::Deletion(Deletion::Runs(_)));
            if needs_store || seq - self.progress.mark.end >= 4 * RECORDS_PER_ROUND as u64 {
                self.put(std::mem::take(&mut changes), seq)?;
                if self.catalog.overlay.lock().stopping {
                    return Err(Error::ShutDown.into());
                }
            }
            changes.extend(self.changes_of(seq, record)?);
        }
        if self.progress.mark.end < floor { self.put(changes, floor) } else { Ok(()) }
    }

    fn changes_of(&self, seq: Seq, record: Record) -> Result<Vec<Change>, Trouble> {
        let mut changes = Vec::new();
        match record.body {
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
            _ => changes.extend(Fact::added_by(seq, record).iter().flat_map(Fact::changes)),
        }
        Ok(changes)
    }

    /// Goes on in a copy of the store.
    pub fn move_to(&mut self, copy: Arc<dyn Store>) -> Result<(), Trouble> {
        self.store = copy;
        let ids = self.survey()?;
        self.offer_store(ids);
        Ok(())
    }

    /// How many durable records the store lacks.
    pub fn lag(&self) -> u64 {
        self.view.next_seq() - self.progress.mark.end
    }

    /// Moves the oldest durable part of the overlay into the store. False if there was none.
    pub fn take_round(&mut self) -> Result<bool, Trouble> {
        let durable_end = self.view.next_seq();
        self.extend_outline(durable_end)?;
        let (records, end) = self.catalog.overlay.lock().oldest(durable_end);
        if end == self.progress.mark.end {
            return Ok(false);
        }
        self.put(records.iter().flat_map(|fact| fact.changes()).collect(), end)?;
        self.catalog.overlay.lock().forget_before(end);
        self.catalog.condition.send_modify(|_| {});
        Ok(true)
    }

    fn extend_outline(&mut self, durable_end: Seq) -> Result<()> {
        if let Some((outline, end)) = self.outline.as_mut().filter(|(_, end)| *end < durable_end) {
            let facts = self.catalog.overlay.lock().facts_in(*end..durable_end);
            facts.iter().filter_map(|fact| fact.added_name()).for_each(|name| outline.add(name));
            outline.reach(&Mark::at(&self.view, durable_end)?);
            *end = durable_end;
        }
        Ok(())
    }

    fn put(&mut self, mut changes: Vec<Change>, end: Seq) -> Result<(), Trouble> {
        self.progress =
            Progress { mark: Mark::at(&self.view, end)?, pairs: self.pairs_after(&changes)? };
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
