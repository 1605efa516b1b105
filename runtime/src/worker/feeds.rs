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
    async fn take(&self, _news: &RunNews) -> Result<(), Failure> {
        Ok(())
    }

    /// Gets each event of the log, before its news is taken.
    async fn notice(&self, _: &Client, _: &LogEvent, _: &[RunNews]) -> Result<(), Failure> {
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
        // A sink cannot follow a link, so it gets a linked child's own stream too.
        let is_of_child = news.event().parent_run_id.is_some();
        match self.1.project(news.clone(), is_of_child && !self.1.shows_children()) {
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
struct RunFeed(Arc<dyn RunStore>);

#[async_trait]
impl Consumer for RunFeed {
    async fn notice(
        &self,
        client: &Client,
        event: &LogEvent,
        news: &[RunNews],
    ) -> Result<(), Failure> {
        use Hook::{PolicyDecision, RunPaused, RunResumed, RunStarted};
        let changes_record = |news: &RunNews| {
            matches!(
                news.event().hook,
                RunStarted { .. } | RunPaused { .. } | RunResumed { .. } | PolicyDecision(_)
            )
        };
        // A run that is queued or parked publishes nothing.
        let is_changed = news.iter().any(changes_record)
            || matches!(&event.content, Content::Entry(entry) if changes_status(entry));
        let (Source::Run(run), true) = (&event.source, is_changed) else { return Ok(()) };
        let copy = async {
            match RunStore::get(&LogView::new(client.clone()), &run.run_id).await? {
                Some(record) => self.0.put(&record).await,
                None => Ok(()),
            }
        };
        copy.await.map_err(Error::into_failure)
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
                    | ActivitiesUnparked
                    | Quarantined { .. }
                    | AttemptFailed { retry_at: None, .. }
            )
    )
}

/// A feed, and the name of its cursor, for each store that is not a view of the log.
pub(crate) fn store_feeds(stores: &CustomStores) -> Vec<(String, Box<dyn Consumer>)> {
    let feeds: [(_, Option<Box<dyn Consumer>>); 3] = [
        ("store/runs", stores.runs.clone().map(|store| Box::new(RunFeed(store)) as _)),
        ("store/run_log", stores.run_log.clone().map(|store| Box::new(RunLogFeed(store)) as _)),
        ("store/memory", stores.memory.clone().map(|store| Box::new(MemoryFeed(store)) as _)),
    ];
    feeds.into_iter().filter_map(|(name, feed)| Some((name.to_owned(), feed?))).collect()
}
