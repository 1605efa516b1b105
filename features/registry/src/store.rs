//! Where the catalog is kept apart from Redis.

use std::collections::BTreeMap;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::{RegistryError, ToolsetSpec};

/// Keeps a copy of the catalog, from which it is restored if Redis loses it.
#[async_trait]
pub trait CatalogStore: Send + Sync + 'static {
    /// Stores the toolset in place of any with its name.
    async fn put(&self, toolset: &ToolsetSpec) -> Result<(), RegistryError>;

    /// Deletes the toolset, if there is one.
    async fn delete(&self, name: &str) -> Result<(), RegistryError>;

    /// All toolsets.
    async fn all(&self) -> Result<Vec<ToolsetSpec>, RegistryError>;

    /// Whether all nodes have this same store. If not, each node copies the others' changes to it.
    fn is_shared(&self) -> bool {
        true
    }
}

/// A copy that lasts as long as its node does. It is the default.
#[derive(Debug, Default)]
pub(crate) struct MemoryCatalog(Mutex<BTreeMap<String, ToolsetSpec>>);

#[async_trait]
impl CatalogStore for MemoryCatalog {
    async fn put(&self, toolset: &ToolsetSpec) -> Result<(), RegistryError> {
        self.0.lock().insert(toolset.summary.name.clone(), toolset.clone());
        Ok(())
    }

    async fn delete(&self, name: &str) -> Result<(), RegistryError> {
        self.0.lock().remove(name);
        Ok(())
    }

    async fn all(&self) -> Result<Vec<ToolsetSpec>, RegistryError> {
        Ok(self.0.lock().values().cloned().collect())
    }

    fn is_shared(&self) -> bool {
        false
    }
}

#[cfg(feature = "mongo")]
#[async_trait]
impl CatalogStore for cairnflow_mongo::Catalog {
    async fn put(&self, toolset: &ToolsetSpec) -> Result<(), RegistryError> {
        Ok(self.put(&toolset.summary.name, toolset).await?)
    }

    async fn delete(&self, name: &str) -> Result<(), RegistryError> {
        Ok(self.delete(name).await?)
    }

    async fn all(&self) -> Result<Vec<ToolsetSpec>, RegistryError> {
        Ok(self.all().await?)
    }
}
