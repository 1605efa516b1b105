use std::collections::BTreeMap;

use async_trait::async_trait;
use cairnflow_engine::Cursor;
use futures_util::TryStreamExt;
use tokio::sync::Mutex;

use super::LogView;
use crate::error::Result;
use crate::prompt::{PromptOverride, PromptScope};

/// Keeps prompt overrides. They are only ever added.
#[async_trait]
pub trait PromptStore: Send + Sync + 'static {
    /// Adds an override.
    async fn add(&self, entry: &PromptOverride) -> Result<()>;

    /// All overrides of a prompt, oldest first.
    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>>;

    /// The override that [`PromptScope::choose`] chooses for a run in `scope`.
    async fn resolve(
        &self,
        prompt_id: &str,
        scope: &PromptScope,
    ) -> Result<Option<PromptOverride>> {
        Ok(scope.choose(&self.history(prompt_id).await?).cloned())
    }
}

/// By prompt, the overrides that have been read and the cursor that they reach to. Rendering then
/// reads only what is new.
#[derive(Default)]
pub(super) struct KnownOverrides(Mutex<BTreeMap<String, (Cursor, Vec<PromptOverride>)>>);

fn stream_of(prompt_id: &str) -> String {
    format!("cairnflow.prompt/{prompt_id}")
}

impl LogView {
    async fn with_overrides<T>(
        &self,
        prompt_id: &str,
        look: impl FnOnce(&[PromptOverride]) -> T,
    ) -> Result<T> {
        let after = self
            .overrides
            .0
            .lock()
            .await
            .get(prompt_id)
            .map_or(Cursor::START, |(cursor, _)| *cursor);
        let newer: Vec<_> =
            self.read::<PromptOverride>(&stream_of(prompt_id), after).await?.try_collect().await?;
        let mut known = self.overrides.0.lock().await;
        for (event, entry) in newer {
            let (cursor, entries) = known.entry(prompt_id.to_owned()).or_default();
            // Another call may have read the same ones meanwhile.
            if event.cursor > *cursor {
                *cursor = event.cursor;
                entries.push(entry);
            }
        }
        Ok(look(known.get(prompt_id).map_or(&[], |(_, entries)| entries)))
    }
}

#[async_trait]
impl PromptStore for LogView {
    async fn add(&self, entry: &PromptOverride) -> Result<()> {
        Ok(self.client.publish(&stream_of(&entry.prompt_id), "override", entry).await.map(drop)?)
    }

    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>> {
        self.with_overrides(prompt_id, <[_]>::to_vec).await
    }

    async fn resolve(
        &self,
        prompt_id: &str,
        scope: &PromptScope,
    ) -> Result<Option<PromptOverride>> {
        self.with_overrides(prompt_id, |entries| scope.choose(entries).cloned()).await
    }
}
