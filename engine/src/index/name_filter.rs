use siphasher::sip::SipHasher13;

/// With 16 bits a name, a layer mistakes about one new name in 200 for a known one.
const NAMES_PER_WORD: usize = 4;
const BITS_SET_PER_NAME: u32 = 6;
const FEWEST_WORDS: usize = 256;
const GROWTH: usize = 4;
/// A damaged count must not size an allocation.
const MOST_NAMES_AHEAD: u64 = 16 << 20;

/// Stands for a run id or a stream name. It is stored, so it is the same in every process.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct NameHash(pub u64);

impl NameHash {
    pub fn of_run(id: &[u8]) -> Self {
        Self(SipHasher13::new_with_keys(0, 0).hash(id))
    }

    pub fn of_stream(name: &[u8]) -> Self {
        Self(SipHasher13::new_with_keys(0, 1).hash(name))
    }

    /// What picks its word in a layer, and its bits there.
    fn locate(self) -> (usize, u64) {
        let bits =
            (0..BITS_SET_PER_NAME).fold(0, |bits, index| bits | 1 << (self.0 >> (6 * index) & 63));
        ((self.0 >> (6 * BITS_SET_PER_NAME)) as usize, bits)
    }
}

/// A Bloom filter, which spares a new name all look-ups.
pub(super) struct NameFilter {
    /// Names go into the last. Once that is full, a larger one follows.
    layers: Vec<Box<[u64]>>,
    room: usize,
}

impl NameFilter {
    pub fn with_room_for(names: u64) -> Self {
        let mut filter = Self { layers: Vec::new(), room: 0 };
        filter.add_layer(names.min(MOST_NAMES_AHEAD) as usize / NAMES_PER_WORD);
        filter
    }

    fn add_layer(&mut self, words: usize) {
        let words = words.max(FEWEST_WORDS);
        self.layers.push(vec![0; words].into());
        self.room = words * NAMES_PER_WORD;
    }

    pub fn add(&mut self, name: NameHash) {
        if self.room == 0 {
            self.add_layer(GROWTH * self.layers.last().map_or(0, |layer| layer.len()));
        }
        self.room -= 1;
        let (word, bits) = name.locate();
        if let Some(layer) = self.layers.last_mut() {
            layer[word % layer.len()] |= bits;
        }
    }

    pub fn may_hold(&self, name: NameHash) -> bool {
        let (word, bits) = name.locate();
        self.layers.iter().any(|layer| layer[word % layer.len()] & bits == bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_all_that_was_added_and_little_else() {
        let mut filter = NameFilter::with_room_for(0);
        (0..20_000u32).for_each(|id| filter.add(NameHash::of_run(&id.to_le_bytes())));
        let holds = |id: &u32| filter.may_hold(NameHash::of_run(&id.to_le_bytes()));
        assert_eq!((0..20_000).filter(holds).count(), 20_000);
        assert!((20_000..40_000).filter(holds).count() < 1000);
    }
}
