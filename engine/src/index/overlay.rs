use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::facts::Fact;
use super::name_filter::{NameFilter, NameHash};
use super::store::Order;
use crate::log::Seq;

/// The indexer is woken once this many records wait for it.
pub(super) const RECORDS_PER_ROUND: usize = 4096;

/// What the store does not hold yet, including what is not even durable yet.
#[derive(Default)]
pub(super) struct Overlay {
    /// What each record changed, oldest first.
    records: VecDeque<(Seq, Arc<Fact>)>,
    /// The keys of the first `spelled_out` records. Most records leave before anyone asks for one.
    values: BTreeMap<Vec<u8>, (Seq, Option<Vec<u8>>)>,
    spelled_out: usize,
    /// The ids here and in the store, once the store has been read.
    ids: Option<NameFilter>,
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

    pub fn add(&mut self, seq: Seq, fact: Arc<Fact>) {
        if let Some((ids, id)) = self.ids.as_mut().zip(fact.added_id()) {
            ids.add(id);
        }
        self.records.push_back((seq, fact));
    }

    /// Takes a filter of the ids of all runs that finished before the floor.
    pub fn learn_ids(&mut self, mut ids: NameFilter) {
        self.records.iter().filter_map(|(_, fact)| fact.added_id()).for_each(|id| ids.add(id));
        self.ids = Some(ids);
    }

    /// Whether it is certain that no finished run has this id.
    pub fn rules_out(&self, id: NameHash) -> bool {
        self.ids.as_ref().is_some_and(|ids| !ids.may_hold(id))
    }

    fn spell_out(&mut self) {
        for (seq, fact) in self.records.range(self.spelled_out..) {
            self.values.extend(fact.changes().into_iter().map(|(key, value)| (key, (*seq, value))));
        }
        self.spelled_out = self.records.len();
    }

    /// `Some(None)` if it removes the key.
    pub fn get(&mut self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.spell_out();
        self.values.get(key).map(|(_, value)| value.clone())
    }

    pub fn waiting_records(&self) -> usize {
        self.records.len()
    }

    /// What the oldest durable records changed, and the position up to which that is all.
    pub fn oldest(&self, durable_end: Seq) -> (Vec<Arc<Fact>>, Seq) {
        let end = self
            .records
            .get(RECORDS_PER_ROUND)
            .map_or(durable_end, |(seq, _)| durable_end.min(*seq));
        (self.facts_in(0..end), end)
    }

    pub fn facts_in(&self, span: Range<Seq>) -> Vec<Arc<Fact>> {
        let place = |of| self.records.partition_point(|(seq, _)| *seq < of);
        self.records.range(place(span.start)..place(span.end)).map(|(_, it)| it.clone()).collect()
    }

    /// The first `limit` keys that it adds to a range, and those that it removes up to there.
    pub fn changes_in(
        &mut self,
        range: Range<Vec<u8>>,
        order: Order,
        limit: usize,
    ) -> (Vec<Vec<u8>>, BTreeSet<Vec<u8>>) {
        self.spell_out();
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
        self.records.drain(..stored);
        self.spelled_out = self.spelled_out.saturating_sub(stored);
        self.values.retain(|_, (seq, _)| *seq >= end);
        self.floor = end;
    }

    pub fn is_round_due(&self) -> bool {
        self.records.len() >= RECORDS_PER_ROUND || self.floor < self.wanted_floor
    }
}
