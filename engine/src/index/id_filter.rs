use std::hash::{BuildHasher, RandomState};

/// With 16 bits an id, a layer mistakes about one new id in 200 for a known one.
const IDS_PER_WORD: usize = 4;
const BITS_SET_PER_ID: u32 = 6;
const FEWEST_WORDS: usize = 256;
const GROWTH: usize = 4;

/// A Bloom filter of finished runs' ids, which spares a start with a new id all look-ups.
pub(super) struct IdFilter {
    hasher: RandomState,
    /// Ids go into the last. Once that is full, a larger one follows.
    layers: Vec<Box<[u64]>>,
    room: usize,
}

impl IdFilter {
    pub fn with_room_for(ids: usize) -> Self {
        let mut filter = Self { hasher: RandomState::new(), layers: Vec::new(), room: 0 };
        filter.add_layer(ids / IDS_PER_WORD);
        filter
    }

    fn add_layer(&mut self, words: usize) {
        let words = words.max(FEWEST_WORDS);
        self.layers.push(vec![0; words].into());
        self.room = words * IDS_PER_WORD;
    }

    /// What picks the id's word, and its bits there.
    fn locate(&self, id: &[u8]) -> (usize, u64) {
        let hash = self.hasher.hash_one(id);
        let bits =
            (0..BITS_SET_PER_ID).fold(0, |bits, index| bits | 1 << (hash >> (6 * index) & 63));
        ((hash >> (6 * BITS_SET_PER_ID)) as usize, bits)
    }

    pub fn add(&mut self, id: &[u8]) {
        if self.room == 0 {
            self.add_layer(GROWTH * self.layers.last().map_or(0, |layer| layer.len()));
        }
        self.room -= 1;
        let (word, bits) = self.locate(id);
        if let Some(layer) = self.layers.last_mut() {
            layer[word % layer.len()] |= bits;
        }
    }

    pub fn may_hold(&self, id: &[u8]) -> bool {
        let (word, bits) = self.locate(id);
        self.layers.iter().any(|layer| layer[word % layer.len()] & bits == bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_all_that_was_added_and_little_else() {
        let mut filter = IdFilter::with_room_for(0);
        (0..20_000u32).for_each(|id| filter.add(&id.to_le_bytes()));
        let holds = |id: &u32| filter.may_hold(&id.to_le_bytes());
        assert_eq!((0..20_000).filter(holds).count(), 20_000);
        assert!((20_000..40_000).filter(holds).count() < 1000);
    }
}
