use std::any::Any;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// An activity's input that is [shared](crate::workflow::ActivityCall::derived) from the workflow's
/// memory and not recorded. It is encoded only if the activity runs in another process.
#[derive(Clone)]
pub struct Derived(Arc<dyn Shareable>);

trait Shareable: Any + Send + Sync {
    fn to_json(&self) -> serde_json::Result<Vec<u8>>;
}

impl<T: Serialize + Any + Send + Sync> Shareable for T {
    fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(self)
    }
}

struct Encoded(Vec<u8>);

impl Shareable for Encoded {
    fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        Ok(self.0.clone())
    }
}

impl Derived {
    pub(crate) fn new<T: Serialize + Any + Send + Sync>(value: Arc<T>) -> Self {
        Self(value)
    }

    /// The value as JSON, for another process.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        self.0.to_json().map_err(|error| Error::invalid("derived input", error))
    }

    /// The value that [`Derived::to_json`] gave in another process.
    pub fn from_json(json: Vec<u8>) -> Self {
        Self(Arc::new(Encoded(json)))
    }

    /// The value, if it is a `T`.
    pub fn into_value<T: DeserializeOwned + Any + Send + Sync>(self) -> Option<Arc<T>> {
        let value: Arc<dyn Any + Send + Sync> = self.0;
        match value.downcast_ref::<Encoded>() {
            Some(Encoded(json)) => serde_json::from_slice(json).ok().map(Arc::new),
            None => value.downcast().ok(),
        }
    }
}

impl std::fmt::Debug for Derived {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Derived").finish_non_exhaustive()
    }
}
