//! Which runs are the turns of a session's conversation.

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Status};

use crate::error::Result;
use crate::host::AGENT_WORKFLOW;
use crate::names::{
    AGENT_LABEL, BY_OTHER_AGENT, FORK_LABEL, OVERTAKEN_LABEL, SESSION_LABEL, STATE_LABEL,
};
use crate::store::RunFilter;

/// A run that ended before its first step has no conversation.
pub(crate) fn can_be_continued(run: &RunInfo, session_id: &str) -> bool {
    run.status.is_finished()
        && run.labels.contains_key(STATE_LABEL)
        && run.labels.get(SESSION_LABEL).is_some_and(|id| id == session_id)
}

/// Whether the session, or this agent's part of it, goes on from the run. It does not from a child, a
/// fork, or the retry of a turn that later ones have followed.
pub(crate) fn is_turn(run: &RunInfo, agent_id: Option<&str>) -> bool {
    let label = |name| run.labels.get(name).map(String::as_str);
    let is_in_line = match (label(OVERTAKEN_LABEL), agent_id) {
        (None, _) | (Some(BY_OTHER_AGENT), Some(_)) => true,
        (Some(_), _) => false,
    };
    is_in_line
        && run.parent_run_id.is_none()
        && label(FORK_LABEL).is_none()
        && (agent_id.is_none() || label(AGENT_LABEL) == agent_id)
}

/// The latest finished turn of the session, or of one agent in it.
pub(super) async fn latest_turn(
    client: &Client,
    session_id: &str,
    agent_id: Option<&str>,
) -> Result<Option<String>> {
    let mut filter = RunFilter::new().workflow(AGENT_WORKFLOW).session(session_id).for_engine();
    if let Some(agent_id) = agent_id {
        filter = filter.label(AGENT_LABEL, agent_id);
    }
    filter.statuses = vec![Status::Completed, Status::Failed, Status::Canceled, Status::Terminated];
    let is_wanted = |run: &RunInfo| is_turn(run, agent_id) && can_be_continued(run, session_id);
    let latest = client.backend().newest_runs(&filter, &is_wanted, 1).await?;
    Ok(latest.first().map(|run| run.run_id.to_string()))
}
