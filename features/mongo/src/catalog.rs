use cairnflow_runtime::Result;
use mongodb::bson::doc;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::collection::Collection;

/// One registry cluster's toolsets, by name. `cairnflow-registry` takes it as its store.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) toolsets: Collection,
    pub(crate) cluster: String,
}

impl Catalog {
    /// Stores the toolset in place of any with its name.
    pub async fn put(&self, name: &str, toolset: &impl Serialize) -> Result<()> {
        let identity = doc! {"cluster": &self.cluster, "name": name};
        let fields = self.toolsets.fields_of(toolset, &identity).await?;
        self.toolsets.replace(&identity, identity.clone(), fields).await
    }

    /// All toolsets, by name.
    pub async fn all<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        let found =
            self.toolsets.find(doc! {"cluster": &self.cluster}, doc! {"name": 1}, None).await?;
        self.toolsets.values(&found).await
    }

    /// Deletes the toolset, if there is one.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.toolsets.delete(doc! {"cluster": &self.cluster, "name": name}).await
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Catalog").field("cluster", &self.cluster).finish_non_exhaustive()
    }
}
