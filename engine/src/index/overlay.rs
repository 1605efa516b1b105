use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::store::{Change, Order};
use crate::log::Seq;

/// The indexer is woken once this many records wait for it.
pub(super) const RECORDS_PER_ROUND: usize = 4096;

/// What the store does not hold yet, including what is not even durable yet.
#[derive(Default)]
pub(super) struct Overlay {
    values: BTreeMap<Vec<u8>, (Seq, Option<Vec<u8>>)>,
    /// What each record changed, oldest first.
    records: VecDeque<(Seq, Arc<[Change]>)>,
    /// Records before this one are the store's business.
    pub floor: Seq,
    /// The indexer is asked to bring `floor` this far at once.
    pub wanted_floor: Seq,
    /// The store holds no trace of what compactions up to this horizon took out.
    pub erased_before: Seq,
    pub stopping: bool,
}

impl Overlay {
    pub fn new(floor: Seq) -> Self {
        Self { floor, ..Self::default() }
    }

    pub fn add(&mut self, seq: Seq, changes: Vec<Change>) {
        self.values.extend(changes.iter().cloned().map(|(key, value)| (key, (seq, value))));
        self.records.push_back((seq, changes.into()));
    }

    /// `Some(None)` if it removes the key.
    pub fn get(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.values.get(key).map(|(_, value)| value.clone())
    }

    pub fn waiting_records(&self) -> usize {
        self.records.len()
    }

    /// What the oldest durable records changed, and the position up to which that is all.
    pub fn oldest(&self, durable_end: Seq) -> (Vec<Arc<[Change]>>, Seq) {
        let end = self
            .records
            .get(RECORDS_PER_ROUND)
            .map_or(durable_end, |(seq, _)| durable_end.min(*seq));
        let records = self.records.iter().take_while(|(seq, _)| *seq < end);
        (records.map(|(_, pairs)| pairs.clone()).collect(), end)
    }

    /// The first `limit` keys that it adds to a range, and those that it removes up to there.
    pub fn changes_in(
        &self,
        range: Range<Vec<u8>>,
        order: Order,
        limit: usize,
    ) -> (Vec<Vec<u8>>, BTreeSet<Vec<u8>>) {
        let (mut entries, mut added, mut removed) =
            (self.values.range(range), Vec::new(), BTreeSet::new());
        while added.len() < limit
            && let Some((key, (_, value))) =
                if order == Order::Ascending { entries.next() } else { entries.next_back() }
        {
            match value {
                Some(_) => added.push(key.clone()),
                None => drop(removed.insert(key.clone())),
            }
        }
        (added, removed)
    }

    pub fn forget_before(&mut self, end: Seq) {
        let stored = self.records.partition_point(|(seq, _)| *seq < end);
        for (_, pairs) in self.records.drain(..stored) {
            for (key, _) in pairs.iter() {
                // A later deletion may have replaced the value.
                if let Some((key, later)) =
                    self.values.remove_entry(key).filter(|(_, (seq, _))| *seq >= end)
                {
                    self.values.insert(key, later);
                }
            }
        }
        self.floor = end;
    }

    pub fn is_round_due(&self) -> bool {
        self.records.len() >= RECORDS_PER_ROUND || self.floor < self.wanted_floor
    }
}
