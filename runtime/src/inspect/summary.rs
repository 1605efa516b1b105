use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Filter, Labels, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::{AGENT_LABEL, SESSION_LABEL, is_reserved};
use crate::store::{RunQuery, RunStatus};

/// A run of an agent or of a plain workflow, as a list shows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunSummary {
    /// The run.
    pub run_id: String,
    /// Its workflow.
    pub workflow: String,
    /// Its agent, if it has one.
    pub agent_id: Option<String>,
    /// Its session, if it has an agent.
    pub session_id: Option<String>,
    /// Its parent, if it is a child.
    pub parent_run_id: Option<String>,
    /// Where it stands.
    pub status: RunStatus,
    /// Its labels, without the runtime's own.
    pub labels: Labels,
    /// When it was created.
    #[schemars(with = "u64")]
    pub started_at: Timestamp,
    /// When it last changed.
    #[schemars(with = "u64")]
    pub updated_at: Timestamp,
}

impl RunSummary {
    /// The summary of a run that the engine has listed or described.
    pub fn of(mut run: RunInfo) -> Self {
        let status = RunStatus::of(&run);
        let (agent_id, session_id) =
            (run.labels.remove(AGENT_LABEL), run.labels.remove(SESSION_LABEL));
        run.labels.retain(|name, _| !is_reserved(name));
        Self {
            run_id: run.id.to_string(),
            workflow: run.workflow.to_string(),
            agent_id,
            session_id,
            parent_run_id: run.parent.map(|parent| parent.to_string()),
            status,
            labels: run.labels,
            started_at: run.started_at,
            updated_at: run.updated_at,
        }
    }
}

/// Which runs to find, of agents and of plain workflows. All its conditions must hold.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct RunSearch {
    /// Status, agent, session and labels.
    pub query: RunQuery,
    /// Workflow, start time and text.
    pub filter: Filter,
}

impl RunSearch {
    /// A search for runs that both admit.
    pub fn new(query: RunQuery, filter: Filter) -> Self {
        Self { query, filter }
    }

    /// Whether the run meets the conditions.
    pub fn admits(&self, run: &RunInfo) -> bool {
        self.query.status.is_none_or(|status| status == RunStatus::of(run))
            && self.filter.admits(run)
            && self.to_filter().admits(run)
    }

    /// It may admit more, since a plain workflow has no label that says that it is running.
    pub(super) fn to_filter(&self) -> Filter {
        let mut query = self.query.clone();
        let is_running = query.status.take_if(|status| *status == RunStatus::Running).is_some();
        let (of_agents, mut filter) = (query.to_filter(), self.filter.clone());
        filter.labels.extend(of_agents.labels);
        if query.status.is_some() {
            filter.statuses = of_agents.statuses;
        } else if is_running {
            filter.statuses = vec![cairnflow_engine::Status::Running];
        }
        filter
    }
}

/// The known agent id that `name` stands for: itself, or the only one with that after its first dot.
#[doc(hidden)]
pub fn full_agent_id<'a>(name: &'a str, known: impl IntoIterator<Item = &'a str>) -> &'a str {
    let is_meant =
        |id: &&str| *id == name || id.split_once('.').is_some_and(|(_, short)| short == name);
    match known.into_iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [only] => only,
        _ => name,
    }
}
