//! The run log and memory. An event's id is unique in its run, so one that comes twice is kept once.

use async_trait::async_trait;
use cairnflow_runtime::events::HookEvent;
use cairnflow_runtime::store::{MemoryEvent, MemoryStore, Page, RunLog};
use cairnflow_runtime::{Cursor, Result};
use mongodb::bson::{Document, doc};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Mongo;
use crate::collection::unknown_page;

#[async_trait]
impl RunLog for Mongo {
    async fn append(&self, event: &HookEvent) -> Result<()> {
        self.run_log
            .add(doc! {"run_id": &event.run_id, "position": event.id.sort_key()}, event)
            .await
            .map(drop)
    }

    async fn list(
        &self,
        run_id: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<HookEvent>> {
        let after: Cursor =
            after.map_or(Ok(Cursor::START), str::parse).map_err(|_| unknown_page())?;
        let filter = doc! {"run_id": run_id, "position": {"$gt": after.sort_key()}};
        let token = |last: &Document| {
            Some(last.get_str("position").ok()?.parse::<Cursor>().ok()?.to_string())
        };
        let page = self.run_log.page(filter, doc! {"position": 1}, limit, token).await?;
        Ok(Page::new(known_events(self.run_log.values(&page.items).await?), page.next))
    }

    async fn delete(&self, run_id: &str) -> Result<()> {
        self.run_log.delete(doc! {"run_id": run_id}).await
    }
}

#[async_trait]
impl MemoryStore for Mongo {
    async fn append(&self, agent_id: &str, run_id: &str, event: &MemoryEvent) -> Result<()> {
        let position = format!("{}.{:010}", event.id.0.sort_key(), event.id.1);
        self.memory
            .add(doc! {"run_id": run_id, "agent_id": agent_id, "position": position}, event)
            .await
            .map(drop)
    }

    async fn load(&self, agent_id: &str, run_id: &str) -> Result<Vec<MemoryEvent>> {
        let found = self
            .memory
            .find(doc! {"run_id": run_id, "agent_id": agent_id}, doc! {"position": 1}, None)
            .await?;
        Ok(known_events(self.memory.values(&found).await?))
    }

    async fn delete(&self, agent_id: &str, run_id: &str) -> Result<()> {
        self.memory.delete(doc! {"run_id": run_id, "agent_id": agent_id}).await
    }
}

/// Workers of a later release may share the database, and write kinds that this one does not know.
fn known_events<T: DeserializeOwned>(stored: Vec<Value>) -> Vec<T> {
    let mut events = Vec::new();
    for event in stored {
        match serde_json::from_value(event) {
            Ok(event) => events.push(event),
            Err(error) => tracing::warn!(%error, "skipping an event that this release cannot read"),
        }
    }
    events
}
