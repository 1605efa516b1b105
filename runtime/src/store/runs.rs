use async_trait::async_trait;
use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Labels, Status, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LogView, Page, RunFilter};
use crate::error::{Error, Result};
use crate::host::AGENT_WORKFLOW;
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

    pub(super) fn in_engine(self) -> &'static [Status] {
        match self {
            Self::Pending => &[Status::Pending],
            Self::Running | Self::Paused => &[Status::Running],
            Self::Parked => &[Status::Parked],
            Self::Completed => &[Status::Completed],
            Self::Canceled => &[Status::Canceled],
            Self::Failed => &[Status::Failed, Status::Terminated, Status::TimedOut],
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
        let mut take = |name| info.labels.remove(name).filter(|_| info.workflow == AGENT_WORKFLOW);
        let (agent_id, session_id, turn_id) =
            (take(AGENT_LABEL)?, take(SESSION_LABEL)?, take(TURN_LABEL)?);
        info.labels.retain(|name, _| !is_reserved(name));
        let (run_id, parent_run_id) =
            (info.run_id.to_string(), info.parent_run_id.map(|parent| parent.to_string()));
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

/// Keeps run records, and lists them.
#[async_trait]
pub trait RunStore: Send + Sync + 'static {
    /// Stores the record in place of any with its run id.
    async fn put(&self, record: &RunRecord) -> Result<()>;

    /// The run's record, if there is one.
    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>>;

    /// Up to `limit` records that the filter [admits](RunFilter::admits), newest first. A limit
    /// of zero is an error. Only the last page can be empty.
    async fn list(
        &self,
        filter: &RunFilter,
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
        match self.client.attach(run_id).describe().await.map_err(Error::from) {
            Ok(description) => Ok(RunRecord::of(description.info)),
            Err(Error::RunNotFound(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn list(
        &self,
        filter: &RunFilter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunRecord>> {
        super::check_page_size(limit)?;
        let Some(filter) = filter.of_agents() else { return Ok(Page::new(Vec::new(), None)) };
        let page = filter.list(&self.client, after, limit).await?;
        Ok(Page::new(page.items.into_iter().filter_map(RunRecord::of).collect(), page.next))
    }
}
