//! Which runs are the turns of a session's conversation.

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Status};

use crate::error::Result;
use crate::host::AGENT_WORKFLOW;
use crate::names::{
    AGENT_LABEL, BY_OTHER_AGENT, FORK_LABEL, OVERTAKEN_LABEL, OWN_TURNS_LABEL, SESSION_LABEL,
    STATE_LABEL,
};
use crate::store::RunFilter;

/// A run that ended before its first step has no conversation.
pub(crate) fn can_be_continued(run: &RunInfo, session_id: &str) -> bool {
    run.status.is_finished()
        && run.labels.contains_key(STATE_LABEL)
        && run.labels.get(SESSION_LABEL).is_some_and(|id| id == session_id)
}

/// Whether the session goes on from the run. It does not from a child, a fork, or the retry of a turn
/// that later ones have followed.
fn is_in_line(run: &RunInfo, own_agent_only: bool) -> bool {
    let is_overtaken = match run.labels.get(OVERTAKEN_LABEL) {
        None => false,
        Some(by) => by != BY_OTHER_AGENT || !own_agent_only,
    };
    run.parent_run_id.is_none() && !run.labels.contains_key(FORK_LABEL) && !is_overtaken
}

/// Whether this agent's next turn may go on from the run.
pub(crate) fn is_turn(run: &RunInfo, agent_id: &str, own_agent_only: bool) -> bool {
    let is_own = run.labels.get(AGENT_LABEL).is_some_and(|id| id == agent_id);
    let is_shared = !own_agent_only && !run.labels.contains_key(OWN_TURNS_LABEL);
    is_in_line(run, own_agent_only) && (is_own || is_shared)
}

async fn latest(
    client: &Client,
    session_id: &str,
    agent_id: Option<&str>,
    is_wanted: impl Fn(&RunInfo) -> bool + Sync,
) -> Result<Option<RunInfo>> {
    let mut filter = RunFilter::new().workflow(AGENT_WORKFLOW).session(session_id).for_engine();
    if let Some(agent_id) = agent_id {
        filter = filter.label(AGENT_LABEL, agent_id);
    }
    filter.statuses = vec![Status::Completed, Status::Failed, Status::Canceled, Status::Terminated];
    let is_wanted = |run: &RunInfo| is_wanted(run) && can_be_continued(run, session_id);
    Ok(client.backend().newest_runs(&filter, &is_wanted, 1).await?.pop())
}

/// The session's latest finished turn that the run `asker` may continue.
pub(super) async fn latest_turn(
    client: &Client,
    session_id: &str,
    asker: &str,
) -> Result<Option<String>> {
    let mut found = latest(client, session_id, None, |run| is_in_line(run, false)).await?;
    // The recorded request does not name the agent, and it matters only here.
    if found.as_ref().is_some_and(|run| run.labels.contains_key(OWN_TURNS_LABEL)) {
        let mut labels = client.attach(asker).describe().await?.info.labels;
        let agent_id = labels.remove(AGENT_LABEL).unwrap_or_default();
        found = latest(client, session_id, None, |run| is_turn(run, &agent_id, false)).await?;
    }
    Ok(found.map(|run| run.run_id.to_string()))
}

pub(super) async fn latest_turn_of_agent(
    client: &Client,
    session_id: &str,
    agent_id: &str,
) -> Result<Option<String>> {
    let found =
        latest(client, session_id, Some(agent_id), |run| is_turn(run, agent_id, true)).await?;
    Ok(found.map(|run| run.run_id.to_string()))
}
