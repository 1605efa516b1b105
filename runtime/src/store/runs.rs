use async_trait::async_trait;
use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Filter, Labels, Status, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LogView, Page};
use crate::agent_loop::AGENT_WORKFLOW;
use crate::error::{Error, Result};
use crate::names::{AGENT_LABEL, PAUSED, SESSION_LABEL, STATE_LABEL, TURN_LABEL, is_reserved};

/// Where an agent run stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunStatus {
    /// Waiting in its queue.
    Pending,
    /// At work.
    Running,
    /// Waiting for an answer, or paused by hand.
    Paused,
    /// Stuck until someone helps; see [`ParkReason`](cairnflow_engine::ParkReason).
    Parked,
    /// Ended with an answer.
    Completed,
    /// Ended with a failure, or terminated.
    Failed,
    /// Canceled.
    Canceled,
}

impl RunStatus {
    pub(crate) fn of(run: &RunInfo) -> Self {
        match run.status {
            Status::Pending => Self::Pending,
            Status::Running if run.labels.get(STATE_LABEL).is_some_and(|state| state == PAUSED) => {
                Self::Paused
            }
            Status::Running => Self::Running,
            Status::Parked => Self::Parked,
            Status::Completed => Self::Completed,
            Status::Canceled => Self::Canceled,
            _ => Self::Failed,
        }
    }

    /// Whether the run has ended.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Canceled)
    }
}

/// An agent run, as a list shows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunRecord {
    /// The run.
    pub run_id: String,
    /// Its agent.
    pub agent_id: String,
    /// Its session.
    pub session_id: String,
    /// Its turn of the conversation.
    pub turn_id: String,
    /// Its parent, if it is a child.
    pub parent_run_id: Option<String>,
    /// Where it stands.
    pub status: RunStatus,
    /// Its labels.
    pub labels: Labels,
    /// When it was created.
    pub started_at: Timestamp,
    /// When it last changed.
    pub updated_at: Timestamp,
}

impl RunRecord {
    /// A pending root run without labels, for a store that fills in the rest.
    pub fn new(
        run_id: impl Into<String>,
        agent_id: impl Into<String>,
        session_id: impl Into<String>,
        started_at: Timestamp,
    ) -> Self {
        let run_id = run_id.into();
        Self {
            turn_id: run_id.clone(),
            run_id,
            agent_id: agent_id.into(),
            session_id: session_id.into(),
            parent_run_id: None,
            status: RunStatus::Pending,
            labels: Labels::new(),
            started_at,
            updated_at: started_at,
        }
    }

    /// `None` for a run of some other workflow.
    pub(crate) fn of(mut info: RunInfo) -> Option<Self> {
        let status = RunStatus::of(&info);
        let mut take =
            |name| info.labels.remove(name).filter(|_| info.workflow == AGENT_WORKFLOW.name());
        let (agent_id, session_id, turn_id) =
            (take(AGENT_LABEL)?, take(SESSION_LABEL)?, take(TURN_LABEL)?);
        info.labels.retain(|name, _| !is_reserved(name));
        let (run_id, parent_run_id) =
            (info.id.to_string(), info.parent.map(|parent| parent.to_string()));
        let RunInfo { labels, started_at, updated_at, .. } = info;
        Some(Self {
            run_id,
            agent_id,
            session_id,
            turn_id,
            parent_run_id,
            status,
            labels,
            started_at,
            updated_at,
        })
    }
}

/// Which runs to find. All its conditions must hold; the default admits every run.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "a query does nothing until it is searched with"]
pub struct RunQuery {
    /// The run has this status.
    pub status: Option<RunStatus>,
    /// It is of this agent.
    pub agent_id: Option<String>,
    /// It is in this session.
    pub session_id: Option<String>,
    /// It has all these labels.
    pub labels: Labels,
}

impl RunQuery {
    /// A query that admits every run.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets [`RunQuery::status`].
    pub fn status(self, status: RunStatus) -> Self {
        Self { status: Some(status), ..self }
    }

    /// Sets [`RunQuery::agent_id`].
    pub fn agent(self, agent_id: impl Into<String>) -> Self {
        Self { agent_id: Some(agent_id.into()), ..self }
    }

    /// Sets [`RunQuery::session_id`].
    pub fn session(self, session_id: impl Into<String>) -> Self {
        Self { session_id: Some(session_id.into()), ..self }
    }

    /// Adds to [`RunQuery::labels`].
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Whether the record meets the conditions.
    pub fn admits(&self, record: &RunRecord) -> bool {
        self.status.is_none_or(|status| status == record.status)
            && self.agent_id.as_ref().is_none_or(|id| *id == record.agent_id)
            && self.session_id.as_ref().is_none_or(|id| *id == record.session_id)
            && self.labels.iter().all(|(name, value)| record.labels.get(name) == Some(value))
    }

    pub(crate) fn to_filter(&self) -> Filter {
        let mut filter = Filter::new().workflow(AGENT_WORKFLOW.name());
        let own = [(AGENT_LABEL, &self.agent_id), (SESSION_LABEL, &self.session_id)];
        filter.labels = self.labels.clone();
        filter.labels.extend(
            own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value.clone()?))),
        );
        match self.status {
            None => filter,
            Some(RunStatus::Pending) => filter.status(Status::Pending),
            Some(RunStatus::Running) => {
                filter.status(Status::Running).label(STATE_LABEL, crate::names::RUNNING)
            }
            Some(RunStatus::Paused) => filter.status(Status::Running).label(STATE_LABEL, PAUSED),
            Some(RunStatus::Parked) => filter.status(Status::Parked),
            Some(RunStatus::Completed) => filter.status(Status::Completed),
            Some(RunStatus::Canceled) => filter.status(Status::Canceled),
            Some(RunStatus::Failed) => {
                filter.status(Status::Failed).status(Status::Terminated).status(Status::TimedOut)
            }
        }
    }
}

/// Keeps run records, and searches them.
#[async_trait]
pub trait RunStore: Send + Sync + 'static {
    /// Stores the record in place of any with its run id.
    async fn put(&self, record: &RunRecord) -> Result<()>;

    /// The run's record, if there is one.
    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>>;

    /// Up to `limit` records that the query admits, newest first. A limit of zero is an error.
    async fn search(
        &self,
        query: &RunQuery,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunRecord>>;

    /// Deletes the run's record, if there is one.
    async fn delete(&self, run_id: &str) -> Result<()>;
}

#[async_trait]
impl RunStore for LogView {
    async fn put(&self, _: &RunRecord) -> Result<()> {
        Err(super::read_only())
    }

    async fn delete(&self, _: &str) -> Result<()> {
        // The view has nothing of its own: the run goes from the log next.
        Ok(())
    }

    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>> {
        match self.client.run(run_id).describe().await.map_err(Error::from) {
            Ok(description) => Ok(RunRecord::of(description.info)),
            Err(Error::UnknownRun(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn search(
        &self,
        query: &RunQuery,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunRecord>> {
        let page = self.client.list(&query.to_filter(), after, limit).await?;
        Ok(Page::new(page.items.into_iter().filter_map(RunRecord::of).collect(), page.next))
    }
}
