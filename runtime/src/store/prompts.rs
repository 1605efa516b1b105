use std::collections::BTreeMap;
use std::future::ready;

use async_trait::async_trait;
use cairnflow_engine::Cursor;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::Mutex;

use super::LogView;
use crate::error::Result;
use crate::prompt::{PromptOverride, PromptScope};

/// Keeps prompt overrides. They are never changed, and deleted only with their session.
#[async_trait]
pub trait PromptStore: Send + Sync + 'static {
    /// Adds an override.
    async fn add(&self, entry: &PromptOverride) -> Result<()>;

    /// All overrides of a prompt, oldest first.
    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>>;

    /// Deletes the overrides whose scope names this session.
    async fn delete_for_session(&self, session_id: &str) -> Result<()>;

    /// The override that [`PromptScope::choose`] chooses for a run in `scope`.
    async fn resolve(
        &self,
        prompt_id: &str,
        scope: &PromptScope,
    ) -> Result<Option<PromptOverride>> {
        Ok(scope.choose(&self.history(prompt_id).await?).cloned())
    }
}

/// By prompt, the overrides that have been read. Rendering then reads only what is new.
#[derive(Default)]
pub(super) struct KnownOverrides(Mutex<BTreeMap<String, Known>>);

#[derive(Default)]
struct Known {
    /// The log's last deletion when reading began.
    deletion: Cursor,
    read_to: Cursor,
    entries: Vec<PromptOverride>,
}

fn stream_of(prompt_id: &str) -> String {
    format!("cairnflow.prompt/{prompt_id}")
}

/// Names the prompts that have overrides for the session.
fn session_stream_of(session_id: &str) -> String {
    format!("cairnflow.session-prompts/{session_id}")
}

impl LogView {
    async fn with_overrides<T>(
        &self,
        prompt_id: &str,
        look: impl FnOnce(&[PromptOverride]) -> T,
    ) -> Result<T> {
        loop {
            let deletion = self.client.last_deletion().await?;
            let read_to = |all: &BTreeMap<String, Known>| {
                all.get(prompt_id)
                    .filter(|known| known.deletion >= deletion)
                    .map_or(Cursor::START, |known| known.read_to)
            };
            let after = read_to(&*self.overrides.0.lock().await);
            let newer: Vec<_> = self
                .read::<PromptOverride>(&stream_of(prompt_id), after)
                .await?
                .try_collect()
                .await?;
            let mut all = self.overrides.0.lock().await;
            let known = all.entry(prompt_id.to_owned()).or_default();
            if known.deletion < deletion {
                *known = Known { deletion, ..Known::default() };
            }
            // Another call may have read the same ones meanwhile, or begun afresh.
            if known.deletion == deletion {
                for (event, entry) in newer {
                    if event.cursor > known.read_to {
                        known.read_to = event.cursor;
                        known.entries.push(entry);
                    }
                }
                return Ok(look(&known.entries));
            }
        }
    }
}

#[async_trait]
impl PromptStore for LogView {
    async fn add(&self, entry: &PromptOverride) -> Result<()> {
        if let Some(session_id) = &entry.scope.session_id {
            self.client.publish(&session_stream_of(session_id), "prompt", &entry.prompt_id).await?;
        }
        Ok(self.client.publish(&stream_of(&entry.prompt_id), "override", entry).await.map(drop)?)
    }

    async fn delete_for_session(&self, session_id: &str) -> Result<()> {
        // Each override comes after the event that names its prompt.
        let (named, mut prompts) = (
            self.read::<String>(&session_stream_of(session_id), Cursor::START).await?,
            BTreeMap::new(),
        );
        for (event, prompt_id) in named.try_collect::<Vec<_>>().await? {
            prompts.entry(stream_of(&prompt_id)).or_insert((event.cursor, 0)).1 += 1;
        }
        for (stream, (after, count)) in prompts {
            let is_own = |(_, entry): &(_, PromptOverride)| {
                ready(entry.scope.session_id.as_deref() == Some(session_id))
            };
            let own = self.read(&stream, after).await?.try_filter(is_own).take(count);
            for (event, _) in own.try_collect::<Vec<_>>().await? {
                self.client.delete_events(&stream, event.cursor..=event.cursor).await?;
            }
        }
        Ok(self.client.delete_events(&session_stream_of(session_id), ..).await.map(drop)?)
    }

    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>> {
        self.with_overrides(prompt_id, <[_]>::to_vec).await
    }

    async fn resolve(
        &self,
        prompt_id: &str,
        scope: &PromptScope,
    ) -> Result<Option<PromptOverride>> {
        if !self.client.backend().keeps_log() {
            return Ok(None);
        }
        self.with_overrides(prompt_id, |entries| scope.choose(entries).cloned()).await
    }
}
