//! The index as its users see it: the store, with the overlay on top.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::facts::{self, Fact, Finished};
use super::name_filter::{NameFilter, NameHash};
use super::overlay::{Overlay, RECORDS_PER_ROUND};
use super::store::{MemoryStore, Order, Store, StoreResult, first_in};
use crate::error::{Error, Result};
use crate::history::codec;
use crate::history::filter::Filter;
use crate::history::record::RunKey;
use crate::log::Seq;

/// New runs, stream events and deletions wait once this many records wait for the indexer.
const MOST_WAITING_RECORDS: usize = 64 * RECORDS_PER_ROUND;

/// Why the index cannot answer.
#[derive(Debug)]
pub(crate) enum Unavailable {
    /// It is being opened or rebuilt. Ask again when it has [left](Catalog::left) this stage.
    NotYet(Stage),
    /// It has failed. If the error is transient, the stage is [`Stage::Retrying`].
    Failed(Error),
}

/// What the index can answer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Nothing,
    NewNames,
    Whole,
    /// Nothing, and since that may last for long, callers get an error.
    Retrying,
}

#[derive(Clone)]
pub(super) enum Condition {
    Building,
    /// The store is not there yet, but it holds no names beyond these.
    Outlined(Arc<NameFilter>),
    Ready(Arc<dyn Store>),
    Failed(Error),
}

impl Condition {
    fn stage(&self) -> Stage {
        match self {
            Self::Building => Stage::Nothing,
            Self::Outlined(_) => Stage::NewNames,
            Self::Failed(error) if error.is_transient() => Stage::Retrying,
            Self::Ready(_) | Self::Failed(_) => Stage::Whole,
        }
    }
}

pub(crate) struct Catalog {
    pub(super) condition: watch::Sender<Condition>,
    pub(super) overlay: Mutex<Overlay>,
    pub(super) work_waiting: Condvar,
}

impl Catalog {
    /// A catalog whose overlay will be told of every record from `floor` on.
    pub fn new(floor: Seq) -> Self {
        let overlay = Mutex::new(Overlay::new(floor));
        Self {
            condition: watch::Sender::new(Condition::Building),
            overlay,
            work_waiting: Condvar::new(),
        }
    }

    pub fn add_finished(&self, run: Finished) {
        self.add(run.head, Fact::RunFinished(run));
    }

    pub fn add_stream_event(&self, stream: &str, seq: Seq) {
        self.add(seq, Fact::Event(facts::event_addition(stream, seq)));
    }

    /// `seq` is the record of the deletion.
    pub fn remove_finished(&self, run: Finished, seq: Seq) {
        self.add(seq, Fact::RunDeleted(run));
    }

    pub fn remove_stream_event(&self, stream: &str, position: Seq, seq: Seq) {
        self.add(seq, Fact::Event(facts::event_removal(stream, position)));
    }

    /// Asks that the store take in all records before `floor` as soon as they are durable.
    pub fn hurry(&self, floor: Seq) {
        self.overlay.lock().wanted_floor = floor;
        self.work_waiting.notify_one();
    }

    pub async fn stored_before(&self, floor: Seq) -> Result<()> {
        self.hurry(floor);
        self.ready_and(|| self.overlay.lock().floor >= floor).await
    }

    /// Waits until the store has followed a compaction that has ended.
    pub async fn erased_before(&self, horizon: Seq) -> Result<()> {
        // Taking the lock keeps the indexer from missing this between its look and its wait.
        drop(self.overlay.lock());
        self.work_waiting.notify_one();
        self.ready_and(|| self.overlay.lock().erased_before >= horizon).await
    }

    fn add(&self, seq: Seq, fact: Fact) {
        let mut overlay = self.overlay.lock();
        overlay.add(seq, Arc::new(fact));
        if overlay.is_round_due() {
            self.work_waiting.notify_one();
        }
    }

    pub fn stage(&self) -> Stage {
        self.condition.borrow().stage()
    }

    /// An index that is only being opened or built counts as healthy, since callers wait for it.
    pub fn health(&self) -> Result<()> {
        match &*self.condition.borrow() {
            Condition::Failed(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub async fn left(&self, stage: Stage) {
        // The sender is part of `self`, so this cannot fail.
        drop(self.condition.subscribe().wait_for(|now| now.stage() != stage).await);
    }

    /// Waits until the index can answer.
    pub async fn ready(&self) -> Result<()> {
        self.ready_and(|| true).await
    }

    /// Waits until the index is close enough behind the log to be given more.
    pub async fn room(&self) -> Result<()> {
        let has_room = || self.overlay.lock().waiting_records() < MOST_WAITING_RECORDS;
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

    /// Asks the store. If that fails, the store is rebuilt. Then, and if it was replaced meanwhile, the
    /// caller must ask again.
    fn ask<T>(
        &self,
        question: impl FnOnce(&dyn Store) -> StoreResult<T>,
    ) -> Result<T, Unavailable> {
        let store = match &*self.condition.borrow() {
            Condition::Ready(store) => store.clone(),
            Condition::Failed(error) => return Err(Unavailable::Failed(error.clone())),
            early => return Err(Unavailable::NotYet(early.stage())),
        };
        let answer = question(&*store);
        let serves = |condition: &Condition| matches!(condition, Condition::Ready(ready) if Arc::ptr_eq(ready, &store));
        match answer {
            Ok(answer) if serves(&self.condition.borrow()) => return Ok(answer),
            // A copy has taken its place. What has left the overlay since went only into that.
            Ok(_) => {}
            Err(reason) => {
                tracing::warn!(%reason, "the index cannot be read, and will be rebuilt");
                self.condition.send_if_modified(|condition| {
                    let is_current = serves(condition);
                    if is_current {
                        *condition = Condition::Building;
                    }
                    is_current
                });
                self.work_waiting.notify_one();
            }
        }
        Err(Unavailable::NotYet(Stage::Nothing))
    }

    /// Asks about one run id or stream. For a new one the overlay is enough.
    fn ask_about<T>(
        &self,
        name: NameHash,
        question: impl Fn(&dyn Store) -> StoreResult<T>,
    ) -> Result<T, Unavailable> {
        // While the condition is borrowed, nothing can move from the overlay to the store.
        let early = match &*self.condition.borrow() {
            Condition::Building => return Err(Unavailable::NotYet(Stage::Nothing)),
            Condition::Outlined(names) if !names.may_hold(name) => {
                question(&MemoryStore::default()).ok()
            }
            _ => None,
        };
        early.map_or_else(|| self.ask(question), Ok)
    }

    /// The overlay is read first: a pair enters the store before it leaves the overlay.
    fn get(&self, store: &dyn Store, key: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        let recent = self.overlay.lock().get(key);
        recent.map_or_else(|| store.get(key), Ok)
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
        let (mut keys, removed) = self.overlay.lock().changes_in(range.clone(), order, limit);
        let stored = store.keys(range, order, limit.saturating_add(removed.len()))?;
        keys.extend(stored.into_iter().filter(|key| !removed.contains(key)));
        keys.sort_unstable();
        keys.dedup();
        Ok(first_in(keys.iter().filter_map(|key| facts::position_of(key)), order, limit))
    }

    fn finished(&self, store: &dyn Store, key: RunKey) -> StoreResult<Option<Finished>> {
        self.get(store, &facts::at(facts::RUNS, key))?
            .map(|value| Ok(codec::decode(&value)?))
            .transpose()
    }

    /// The first `limit` runs that `list` gives for `span`. It is asked again for any that were
    /// deleted just after it named them.
    fn runs_of(
        &self,
        store: &dyn Store,
        mut span: Range<RunKey>,
        order: Order,
        limit: usize,
        list: impl Fn(Range<RunKey>, usize) -> StoreResult<Vec<RunKey>>,
    ) -> StoreResult<Vec<Finished>> {
        let mut runs = Vec::new();
        loop {
            let lacking = limit - runs.len();
            let keys = list(span.clone(), lacking)?;
            for &key in &keys {
                runs.extend(self.finished(store, key)?);
            }
            match (keys.last().filter(|_| keys.len() == lacking && runs.len() < limit), order) {
                (Some(&last), Order::Ascending) => span.start = last + 1,
                (Some(&last), Order::Descending) => span.end = last,
                (None, _) => return Ok(runs),
            }
        }
    }

    pub fn find_key(&self, key: RunKey) -> Result<Option<Finished>, Unavailable> {
        let question = |store: &dyn Store| self.finished(store, key);
        or_recent(self.ask(question), question)
    }

    /// The latest finished run with this id.
    pub fn find_id(&self, id: &str) -> Result<Option<Finished>, Unavailable> {
        let name = NameHash::of_run(id.as_bytes());
        if self.overlay.lock().rules_out(name) {
            return Ok(None);
        }
        let question = |store: &dyn Store| {
            let list = |span, limit| {
                self.positions(store, &facts::id_prefix(id), span, Order::Descending, limit)
            };
            Ok(self.runs_of(store, 0..RunKey::MAX, Order::Descending, 1, list)?.pop())
        };
        or_recent(self.ask_about(name, question), question)
    }

    /// Up to `limit` finished runs from the key `from` on, oldest first.
    pub fn oldest(&self, from: RunKey, limit: usize) -> Result<Vec<Finished>, Unavailable> {
        self.ask(|store| {
            let list =
                |span, limit| self.positions(store, facts::RUNS, span, Order::Ascending, limit);
            self.runs_of(store, from..RunKey::MAX, Order::Ascending, limit, list)
        })
    }

    /// Up to `limit` finished runs in `span`, newest first, among which are all that `filter`
    /// admits in that stretch, and maybe others.
    pub fn candidates(
        &self,
        filter: &Filter,
        span: Range<RunKey>,
        limit: usize,
    ) -> Result<Vec<Finished>, Unavailable> {
        self.ask(|store| {
            self.runs_of(store, span, Order::Descending, limit, |span, limit| {
                let newest = |group: Vec<Vec<u8>>| {
                    let mut keys = BTreeSet::new();
                    for prefix in group {
                        keys.extend(self.positions(
                            store,
                            &prefix,
                            span.clone(),
                            Order::Descending,
                            limit,
                        )?);
                    }
                    Ok(first_in(keys.into_iter(), Order::Descending, limit))
                };
                let lists = facts::candidate_lists(filter)
                    .into_iter()
                    .map(newest)
                    .collect::<StoreResult<Vec<_>>>()?;
                // The sparsest list is the one that ends, or else reaches furthest back.
                Ok(lists
                    .into_iter()
                    .min_by_key(|keys| (keys.len(), keys.last().copied()))
                    .unwrap_or_default())
            })
        })
    }

    pub fn last_stream_event(&self, stream: &str, before: Seq) -> Result<Option<Seq>, Unavailable> {
        self.ask_about(NameHash::of_stream(stream.as_bytes()), |store| {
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
        self.ask_about(NameHash::of_stream(stream.as_bytes()), |store| {
            self.positions(
                store,
                &facts::stream_prefix(stream),
                span.clone(),
                Order::Ascending,
                limit,
            )
        })
    }
}

/// A run that has finished since the opening is found without waiting for the store.
fn or_recent(
    answer: Result<Option<Finished>, Unavailable>,
    question: impl Fn(&dyn Store) -> StoreResult<Option<Finished>>,
) -> Result<Option<Finished>, Unavailable> {
    match answer {
        Err(wait @ Unavailable::NotYet(_)) => {
            question(&MemoryStore::default()).ok().flatten().map(Some).ok_or(wait)
        }
        answer => answer,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_from_a_store_that_was_replaced_meanwhile_does_not_count() {
        let catalog = Catalog::new(1);
        let serve_new_store = || {
            drop(catalog.condition.send_replace(Condition::Ready(Arc::new(MemoryStore::default()))))
        };
        serve_new_store();
        assert!(catalog.ask(|store| store.get(b"key")).is_ok());
        let overtaken = catalog.ask(|store| {
            serve_new_store();
            store.get(b"key")
        });
        assert!(matches!(overtaken, Err(Unavailable::NotYet(_))));
    }
}
