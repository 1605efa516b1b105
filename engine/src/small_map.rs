use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Up to this many items live in a plain list.
const FEW: usize = 8;

/// An ordered map from ids, for what a run has pending.
///
/// Most runs have one or two items, and a million idle runs cannot afford a B-tree node each. A
/// wide fan-out cannot afford a list.
#[derive(Debug, Clone)]
pub(crate) enum SmallMap<T> {
    Few(Vec<(u64, T)>),
    #[expect(clippy::box_collection, reason = "keeps the common variant's size")]
    Many(Box<BTreeMap<u64, T>>),
}

impl<T> Default for SmallMap<T> {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl<T> SmallMap<T> {
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    pub fn get(&self, id: u64) -> Option<&T> {
        match self {
            Self::Few(items) => items.iter().find(|(known, _)| *known == id).map(|(_, item)| item),
            Self::Many(items) => items.get(&id),
        }
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        match self {
            Self::Few(items) => {
                items.iter_mut().find(|(known, _)| *known == id).map(|(_, item)| item)
            }
            Self::Many(items) => items.get_mut(&id),
        }
    }

    pub fn insert(&mut self, id: u64, item: T) {
        match self {
            Self::Few(items) => match items.binary_search_by_key(&id, |(known, _)| *known) {
                Ok(index) => items[index].1 = item,
                Err(index) if items.len() < FEW => {
                    items.reserve_exact(1);
                    items.insert(index, (id, item));
                }
                Err(_) => {
                    *self = Self::Many(Box::new(items.drain(..).chain([(id, item)]).collect()))
                }
            },
            Self::Many(items) => drop(items.insert(id, item)),
        }
    }

    pub fn remove(&mut self, id: u64) -> Option<T> {
        match self {
            Self::Few(items) => {
                Some(items.remove(items.iter().position(|(known, _)| *known == id)?).1)
            }
            Self::Many(items) => items.remove(&id),
        }
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        let (few, many) = match self {
            Self::Few(items) => (&items[..], None),
            Self::Many(items) => (&[][..], Some(&**items)),
        };
        let many = many.into_iter().flatten().map(|(id, item)| (*id, item));
        few.iter().map(|(id, item)| (*id, item)).chain(many)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, item)| item)
    }
}

impl<T: PartialEq> PartialEq for SmallMap<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<T: Serialize> Serialize for SmallMap<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Few(items) => out.collect_seq(items),
            Self::Many(items) => out.collect_seq(&**items),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for SmallMap<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let items = Vec::<(u64, T)>::deserialize(input)?;
        let is_few = items.len() <= FEW && items.is_sorted_by(|a, b| a.0 < b.0);
        Ok(if is_few {
            Self::Few(items)
        } else {
            Self::Many(Box::new(items.into_iter().collect()))
        })
    }
}
