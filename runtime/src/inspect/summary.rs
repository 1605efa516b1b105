use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Labels, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::{AGENT_LABEL, SESSION_LABEL, is_reserved};
use crate::store::RunStatus;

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
            run_id: run.run_id.to_string(),
            workflow: run.workflow.to_string(),
            agent_id,
            session_id,
            parent_run_id: run.parent_run_id.map(|parent| parent.to_string()),
            status,
            labels: run.labels,
            started_at: run.started_at,
            updated_at: run.updated_at,
        }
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
