//! The index as its users see it: the store, with the overlay on top.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::facts::{self, Finished};
use super::store::{Order, Pair, Store, StoreResult, first_in};
use crate::client::Filter;
use crate::error::{Error, Result};
use crate::history::codec;
use crate::history::record::RunKey;
use crate::log::Seq;

/// The indexer is woken once this many records wait for it.
pub(super) const RECORDS_PER_ROUND: usize = 4096;
/// New runs and stream events wait once this many do.
const MOST_WAITING_RECORDS: usize = 64 * RECORDS_PER_ROUND;

/// Why the index cannot answer.
#[derive(Debug)]
pub(crate) enum Unavailable {
    /// It is being opened or rebuilt.
    NotYet,
    Failed(Error),
}

#[derive(Clone)]
pub(super) enum Condition {
    Building,
    Ready(Arc<dyn Store>),
    Failed(Error),
}

pub(crate) struct Catalog {
    pub(super) condition: watch::Sender<Condition>,
    pub(super) overlay: Mutex<Overlay>,
    pub(super) work_waiting: Condvar,
}

/// What the store does not hold yet, including what is not even durable yet.
#[derive(Default)]
pub(super) struct Overlay {
    values: BTreeMap<Vec<u8>, (Seq, Vec<u8>)>,
    /// What each record added, oldest first.
    records: VecDeque<(Seq, Arc<[Pair]>)>,
    /// Records before this one are the store's business.
    pub floor: Seq,
    pub stopping: bool,
}

impl Overlay {
    /// What the oldest durable records added, and the position up to which that is all.
    pub fn oldest(&self, durable_end: Seq) -> (Vec<Arc<[Pair]>>, Seq) {
        let end = self
            .records
            .get(RECORDS_PER_ROUND)
            .map_or(durable_end, |(seq, _)| durable_end.min(*seq));
        let records = self.records.iter().take_while(|(seq, _)| *seq < end);
        (records.map(|(_, pairs)| pairs.clone()).collect(), end)
    }

    pub fn forget_before(&mut self, end: Seq) {
        let stored = self.records.partition_point(|(seq, _)| *seq < end);
        for (_, pairs) in self.records.drain(..stored) {
            for (key, _) in pairs.iter() {
                // A later run with the same id may have replaced the value.
                if let Some((key, later)) =
                    self.values.remove_entry(key).filter(|(_, (seq, _))| *seq >= end)
                {
                    self.values.insert(key, later);
                }
            }
        }
        self.floor = end;
    }

    pub fn is_full_round(&self) -> bool {
        self.records.len() >= RECORDS_PER_ROUND
    }
}

impl Catalog {
    /// A catalog whose overlay will be told of every record from `floor` on.
    pub fn new(floor: Seq) -> Self {
        let overlay = Mutex::new(Overlay { floor, ..Overlay::default() });
        Self {
            condition: watch::Sender::new(Condition::Building),
            overlay,
            work_waiting: Condvar::new(),
        }
    }

    pub fn add_finished(&self, run: &Finished) {
        self.add(run.head, run.pairs());
    }

    pub fn add_stream_event(&self, stream: &str, seq: Seq) {
        self.add(seq, facts::stream_pairs(stream, seq));
    }

    fn add(&self, seq: Seq, pairs: Vec<Pair>) {
        let mut overlay = self.overlay.lock();
        overlay.values.extend(pairs.iter().cloned().map(|(key, value)| (key, (seq, value))));
        overlay.records.push_back((seq, pairs.into()));
        if overlay.is_full_round() {
            self.work_waiting.notify_one();
        }
    }

    pub fn is_building(&self) -> bool {
        matches!(*self.condition.borrow(), Condition::Building)
    }

    /// Waits until the index can answer.
    pub async fn ready(&self) -> Result<()> {
        self.ready_and(|| true).await
    }

    /// Waits until the index is close enough behind the log to be given more.
    pub async fn room(&self) -> Result<()> {
        let has_room = || self.overlay.lock().records.len() < MOST_WAITING_RECORDS;
        if has_room() { Ok(()) } else { self.ready_and(has_room).await }
    }

    async fn ready_and(&self, also: impl Fn() -> bool) -> Result<()> {
        let mut condition = self.condition.subscribe();
        loop {
            let current = condition.borrow_and_update().clone();
            match current {
                Condition::Failed(error) => return Err(error),
                Condition::Ready(_) if also() => return Ok(()),
                waiting => drop(waiting),
            }
            condition.changed().await.map_err(|_| Error::ShutDown)?;
        }
    }

    /// Asks the store. If that fails, the store is rebuilt and the caller must ask again.
    fn ask<T>(
        &self,
        question: impl FnOnce(&dyn Store) -> StoreResult<T>,
    ) -> Result<T, Unavailable> {
        let store = match &*self.condition.borrow() {
            Condition::Ready(store) => store.clone(),
            Condition::Building => return Err(Unavailable::NotYet),
            Condition::Failed(error) => return Err(Unavailable::Failed(error.clone())),
        };
        question(&*store).map_err(|reason| {
            tracing::warn!(reason, "the index cannot be read, and will be rebuilt");
            self.condition.send_if_modified(|condition| {
                let current =
                    matches!(condition, Condition::Ready(ready) if Arc::ptr_eq(ready, &store));
                current.then(|| *condition = Condition::Building).is_some()
            });
            self.work_waiting.notify_one();
            Unavailable::NotYet
        })
    }

    /// The overlay is read first: a pair enters the store before it leaves the overlay.
    fn get(&self, store: &dyn Store, key: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        let recent = self.overlay.lock().values.get(key).map(|(_, value)| value.clone());
        if recent.is_some() { Ok(recent) } else { store.get(key) }
    }

    fn positions(
        &self,
        store: &dyn Store,
        prefix: &[u8],
        span: Range<Seq>,
        order: Order,
        limit: usize,
    ) -> StoreResult<Vec<Seq>> {
        if span.is_empty() {
            return Ok(Vec::new());
        }
        let range = facts::at(prefix, span.start)..facts::at(prefix, span.end);
        let mut keys = first_in(
            self.overlay.lock().values.range(range.clone()).map(|(key, _)| key.clone()),
            order,
            limit,
        );
        keys.extend(store.keys(range, order, limit)?);
        keys.sort_unstable();
        keys.dedup();
        Ok(first_in(keys.iter().filter_map(|key| facts::position_of(key)), order, limit))
    }

    fn finished(&self, store: &dyn Store, key: RunKey) -> StoreResult<Option<Finished>> {
        self.get(store, &facts::at(facts::RUNS, key))?
            .map(|value| codec::decode(&value))
            .transpose()
    }

    fn listed(&self, store: &dyn Store, key: Option<RunKey>) -> StoreResult<Finished> {
        let run = key.map(|key| self.finished(store, key)).transpose()?;
        run.flatten().ok_or_else(|| "a run is listed but missing".to_owned())
    }

    pub fn find_key(&self, key: RunKey) -> Result<Option<Finished>, Unavailable> {
        self.ask(|store| self.finished(store, key))
    }

    /// The latest finished run with this id.
    pub fn find_id(&self, id: &str) -> Result<Option<Finished>, Unavailable> {
        self.ask(|store| {
            let key = self.get(store, &facts::id_key(id))?;
            key.map(|key| self.listed(store, facts::position_of(&key))).transpose()
        })
    }

    /// Up to `limit` finished runs in `span`, newest first, among which are all that `filter`
    /// admits in that stretch.
    pub fn candidates(
        &self,
        filter: &Filter,
        span: Range<RunKey>,
        limit: usize,
    ) -> Result<Vec<Finished>, Unavailable> {
        self.ask(|store| {
            let newest = |prefix: Vec<u8>| {
                self.positions(store, &prefix, span.clone(), Order::Descending, limit)
            };
            let lists = facts::candidate_lists(filter)
                .into_iter()
                .map(newest)
                .collect::<StoreResult<Vec<_>>>()?;
            // The sparsest list is the one that ends, or else reaches furthest back.
            let keys = lists
                .into_iter()
                .min_by_key(|keys| (keys.len(), keys.last().copied()))
                .unwrap_or_default();
            keys.into_iter().map(|key| self.listed(store, Some(key))).collect()
        })
    }

    pub fn last_stream_event(&self, stream: &str, before: Seq) -> Result<Option<Seq>, Unavailable> {
        self.ask(|store| {
            Ok(self
                .positions(store, &facts::stream_prefix(stream), 0..before, Order::Descending, 1)?
                .pop())
        })
    }

    /// The positions of a stream's first `limit` events in `span`.
    pub fn stream_events(
        &self,
        stream: &str,
        span: Range<Seq>,
        limit: usize,
    ) -> Result<Vec<Seq>, Unavailable> {
        self.ask(|store| {
            self.positions(store, &facts::stream_prefix(stream), span, Order::Ascending, limit)
        })
    }
}
