use std::fmt;
use std::str::FromStr;

use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng, SeedableRng};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// PCG-XSL-RR 128/64 (MCG). Replay depends on its output, so the algorithm is part of the format.
#[derive(Clone)]
pub(crate) struct Random(Pcg64Mcg);

impl Random {
    pub fn new(seed: Uid) -> Self {
        Self(Pcg64Mcg::new(seed.0))
    }

    /// A generator for one of a seed's many uses. Small seeds and near salts give unrelated ones.
    pub fn mixing(seed: u128, salt: u64) -> Self {
        let mut mixed = Self(Pcg64Mcg::seed_from_u64(seed as u64));
        Self::new(Uid(seed ^ mixed.uid().0 ^ Self(Pcg64Mcg::seed_from_u64(!salt)).uid().0))
    }

    pub fn u64(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// Uniform in `0.0..1.0`.
    pub fn f64(&mut self) -> f64 {
        (self.u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn uid(&mut self) -> Uid {
        Uid(u128::from(self.u64()) << 64 | u128::from(self.u64()))
    }

    /// A version 4 UUID.
    pub fn uuid(&mut self) -> String {
        uuid::Builder::from_random_bytes(self.uid().0.to_be_bytes()).into_uuid().to_string()
    }
}

/// 128 random bits. They display as 32 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Uid(pub(crate) u128);

impl Uid {
    /// One from the operating system's randomness. Workflow code must use `ctx.random_uuid` instead.
    pub fn random() -> crate::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes)
            .map_err(|error| crate::Error::Internal(format!("no randomness: {error}")))?;
        Ok(Self(u128::from_le_bytes(bytes)))
    }
}

impl From<u128> for Uid {
    fn from(bits: u128) -> Self {
        Self(bits)
    }
}

impl From<Uid> for u128 {
    fn from(uid: Uid) -> Self {
        uid.0
    }
}

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Uid {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

impl Serialize for Uid {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() { out.collect_str(self) } else { self.0.serialize(out) }
    }
}

impl<'de> Deserialize<'de> for Uid {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            String::deserialize(input)?.parse().map_err(D::Error::custom)
        } else {
            u128::deserialize(input).map(Self)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_is_the_one_that_old_histories_were_recorded_with() {
        let mut random = Random::new(Uid(42));
        assert_eq!([random.u64(), random.u64()], [0x63b4_a3a8_13ce_700a, 0x3829_5420_0617_ab24]);
    }

    #[test]
    fn uuids_carry_version_and_variant() {
        let uuid = Random::new(Uid(7)).uuid();
        assert_eq!(uuid.split('-').map(str::len).collect::<Vec<_>>(), [8, 4, 4, 4, 12]);
        assert_eq!(&uuid[14..15], "4");
        assert!("89ab".contains(&uuid[19..20]));
    }
}
