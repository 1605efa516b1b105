//! The open runs, by key and by id.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use hashbrown::HashTable;

use super::residence::Residence;
use crate::history::record::RunKey;
use crate::history::state::RunState;

/// Fewer gaps than this are not worth closing.
const FEWEST_GAPS: usize = 64;

pub(super) struct Run {
    pub state: RunState,
    pub residence: Residence,
    /// How many of its attempts are under way.
    pub attempts: u32,
}

/// Keys only grow, so a sorted list does what a tree would in a third of the room.
#[derive(Default)]
pub(super) struct Runs {
    keys: Vec<RunKey>,
    /// A run that has ended leaves a gap, until half are gaps.
    places: Vec<Option<Box<Run>>>,
    /// A step asks for one run a dozen times.
    last_found: Cell<usize>,
    hasher: RandomState,
    by_id: HashTable<(u64, RunKey)>,
}

impl Runs {
    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            keys: Vec::with_capacity(capacity),
            places: Vec::with_capacity(capacity),
            by_id: HashTable::with_capacity(capacity),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    #[inline]
    fn place_of(&self, key: RunKey) -> Option<usize> {
        if self.keys.get(self.last_found.get()) != Some(&key) {
            self.last_found.set(self.keys.binary_search(&key).ok()?);
        }
        Some(self.last_found.get())
    }

    pub fn get(&self, key: RunKey) -> Option<&Run> {
        self.places[self.place_of(key)?].as_deref()
    }

    /// Like [`Runs::get`], for a run that is not going to be asked for again at once.
    pub fn peek(&self, key: RunKey) -> Option<&Run> {
        self.places[self.keys.binary_search(&key).ok()?].as_deref()
    }

    pub fn get_mut(&mut self, key: RunKey) -> Option<&mut Run> {
        let place = self.place_of(key)?;
        self.places[place].as_deref_mut()
    }

    pub fn key_of(&self, id: &str) -> Option<RunKey> {
        let hash = self.hasher.hash_one(id);
        let is_it = |&(known, key): &(u64, RunKey)| {
            known == hash && self.get(key).is_some_and(|run| run.state.id == id)
        };
        self.by_id.find(hash, is_it).map(|(_, key)| *key)
    }

    /// Adds an evicted run, whose key is above all others.
    pub fn push(&mut self, key: RunKey, state: RunState) {
        debug_assert!(self.keys.last().is_none_or(|last| *last < key));
        let hash = self.hasher.hash_one(state.id.as_str());
        self.by_id.insert_unique(hash, (hash, key), |(hash, _)| *hash);
        self.keys.push(key);
        self.places.push(Some(Box::new(Run { state, residence: Residence::Evicted, attempts: 0 })));
    }

    pub fn remove(&mut self, key: RunKey) -> Option<Box<Run>> {
        let place = self.place_of(key)?;
        let run = self.places[place].take()?;
        let hash = self.hasher.hash_one(run.state.id.as_str());
        drop(self.by_id.find_entry(hash, |(_, known)| *known == key).map(|entry| entry.remove()));
        if self.places.len() > 2 * self.len() + FEWEST_GAPS {
            let mut places = self.places.iter();
            self.keys.retain(|_| places.next().is_some_and(Option::is_some));
            self.places.retain(Option::is_some);
        }
        Some(run)
    }

    /// In order of key.
    pub fn within(&self, keys: Range<RunKey>) -> impl DoubleEndedIterator<Item = (RunKey, &Run)> {
        let place = |bound| self.keys.partition_point(|key| *key < bound);
        (place(keys.start)..place(keys.end))
            .filter_map(|place| Some((self.keys[place], self.places[place].as_deref()?)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (RunKey, &Run)> {
        self.within(0..RunKey::MAX)
    }
}
