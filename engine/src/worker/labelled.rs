use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use crate::Labels;
use crate::history::record::RunKey;

/// How far each label's runs are counted to find the rarest.
const PROBE: usize = 64;

/// Open runs by label. It holds hashes, so what it finds must be checked.
#[derive(Default)]
pub(super) struct Labelled {
    hasher: RandomState,
    runs: BTreeSet<(u64, RunKey)>,
}

impl Labelled {
    pub fn add(&mut self, key: RunKey, labels: &Labels) {
        self.runs.extend(labels.iter().map(|label| (self.hasher.hash_one(label), key)));
    }

    pub fn remove(&mut self, key: RunKey, labels: &Labels) {
        labels.iter().for_each(|label| _ = self.runs.remove(&(self.hasher.hash_one(label), key)));
    }

    /// Newest first, the runs before `before` among which are all that have these labels. `None`
    /// if no label is given.
    pub fn candidates<'a>(
        &'a self,
        labels: &Labels,
        before: RunKey,
    ) -> Option<impl Iterator<Item = RunKey> + use<'a>> {
        let lists = labels
            .iter()
            .map(|label| self.hasher.hash_one(label))
            .map(|hash| self.runs.range((hash, 0)..(hash, before)).rev());
        let rarest = lists.min_by_key(|list| {
            let probed = list.clone().take(PROBE);
            (probed.clone().count(), probed.last().map(|(_, key)| *key))
        });
        rarest.map(|list| list.map(|(_, key)| *key))
    }
}
