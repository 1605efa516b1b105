use async_trait::async_trait;
use cairnflow_engine::Cursor;
use futures_util::TryStreamExt;

use super::{LogView, Page, page_of, parse_cursor};
use crate::error::{Error, Result};
use crate::events::{HookEvent, HookStream, hooks_of};

/// Keeps each run's hook events.
#[async_trait]
pub trait RunLog: Send + Sync + 'static {
    /// Adds an event, unless one with its id is there.
    async fn append(&self, event: &HookEvent) -> Result<()>;

    /// Up to `limit` of the run's events, oldest first. An unknown run has none. A limit of zero
    /// is an error.
    async fn list(
        &self,
        run_id: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<HookEvent>>;

    /// Deletes the run's events, if it has any.
    async fn delete(&self, run_id: &str) -> Result<()>;
}

impl LogView {
    pub(crate) async fn stored_hooks(&self, run_id: &str, after: Cursor) -> Result<HookStream> {
        match hooks_of(self.client.attach(run_id).subscribe().stored_only(), after).await {
            Err(Error::RunNotFound(_)) => Ok(HookStream::empty()),
            hooks => hooks,
        }
    }
}

#[async_trait]
impl RunLog for LogView {
    async fn append(&self, _: &HookEvent) -> Result<()> {
        Err(super::read_only())
    }

    async fn delete(&self, _: &str) -> Result<()> {
        // The view has nothing of its own: the run goes from the log next.
        Ok(())
    }

    async fn list(
        &self,
        run_id: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<HookEvent>> {
        let hooks = self.stored_hooks(run_id, parse_cursor(after)?.unwrap_or_default()).await?;
        page_of(hooks.map_ok(|event| (event.id, event)), limit).await
    }
}
