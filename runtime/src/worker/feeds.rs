//! What the pumps deliver to: hook subscribers, stream sinks and stores.

use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::client::{Content, LogEvent, Source};
use cairnflow_engine::history::{Entry, Note};
use cairnflow_engine::{Client, Cursor, Failure, Timestamp};

use crate::error::{Error, Result};
use crate::events::{Hook, HookSubscriber, Profile, RunNews, StreamSink};
use crate::names::AGENT_LABEL;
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

/// The first that a feed hears of a run. A store outlives logs and deletions, so it may hold the
/// events of an earlier run with this id. Those go, as that run's record does.
struct Beginning<'a> {
    agent_id: &'a str,
    run_id: &'a str,
    /// The id and time of the run's own first event, if that is at hand.
    first_event: Option<(Cursor, Timestamp)>,
}

impl<'a> Beginning<'a> {
    fn of(client: &Client, event: &'a LogEvent, news: &'a [RunNews]) -> Option<Self> {
        // One pump gives all that follows this again, so whatever the store has by now can go.
        if let Content::Entry(Entry::Opened(opening)) = &event.content {
            let agent_id = opening.options.labels().get(AGENT_LABEL)?;
            return Some(Self { agent_id, run_id: &opening.run_id, first_event: None });
        }
        if client.backend().keeps_log() {
            return None;
        }
        let first = news.first()?.event();
        matches!(first.hook, Hook::RunStarted { .. }).then_some(Self {
            agent_id: &first.agent_id,
            run_id: &first.run_id,
            first_event: Some((first.id, first.timestamp)),
        })
    }

    async fn clear_run_log(&self, store: &dyn RunLog) -> Result<()> {
        match store.list(self.run_id, None, 1).await?.items.first() {
            Some(stored) if self.first_event != Some((stored.id, stored.timestamp)) => {
                store.delete(self.run_id).await
            }
            _ => Ok(()),
        }
    }

    async fn clear_memory(&self, store: &dyn MemoryStore) -> Result<()> {
        match store.load(self.agent_id, self.run_id).await?.first() {
            Some(stored) if self.first_event != Some((stored.id.0, stored.timestamp)) => {
                store.delete(self.agent_id, self.run_id).await
            }
            _ => Ok(()),
        }
    }
}

struct RunLogFeed(Arc<dyn RunLog>);

#[async_trait]
impl Consumer for RunLogFeed {
    async fn notice(
        &self,
        client: &Client,
        event: &LogEvent,
        news: &[RunNews],
    ) -> Result<(), Failure> {
        let Some(beginning) = Beginning::of(client, event, news) else { return Ok(()) };
        beginning.clear_run_log(&*self.0).await.map_err(Error::into_failure)
    }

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
    async fn notice(
        &self,
        client: &Client,
        event: &LogEvent,
        news: &[RunNews],
    ) -> Result<(), Failure> {
        let Some(beginning) = Beginning::of(client, event, news) else { return Ok(()) };
        beginning.clear_memory(&*self.0).await.map_err(Error::into_failure)
    }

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
