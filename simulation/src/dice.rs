use rand_pcg::Pcg64;
use rand_pcg::rand_core::{Rng, SeedableRng};

/// Choices that follow from a seed.
#[derive(Debug, Clone)]
pub struct Dice(Pcg64);

impl Dice {
    /// Dice that differ with each of the numbers.
    pub fn new(numbers: &[u64]) -> Self {
        let mix = |seed: u64, number: &u64| Pcg64::seed_from_u64(seed ^ number).next_u64();
        Self(Pcg64::seed_from_u64(numbers.iter().fold(0, mix)))
    }

    /// A number below `bound`.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0.next_u64() % bound
    }

    /// True once in so many times.
    pub fn one_in(&mut self, times: u64) -> bool {
        self.below(times) == 0
    }

    /// One of the items.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len() as u64) as usize].clone()
    }

    /// Bytes.
    pub fn bytes(&mut self, count: u64) -> Vec<u8> {
        (0..count).map(|_| self.0.next_u64() as u8).collect()
    }
}
