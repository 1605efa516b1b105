//! The client's calls on a log that another process may be writing.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::{RwLock, RwLockWriteGuard};

use super::reader::StoredRun;
use super::{LogReader, feed, restore};
use crate::client::{
    Backend, EventStream, Filter, ForkRequest, LogEvent, Page, RunDescription, RunInfo, RunRef,
    StartRequest, Started, SubscribeRequest,
};
use crate::error::{Error, Result};
use crate::history::read_ahead::PortionCache;
use crate::history::step_positions::StepPositions;
use crate::history::{Cursor, History, Message, Outcome, read_outcome};
use crate::{Client, Limits, Payload, Workflows};

/// How often the log is looked at while something is waited for.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A log that keeps up with its worker. Clones share it.
#[derive(Clone)]
pub struct LiveLog {
    log: Arc<RwLock<LogReader>>,
    workflows: Workflows,
    step_positions: Arc<StepPositions>,
    pub(super) portions: Arc<PortionCache>,
}

impl LiveLog {
    /// Goes on from what `log` has read. Queries replay `workflows`.
    pub fn new(log: LogReader, workflows: Workflows) -> Self {
        Self {
            log: Arc::new(RwLock::new(log)),
            workflows,
            step_positions: Arc::default(),
            portions: Arc::default(),
        }
    }

    /// A client that lists, describes, queries and follows runs, reads a stream's last event, and catches
    /// up before each call. All else is [`Error::Unsupported`]. What it gives may not be [confirmed](LiveLog::is_confirmed).
    pub fn client(&self) -> Client {
        Client::new(Arc::new(self.clone()))
    }

    /// See [`LogReader::is_confirmed`].
    pub fn is_confirmed(&self, cursor: Cursor) -> bool {
        self.log.read().is_confirmed(cursor)
    }

    /// Runs `look` on the log as it is now, where that holds up no other task.
    pub(super) async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&LogReader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.log.clone();
        let looking = tokio::task::spawn_blocking(move || {
            let mut log = log.write();
            log.refresh()?;
            look(&RwLockWriteGuard::downgrade(log))
        });
        looking.await.map_err(|error| Error::Internal(error.to_string()))?
    }

    async fn look_at<T: Send + 'static>(
        &self,
        run: &RunRef,
        look: impl FnOnce(&LogReader, StoredRun<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = run.clone();
        self.look(move |log| look(log, log.locate(&run)?)).await
    }
}

impl std::fmt::Debug for LiveLog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LiveLog").finish_non_exhaustive()
    }
}

fn refuse<T>() -> Result<T> {
    Err(Error::unsupported("changes, since it only reads a log"))
}

#[async_trait]
impl Backend for LiveLog {
    fn limits(&self) -> Limits {
        Limits::widest()
    }

    fn is_read_only(&self) -> bool {
        true
    }

    async fn start(&self, _: StartRequest) -> Result<Started> {
        refuse()
    }

    async fn signal(&self, _: &RunRef, _: Message) -> Result<()> {
        refuse()
    }

    async fn cancel(&self, _: &RunRef) -> Result<()> {
        refuse()
    }

    async fn update(&self, _: &RunRef, _: Message) -> Result<Outcome> {
        refuse()
    }

    async fn fork(&self, _: ForkRequest) -> Result<RunRef> {
        refuse()
    }

    async fn retry(&self, _: &RunRef) -> Result<Started> {
        refuse()
    }

    async fn result(&self, run: &RunRef) -> Result<Outcome> {
        loop {
            let outcome = self.look_at(run, |log, run| match run {
                StoredRun::Finished(run) => {
                    read_outcome(&mut log.view().reader(), run.key, run.head).map(Some)
                }
                StoredRun::Open(..) => Ok(None),
            });
            match outcome.await? {
                Some(outcome) => return Ok(outcome),
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn query(&self, run: &RunRef, query: Message) -> Result<Payload> {
        let workflows = self.workflows.clone();
        self.look_at(run, move |log, run| {
            let machine = restore(&log.history(&run.info())?, &workflows, |_| {});
            let unreplayable =
                |reason| Error::Unreplayable { run_id: run.id().to_string(), reason };
            machine.map_err(unreplayable)?.query(&query.name, &query.payload)
        })
        .await
    }

    async fn last_deletion(&self) -> Result<Cursor> {
        self.look(|log| Ok(Cursor::new(log.last_deletion(), 0))).await
    }

    async fn describe(&self, run: &RunRef) -> Result<RunDescription> {
        self.look_at(run, |log, run| log.describe(&run.info())).await
    }

    async fn history(&self, run: &RunRef) -> Result<History> {
        self.look_at(run, |log, run| log.history(&run.info())).await
    }

    async fn history_until(&self, run: &RunRef, step: u64) -> Result<(History, u64)> {
        let positions = self.step_positions.clone();
        self.look_at(run, move |log, run| {
            positions.history_until(&mut log.view().reader(), run.key(), run.head(), step)
        })
        .await
    }

    async fn list(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        let (filter, before) = (filter.clone(), Page::key_after(after)?);
        self.look(move |log| {
            let admitted = log.stored_in(..before).rev().filter(|run| run.matches(&filter));
            Ok(Page::of_runs(
                admitted.take(limit.saturating_add(1)).map(StoredRun::info).collect(),
                limit,
            ))
        })
        .await
    }

    async fn subscribe(&self, request: SubscribeRequest) -> Result<EventStream> {
        feed::subscribe(self.clone(), request).await
    }

    async fn latest(&self, stream: &str) -> Result<Option<LogEvent>> {
        let stream = stream.to_owned();
        self.look(move |log| log.stream_event(&stream, None)).await
    }

    async fn stream_event(&self, stream: &str, cursor: Cursor) -> Result<Option<LogEvent>> {
        let stream = stream.to_owned();
        self.look(move |log| log.stream_event(&stream, Some(cursor.seq))).await
    }
}
