//! Where the index is kept: in sled, or in memory.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::Duration;

use parking_lot::RwLock;

use crate::error::panic_message;
use crate::fs::{FileSystem, OsFs};

/// A key, and its new value or `None` to remove it.
pub(super) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(super) type StoreResult<T> = Result<T, String>;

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
    /// Reads every pair, and counts them.
    fn count(&self) -> StoreResult<u64>;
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

    fn count(&self) -> StoreResult<u64> {
        Ok(self.0.read().len() as u64)
    }
}

pub(super) struct SledStore(sled::Db);

impl SledStore {
    const CACHE_BYTES: u64 = 16 << 20;

    pub fn open(dir: &Path) -> StoreResult<Self> {
        // sled's background threads can hold its lock for a moment after it is dropped.
        const LOCK_TRIES: u32 = 200;
        let open =
            || guarded(|| sled::Config::new().path(dir).cache_capacity(Self::CACHE_BYTES).open());
        let mut outcome = open();
        for _ in 0..LOCK_TRIES {
            // sled gives this error no kind of its own. Missing it would only cost a rebuild.
            if !outcome.as_ref().is_err_and(|error| error.contains("could not acquire lock")) {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
            outcome = open();
        }
        outcome.map(Self)
    }

    /// sled's files keep what has been removed. A copy holds only what is left.
    pub fn copy_to(&self, dir: &Path) -> StoreResult<Self> {
        Self::wipe(dir)?;
        let copy = Self::open(dir)?;
        guarded(|| {
            for pair in &*self.0 {
                let (key, value) = pair?;
                copy.0.insert(&*key, &*value)?;
            }
            copy.0.flush()
        })?;
        Ok(copy)
    }

    pub fn wipe(dir: &Path) -> StoreResult<()> {
        match std::fs::remove_dir_all(dir) {
            Err(error) if error.kind() == ErrorKind::NotADirectory && dir.is_file() => {
                std::fs::remove_file(dir)
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
        .map_err(|error| error.to_string())
    }

    /// Durably removes all that lies beside `dir`.
    pub fn wipe_others(dir: &Path) -> StoreResult<()> {
        let Some(parent) = dir.parent().filter(|parent| parent.exists()) else { return Ok(()) };
        let Ok(entries) = OsFs.list(parent) else { return Self::wipe(parent) };
        entries.iter().filter(|entry| *entry != dir).try_for_each(|entry| Self::wipe(entry))?;
        OsFs.sync_dir(parent).map_err(|error| error.to_string())
    }
}

/// sled panics on some kinds of damage.
fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> StoreResult<T> {
    catch_unwind(AssertUnwindSafe(call))
        .map_err(|panic| panic_message(&*panic))?
        .map_err(|error| error.to_string())
}

impl Store for SledStore {
    fn get(&self, key: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        guarded(|| Ok(self.0.get(key)?.map(|value| value.to_vec())))
    }

    fn keys(&self, range: Range<Vec<u8>>, order: Order, limit: usize) -> StoreResult<Vec<Vec<u8>>> {
        guarded(|| {
            first_in(self.0.range(range).keys(), order, limit)
                .into_iter()
                .map(|key| Ok(key?.to_vec()))
                .collect()
        })
    }

    fn put(&self, changes: Vec<Change>) -> StoreResult<()> {
        let mut batch = sled::Batch::default();
        changes.into_iter().for_each(|(key, value)| match value {
            Some(value) => batch.insert(key, value),
            None => batch.remove(key),
        });
        guarded(|| self.0.apply_batch(batch))
    }

    fn count(&self) -> StoreResult<u64> {
        guarded(|| self.0.iter().try_fold(0, |count, pair| pair.map(|_| count + 1)))
    }
}
