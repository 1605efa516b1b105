//! Calls of unknown outcome in a session's other open runs, which no conversation has yet.

use std::collections::BTreeSet;

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Filter};

use crate::agent_loop::{PlannedCall, Route};
use crate::conversation::Unsettled;
use crate::error::Result;
use crate::names::{IN_DOUBT_LABEL, SESSION_LABEL, SEVERAL_TOOLS};

/// Without a log, each run takes a call of its own to look at.
const MAX_RUNS_WITHOUT_LOG: usize = 16;

/// The tools of those calls that would have to ask first.
pub(super) fn guarded_tools(calls: &[PlannedCall]) -> BTreeSet<&str> {
    let is_guarded =
        |call: &&PlannedCall| matches!(&call.route, Route::Native(it) if it.is_guarded());
    calls.iter().filter(is_guarded).map(|call| call.tool.as_str()).collect()
}

/// One entry for each of these tools about whose call an open run of the session is in doubt.
pub(super) async fn open_doubts(
    client: &Client,
    session_id: &str,
    tools: &BTreeSet<&str>,
) -> Result<Vec<Unsettled>> {
    let of_session = Filter::new().label(SESSION_LABEL, session_id);
    let backend = client.backend();
    let mut runs = Vec::new();
    if backend.keeps_log() {
        for value in tools.iter().chain([&SEVERAL_TOOLS]) {
            let filter = of_session.clone().open().label(IN_DOUBT_LABEL, *value);
            runs.extend(client.list(&filter, None, 1).await?.items);
        }
    } else {
        runs = backend.newest_runs(&of_session, &|_| true, MAX_RUNS_WITHOUT_LOG).await?;
    }
    let entry_for = |tool: &&str| {
        let doubts_it = |run: &&RunInfo| {
            let doubted = run.labels.get(IN_DOUBT_LABEL);
            !run.status.is_finished() && doubted.is_some_and(|it| it == tool || it == SEVERAL_TOOLS)
        };
        let run_id = runs.iter().find(doubts_it)?.run_id.to_string();
        Some(Unsettled { tool: (*tool).to_owned(), call_id: run_id.clone(), run_id })
    };
    Ok(tools.iter().filter_map(entry_for).collect())
}
