//! What the pumps deliver to: hook subscribers, stream sinks and stores.

use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::client::{Content, LogEvent, Source};
use cairnflow_engine::history::{Entry, Note};
use cairnflow_engine::{Client, Failure};

use crate::error::Error;
use crate::events::{Hook, HookSubscriber, Profile, RunNews, StreamSink};
use crate::store::{CustomStores, LogView, MemoryEvent, MemoryStore, RunLog, RunStore};

#[async_trait]
pub(crate) trait Consumer: Send + Sync + 'static {
    async fn take(&self, news: &RunNews) -> Result<(), Failure>;

    /// Gets each event of the log, before its news.
    async fn notice(&self, _event: &LogEvent) -> Result<(), Failure> {
        Ok(())
    }

    async fn close(&self) {}
}

pub(crate) struct HookFeed(pub Box<dyn HookSubscriber>);

#[async_trait]
impl Consumer for HookFeed {
    async fn take(&self, news: &RunNews) -> Result<(), Failure> {
        if let RunNews::Hook(event) = news { self.0.handle(event).await } else { Ok(()) }
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

pub(crate) struct SinkFeed(pub Box<dyn StreamSink>, pub Profile);

#[async_trait]
impl Consumer for SinkFeed {
    async fn take(&self, news: &RunNews) -> Result<(), Failure> {
        match self.1.project(news.clone(), news.event().parent_run_id.is_some()) {
            Some(event) => self.0.send(&event).await,
            None => Ok(()),
        }
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

struct RunLogFeed(Arc<dyn RunLog>);

#[async_trait]
impl Consumer for RunLogFeed {
    async fn take(&self, news: &RunNews) -> Result<(), Failure> {
        if let RunNews::Hook(event) = news {
            self.0.append(event).await.map_err(Error::into_failure)
        } else {
            Ok(())
        }
    }
}

struct MemoryFeed(Arc<dyn MemoryStore>);

#[async_trait]
impl Consumer for MemoryFeed {
    async fn take(&self, news: &RunNews) -> Result<(), Failure> {
        let RunNews::Hook(event) = news else { return Ok(()) };
        for memory in MemoryEvent::all_of(event.clone()) {
            self.0
                .append(&event.agent_id, &event.run_id, &memory)
                .await
                .map_err(Error::into_failure)?;
        }
        Ok(())
    }
}

/// Copies the record as it is now, not as it was, so that a repeated event never sets it back.
struct RunFeed(Arc<dyn RunStore>, LogView);

impl RunFeed {
    async fn copy(&self, run_id: &str) -> Result<(), Failure> {
        let record = RunStore::get(&self.1, run_id).await.map_err(Error::into_failure)?;
        if let Some(record) = record {
            self.0.put(&record).await.map_err(Error::into_failure)
        } else {
            Ok(())
        }
    }
}

#[async_trait]
impl Consumer for RunFeed {
    async fn take(&self, news: &RunNews) -> Result<(), Failure> {
        let changes_record = matches!(
            news.event().hook,
            Hook::RunStarted { .. }
                | Hook::RunPaused { .. }
                | Hook::RunResumed { .. }
                | Hook::PolicyDecision(_)
                | Hook::RunCompleted(_)
        );
        if changes_record { self.copy(&news.event().run_id).await } else { Ok(()) }
    }

    /// A run that is queued or parked publishes nothing.
    async fn notice(&self, event: &LogEvent) -> Result<(), Failure> {
        match (&event.source, &event.content) {
            (Source::Run(run), Content::Entry(entry)) if changes_status(entry) => {
                self.copy(&run.id).await
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn changes_status(entry: &Entry) -> bool {
    use Note::*;
    matches!(
        entry,
        Entry::Opened(_)
            | Entry::Closed(_)
            | Entry::Note(
                Parked(_)
                    | Unparked
                    | Resumed
                    | Quarantined { .. }
                    | AttemptFailed { retry_at: None, .. }
            )
    )
}

/// A feed, and the name of its cursor, for each store that is not a view of the log.
pub(crate) fn store_feeds(
    stores: &CustomStores,
    client: &Client,
) -> Vec<(String, Box<dyn Consumer>)> {
    let feeds: [(_, Option<Box<dyn Consumer>>); 3] = [
        (
            "store/runs",
            stores
                .runs
                .clone()
                .map(|store| Box::new(RunFeed(store, LogView::new(client.clone()))) as _),
        ),
        ("store/run_log", stores.run_log.clone().map(|store| Box::new(RunLogFeed(store)) as _)),
        ("store/memory", stores.memory.clone().map(|store| Box::new(MemoryFeed(store)) as _)),
    ];
    feeds.into_iter().filter_map(|(name, feed)| Some((name.to_owned(), feed?))).collect()
}
