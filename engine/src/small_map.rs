use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Up to this many items live in a plain list.
const FEW: usize = 8;

/// An ordered map, for what a run has pending or a queue has waiting.
///
/// Most runs have one or two items, and a million idle runs cannot afford a B-tree node each. A
/// wide fan-out cannot afford a list.
#[derive(Debug, Clone)]
pub(crate) enum SmallMap<K, T> {
    One(Option<(K, T)>),
    Few(Vec<(K, T)>),
    /// Never empty.
    #[expect(clippy::box_collection, reason = "keeps the common variant's size")]
    Many(Box<BTreeMap<K, T>>),
}

impl<K, T> Default for SmallMap<K, T> {
    fn default() -> Self {
        Self::One(None)
    }
}

impl<K: Ord + Copy, T> SmallMap<K, T> {
    pub fn is_empty(&self) -> bool {
        self.few().is_empty() && !matches!(self, Self::Many(_))
    }

    /// All items, unless there are many.
    pub fn few(&self) -> &[(K, T)] {
        match self {
            Self::One(item) => item.as_slice(),
            Self::Few(items) => items,
            Self::Many(_) => &[],
        }
    }

    pub fn get(&self, id: K) -> Option<&T> {
        match self {
            Self::Many(items) => items.get(&id),
            _ => self.few().iter().find(|(known, _)| *known == id).map(|(_, item)| item),
        }
    }

    pub fn get_mut(&mut self, id: K) -> Option<&mut T> {
        let few = match self {
            Self::One(item) => item.as_mut_slice(),
            Self::Few(items) => items,
            Self::Many(items) => return items.get_mut(&id),
        };
        few.iter_mut().find(|(known, _)| *known == id).map(|(_, item)| item)
    }

    pub fn insert(&mut self, id: K, item: T) {
        match self {
            Self::One(only) => match only.take().filter(|(known, _)| *known != id) {
                None => *only = Some((id, item)),
                Some(other) if other.0 < id => *self = Self::Few(vec![other, (id, item)]),
                Some(other) => *self = Self::Few(vec![(id, item), other]),
            },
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

    pub fn remove(&mut self, id: K) -> Option<T> {
        match self {
            Self::One(only) => only.take_if(|(known, _)| *known == id).map(|(_, item)| item),
            Self::Few(items) => {
                Some(items.remove(items.iter().position(|(known, _)| *known == id)?).1)
            }
            Self::Many(items) => {
                let item = items.remove(&id);
                if items.is_empty() {
                    *self = Self::default();
                }
                item
            }
        }
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = (K, &T)> {
        let many = if let Self::Many(items) = self { Some(&**items) } else { None };
        let many = many.into_iter().flatten().map(|(id, item)| (*id, item));
        self.few().iter().map(|(id, item)| (*id, item)).chain(many)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, item)| item)
    }
}

impl<K: Ord + Copy, T: PartialEq> PartialEq for SmallMap<K, T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<K: Ord + Copy + Serialize, T: Serialize> Serialize for SmallMap<K, T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Many(items) => out.collect_seq(&**items),
            _ => out.collect_seq(self.few()),
        }
    }
}

impl<'de, K: Ord + Copy + Deserialize<'de>, T: Deserialize<'de>> Deserialize<'de>
    for SmallMap<K, T>
{
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut map = Self::default();
        Vec::<(K, T)>::deserialize(input)?.into_iter().for_each(|(id, item)| map.insert(id, item));
        Ok(map)
    }
}
