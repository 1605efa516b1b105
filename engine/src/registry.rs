use std::collections::BTreeMap;
use std::panic::catch_unwind;

use serde::de::DeserializeOwned;

use crate::error::{Error, Result, panic_message};
use crate::{Name, Payload, Subject};

/// Checks that a payload decodes as some type. The text says what the payload is.
pub(crate) type Check = fn(&Payload, &str) -> Result<()>;

pub(crate) fn check_of<T: DeserializeOwned>() -> Check {
    |payload, what| {
        catch_unwind(|| payload.decode_as::<T>(what).map(drop))
            .unwrap_or_else(|panic| Err(Error::invalid(what, panic_message(&*panic))))
    }
}

/// Definitions by name.
#[derive(Clone)]
pub(crate) struct Registry<T> {
    by_name: BTreeMap<Name, T>,
    /// A name that was given twice, kept until there is a chance to report it.
    repeated: Option<Name>,
}

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Self { by_name: BTreeMap::new(), repeated: None }
    }
}

impl<T> Registry<T> {
    pub fn add(&mut self, name: Name, definition: T) {
        if self.by_name.insert(name.clone(), definition).is_some() {
            self.repeated = Some(name);
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.by_name.remove(name);
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.repeated = self.repeated.or(other.repeated);
        other.by_name.into_iter().for_each(|(name, definition)| self.add(name, definition));
        self
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.by_name.get(name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut T> {
        self.by_name.get_mut(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.by_name.keys()
    }

    pub fn validate(&self, kind: Subject) -> Result<()> {
        self.repeated.as_ref().map_or(Ok(()), |name| Err(Error::already_exists(kind, name)))
    }
}

impl<T> std::fmt::Debug for Registry<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}
