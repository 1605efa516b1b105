//! What the index is kept in, and keeping it in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;

use parking_lot::RwLock;

use crate::fs::is_out_of_descriptors;

/// A key, and its new value or `None` to remove it.
pub(super) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(super) type StoreResult<T> = Result<T, StoreError>;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub(super) struct StoreError {
    pub reason: String,
    /// The process was out of file descriptors, which says nothing against the store.
    pub lacked_descriptors: bool,
}

impl From<String> for StoreError {
    fn from(reason: String) -> Self {
        Self { reason, lacked_descriptors: false }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        let lacked_descriptors =
            error.kind() == io::ErrorKind::ResourceBusy || is_out_of_descriptors(&error);
        Self { reason: error.to_string(), lacked_descriptors }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Ascending,
    Descending,
}

/// An ordered map of bytes.
pub(super) trait Store: Send + Sync {
    fn get(&self, key: &[u8]) -> StoreResult<Option<Vec<u8>>>;
    /// The first `limit` keys of a range that is not empty.
    fn keys(&self, range: Range<Vec<u8>>, order: Order, limit: usize) -> StoreResult<Vec<Vec<u8>>>;
    /// Makes all the changes or, at a crash, none. Later ones win.
    fn put(&self, changes: Vec<Change>) -> StoreResult<()>;
    /// Reads every pair, and shows its key to `visit`.
    fn scan(&self, visit: &mut dyn FnMut(&[u8])) -> StoreResult<()>;

    /// Where its files are, if it has any.
    fn folder(&self) -> Option<&Path> {
        None
    }
}

pub(super) fn first_in<T>(
    items: impl DoubleEndedIterator<Item = T>,
    order: Order,
    limit: usize,
) -> Vec<T> {
    match order {
        Order::Ascending => items.take(limit).collect(),
        Order::Descending => items.rev().take(limit).collect(),
    }
}

#[derive(Default)]
pub(super) struct MemoryStore(RwLock<BTreeMap<Vec<u8>, Vec<u8>>>);

impl Store for MemoryStore {
    fn get(&self, key: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        Ok(self.0.read().get(key).cloned())
    }

    fn keys(&self, range: Range<Vec<u8>>, order: Order, limit: usize) -> StoreResult<Vec<Vec<u8>>> {
        Ok(first_in(self.0.read().range(range).map(|(key, _)| key.clone()), order, limit))
    }

    fn put(&self, changes: Vec<Change>) -> StoreResult<()> {
        let mut map = self.0.write();
        for (key, value) in changes {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        Ok(())
    }

    fn scan(&self, visit: &mut dyn FnMut(&[u8])) -> StoreResult<()> {
        self.0.read().keys().for_each(|key| visit(key));
        Ok(())
    }
}
