//! The index in sled.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::files;
use super::page::{self, key_at, place_of};
use super::store::{Change, Order, Store, StoreResult, first_in};
use crate::error::panic_message;

const PAGES_PER_COLLECTION: usize = 32;

pub(super) struct SledStore {
    db: sled::Db,
    dir: PathBuf,
}

impl SledStore {
    const CACHE_BYTES: u64 = 16 << 20;

    pub fn open(dir: &Path) -> StoreResult<Self> {
        // sled's background threads can hold its lock for a moment after it is dropped.
        const LOCK_TRIES: u32 = 200;
        files::create(dir)?;
        let open =
            || guarded(|| sled::Config::new().path(dir).cache_capacity(Self::CACHE_BYTES).open());
        let mut outcome = open();
        for _ in 0..LOCK_TRIES {
            // sled gives this error no kind of its own. Missing it would only cost a rebuild.
            if !outcome.as_ref().is_err_and(|error| error.reason.contains("could not acquire lock"))
            {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
            outcome = open();
        }
        let db = outcome?;
        files::restrict(dir)?;
        Ok(Self { db, dir: dir.to_owned() })
    }

    /// sled's files keep what has been removed. A copy holds only what is left.
    pub fn copy_to(&self, dir: &Path) -> StoreResult<Self> {
        files::remove(dir)?;
        let copy = Self::open(dir)?;
        guarded(|| {
            for pair in &*self.db {
                let (key, value) = pair?;
                copy.db.insert(&*key, &*value)?;
            }
            copy.db.flush()
        })?;
        Ok(copy)
    }
}

/// sled panics on some kinds of damage.
fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> StoreResult<T> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|panic| panic_message(&*panic))?.map_err(|error| {
        match error {
            sled::Error::Io(error) => error.into(),
            error => error.to_string().into(),
        }
    })
}

impl Store for SledStore {
    fn get(&self, key: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        let (page, slot) = place_of(key);
        let bytes = guarded(|| self.db.get(page))?.unwrap_or_default();
        Ok(page::decode(&bytes)?.get(&slot).map(|value| value.to_vec()))
    }

    fn keys(&self, range: Range<Vec<u8>>, order: Order, limit: usize) -> StoreResult<Vec<Vec<u8>>> {
        let mut pages =
            guarded(|| Ok(self.db.range(place_of(&range.start).0..=place_of(&range.end).0)))?;
        let (mut keys, is_ascending) = (Vec::new(), order == Order::Ascending);
        while keys.len() < limit
            && let Some((page, bytes)) =
                guarded(|| if is_ascending { pages.next() } else { pages.next_back() }.transpose())?
        {
            let within = page::decode(&bytes)?
                .into_keys()
                .map(|slot| key_at(&page, slot))
                .filter(|key| range.contains(key));
            keys.extend(first_in(within, order, limit - keys.len()));
        }
        Ok(keys)
    }

    fn put(&self, mut changes: Vec<Change>) -> StoreResult<()> {
        changes.sort_by(|(one, _), (other, _)| one.cmp(other));
        let (mut batch, mut pages) = (sled::Batch::default(), 0usize);
        for of_page in changes.chunk_by(|(one, _), (other, _)| place_of(one).0 == place_of(other).0)
        {
            let key = place_of(&of_page[0].0).0;
            let stored = guarded(|| self.db.get(key))?.unwrap_or_default();
            let mut page = page::decode(&stored)?;
            for (key, value) in of_page {
                match value {
                    Some(value) => page.insert(place_of(key).1, value),
                    None => page.remove(&place_of(key).1),
                };
            }
            if page.is_empty() {
                batch.remove(key)
            } else {
                batch.insert(key, page::encode(&page))
            }
            pages += 1;
        }
        guarded(|| self.db.apply_batch(batch))?;
        // sled frees what it has replaced only as it is called again, which a lone batch does too seldom.
        (0..pages.div_ceil(PAGES_PER_COLLECTION)).for_each(|_| crossbeam_epoch::pin().flush());
        Ok(())
    }

    fn scan(&self, visit: &mut dyn FnMut(&[u8])) -> StoreResult<()> {
        let mut pages = guarded(|| Ok(self.db.iter()))?;
        while let Some((page, bytes)) = guarded(|| pages.next().transpose())? {
            page::decode(&bytes)?.into_keys().for_each(|slot| visit(&key_at(&page, slot)));
        }
        Ok(())
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.dir)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::facts::{at, id_prefix};
    use crate::index::store::MemoryStore;
    use crate::random::Random;

    #[test]
    fn it_answers_as_a_plain_map_does() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), Random::mixing(1, 1));
        let (sled, plain) = (SledStore::open(folder.path()).unwrap(), MemoryStore::default());
        let mut below = |bound: u64| random.u64() % bound;
        let key = |list: u64, position| at(&id_prefix(&"a".repeat(list as usize)), position);
        for round in 0..40u8 {
            let change = |_| {
                (key(below(3), below(700)), (below(3) > 0).then(|| vec![round; below(3) as usize]))
            };
            let changes: Vec<_> = (0..100).map(change).collect();
            sled.put(changes.clone()).and(plain.put(changes)).unwrap();
            let (list, from, limit) = (below(3), below(700), below(200) as usize);
            let range = key(list, from)..key(list, from + 1 + below(700));
            for order in [Order::Ascending, Order::Descending] {
                assert_eq!(
                    sled.keys(range.clone(), order, limit),
                    plain.keys(range.clone(), order, limit)
                );
            }
        }
        let everything = |store: &dyn Store| {
            let mut keys = Vec::new();
            store.scan(&mut |key| keys.push(key.to_vec())).unwrap();
            Vec::from_iter(keys.into_iter().map(|key| (store.get(&key), key)))
        };
        assert_eq!(everything(&sled), everything(&plain));
    }
}
