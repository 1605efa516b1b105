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
    One(Option<(u64, T)>),
    Few(Vec<(u64, T)>),
    #[expect(clippy::box_collection, reason = "keeps the common variant's size")]
    Many(Box<BTreeMap<u64, T>>),
}

impl<T> Default for SmallMap<T> {
    fn default() -> Self {
        Self::One(None)
    }
}

impl<T> SmallMap<T> {
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// All items, unless there are many.
    pub fn few(&self) -> &[(u64, T)] {
        match self {
            Self::One(item) => item.as_slice(),
            Self::Few(items) => items,
            Self::Many(_) => &[],
        }
    }

    pub fn get(&self, id: u64) -> Option<&T> {
        match self {
            Self::Many(items) => items.get(&id),
            _ => self.few().iter().find(|(known, _)| *known == id).map(|(_, item)| item),
        }
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        let few = match self {
            Self::One(item) => item.as_mut_slice(),
            Self::Few(items) => items,
            Self::Many(items) => return items.get_mut(&id),
        };
        few.iter_mut().find(|(known, _)| *known == id).map(|(_, item)| item)
    }

    pub fn insert(&mut self, id: u64, item: T) {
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

    pub fn remove(&mut self, id: u64) -> Option<T> {
        match self {
            Self::One(only) => only.take_if(|(known, _)| *known == id).map(|(_, item)| item),
            Self::Few(items) => {
                Some(items.remove(items.iter().position(|(known, _)| *known == id)?).1)
            }
            Self::Many(items) => items.remove(&id),
        }
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        let many = if let Self::Many(items) = self { Some(&**items) } else { None };
        let many = many.into_iter().flatten().map(|(id, item)| (*id, item));
        self.few().iter().map(|(id, item)| (*id, item)).chain(many)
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
            Self::Many(items) => out.collect_seq(&**items),
            _ => out.collect_seq(self.few()),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for SmallMap<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut map = Self::default();
        Vec::<(u64, T)>::deserialize(input)?
            .into_iter()
            .for_each(|(id, item)| map.insert(id, item));
        Ok(map)
    }
}
