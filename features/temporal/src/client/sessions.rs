//! Finding a session's runs without the visibility store, which lags and allows few calls.
//!
//! Each session has an index: an execution that no worker runs, and that gets a signal before each
//! start. Its history is the list. It times out after an hour, and the next start carries its
//! entries over into a new one. So an idle session has nothing open, and Temporal's retention takes
//! its index at about the time when it takes its runs.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use cairnflow_engine::client::{RunInfo, RunRef};
use cairnflow_engine::{Error, Result, Timestamp};
use cairnflow_runtime::host::SESSION_LABEL;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use temporalio_client::RetryOptions;
use tokio::time::timeout;

use super::listing::{LOOKS_AT_ONCE, Search};
use super::{Link, call, error_of, execution};
use crate::wire::api::common::v1::{WorkflowExecution, WorkflowType};
use crate::wire::api::enums::v1::{
    WorkflowIdConflictPolicy as IfOpen, WorkflowIdReusePolicy as IfClosed,
};
use crate::wire::api::history::v1::history_event::Attributes;
use crate::wire::api::taskqueue::v1::TaskQueue;
use crate::wire::{self, payload};

/// The name of an index's workflow, and of its task queue, which nobody polls.
const INDEX: &str = "cairnflow.session";
/// It holds the id of a run that is about to be started.
const START_SIGNAL: &str = "cairnflow.start";
const LIFETIME: Duration = Duration::from_secs(3600);
const MAX_CARRIED_STARTS: usize = 256;
/// How long a list that cannot be done without is tried.
const MAX_LIST_RETRIES: Duration = Duration::from_secs(45);
/// How long one that can is waited for.
const MAX_SPARE_LIST_WAIT: Duration = Duration::from_secs(5);

/// It is also the input of an index's execution, so it must stay readable.
#[derive(Default, Serialize, Deserialize)]
struct Index {
    /// It goes back to the session's creation.
    is_complete: bool,
    /// Each run's id and when it was announced, oldest first. A start may have failed, or have been
    /// a repeat.
    starts: Vec<(String, Timestamp)>,
}

impl Index {
    fn shortened(mut self) -> Self {
        let excess = self.starts.len().saturating_sub(MAX_CARRIED_STARTS);
        self.starts.drain(..excess);
        Self { is_complete: self.is_complete && excess == 0, ..self }
    }
}

fn index_id(session_id: &str) -> String {
    format!("{INDEX}/{:016x}", wire::hash(&[session_id]))
}

fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFound { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Starts an index, by either of the two requests that can.
macro_rules! start_index {
    ($link:expr, $method:ident, $type:ident, $id:expr, $index:expr, $if_closed:expr, { $($field:ident: $value:expr),* $(,)? }) => {{
        let request_id = wire::random_uuid()?;
        call!($link, $method, $type {
            workflow_id: $id.to_owned(),
            workflow_type: Some(WorkflowType { name: INDEX.to_owned() }),
            task_queue: Some(TaskQueue { name: INDEX.to_owned(), ..Default::default() }),
            input: payload::all([payload::of(&$index)]),
            identity: $link.identity.to_string(),
            request_id,
            workflow_id_conflict_policy: IfOpen::UseExisting.into(),
            workflow_id_reuse_policy: $if_closed.into(),
            workflow_execution_timeout: Some(wire::duration(LIFETIME)),
            $($field: $value,)*
        })
        .await
        .map(drop)
        .map_err(|status| error_of(status, $id))
    }};
}

impl Link {
    /// Records that the session has no runs yet, unless it has an index already.
    pub(super) async fn begin_session(&self, session_id: &str) -> Result<()> {
        let id = index_id(session_id);
        let index = Index { is_complete: true, starts: Vec::new() };
        match start_index!(
            self,
            start_workflow_execution,
            StartWorkflowExecutionRequest,
            &id,
            index,
            IfClosed::RejectDuplicate,
            {}
        ) {
            Err(Error::AlreadyExists { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    /// It comes before the start, so that no run is ever missing from its index.
    pub(super) async fn announce_start(&self, session_id: &str, run_id: &str) -> Result<()> {
        let id = index_id(session_id);
        let input = payload::all([payload::of(&run_id)]);
        let mut carried = Index::default();
        if let Some(latest) = unless_missing(self.look_at(&execution(&id, "")).await)? {
            let request_id = wire::random_uuid()?;
            match self
                .signal_execution(&latest.execution, START_SIGNAL, input.clone(), &request_id)
                .await
            {
                Ok(()) => return Ok(()),
                Err(Error::Finished { .. } | Error::NotFound { .. }) => {}
                // It has had as many signals as Temporal allows.
                Err(Error::Invalid { what, .. }) if what == "request" => {
                    self.close_index(&latest.execution).await?
                }
                // Whatever came of the signal, the run has not been started.
                Err(Error::OutcomeUnknown(cause)) => return Err(*cause),
                Err(error) => return Err(error),
            }
            carried = self.read_index(&latest.execution).await?.shortened();
        }
        // Clients that race have all read the same closed index, so any of them may begin the next.
        start_index!(self, signal_with_start_workflow_execution, SignalWithStartWorkflowExecutionRequest, &id, carried, IfClosed::AllowDuplicate, {
            signal_name: START_SIGNAL.to_owned(),
            signal_input: input,
        })
    }

    async fn close_index(&self, index: &WorkflowExecution) -> Result<()> {
        let closed = call!(
            self,
            terminate_workflow_execution,
            TerminateWorkflowExecutionRequest {
                workflow_execution: Some(index.clone()),
                reason: "it is full, and another takes over".to_owned(),
                identity: self.identity.to_string(),
            }
        );
        match closed.await.map_err(|status| error_of(status, &index.workflow_id)) {
            Ok(_) | Err(Error::Finished { .. } | Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// One that does not exist is empty and incomplete.
    async fn read_index(&self, of: &WorkflowExecution) -> Result<Index> {
        let (mut index, mut token) = (Index::default(), Vec::new());
        loop {
            let read = call!(
                self,
                get_workflow_execution_history,
                GetWorkflowExecutionHistoryRequest {
                    execution: Some(of.clone()),
                    next_page_token: token
                }
            );
            let read = read.await.map_err(|status| error_of(status, &of.workflow_id));
            let Some(page) = unless_missing(read)? else { return Ok(Index::default()) };
            for event in page.history.unwrap_or_default().events {
                match event.attributes {
                    Some(Attributes::WorkflowExecutionStartedEventAttributes(start)) => {
                        index = payload::decode(payload::first(&start.input))?;
                    }
                    Some(Attributes::WorkflowExecutionSignaledEventAttributes(signal))
                        if signal.signal_name == START_SIGNAL =>
                    {
                        let run_id = payload::decode(payload::first(&signal.input))?;
                        index.starts.push((run_id, wire::timestamp(event.event_time)));
                    }
                    _ => {}
                }
            }
            token = page.next_page_token;
            if token.is_empty() {
                return Ok(index);
            }
        }
    }

    /// The runs that the session's index has, and whether no run from before the index can be wanted.
    async fn search_index(
        &self,
        session_id: &str,
        search: &Search<'_>,
    ) -> Result<(Vec<RunInfo>, bool)> {
        let index = self.read_index(&execution(&index_id(session_id), "")).await?;
        let mut seen = HashSet::new();
        let starts: Vec<_> =
            index.starts.into_iter().rev().filter(|(id, _)| seen.insert(id.clone())).collect();
        let mut found = stream::iter(starts)
            .map(|(id, announced_at)| async move {
                (self.find(&RunRef::latest(id)).await, announced_at)
            })
            .buffered(search.limit.clamp(1, LOOKS_AT_ONCE));
        let mut runs = Vec::new();
        while let Some((run, announced_at)) = found.next().await {
            if let Some(run) = unless_missing(run)?.map(|found| found.info)
                && search.filter.admits(&run)
                && (search.is_wanted)(&run)
            {
                runs.push(run);
            }
            // A run whose start was repeated is older than its place in the index says.
            if runs.iter().filter(|run| run.started_at >= announced_at).count() >= search.limit {
                return Ok((runs, true));
            }
        }
        Ok((runs, index.is_complete))
    }

    pub(super) async fn search(&self, search: &Search<'_>) -> Result<Vec<RunInfo>> {
        let (mut runs, is_settled) = match search.filter.labels.get(SESSION_LABEL) {
            Some(session_id) => self.search_index(session_id, search).await?,
            None => (Vec::new(), false),
        };
        // No list need go further back than the runs that have been found.
        let mut rest = search.clone();
        if runs.len() >= search.limit {
            rest.filter.started_from = runs.iter().map(|run| run.started_at).min();
        }
        let listed = if is_settled {
            self.search_lists_if_free(&rest).await
        } else {
            let retries = RetryOptions::builder()
                .max_elapsed_time(Some(MAX_LIST_RETRIES))
                .max_retries(0)
                .build();
            self.search_lists(&rest, &retries).await?
        };
        let indexed: HashSet<_> = runs.iter().map(|run| run.run_id.clone()).collect();
        runs.extend(listed.into_iter().filter(|run| !indexed.contains(&run.run_id)));
        runs.sort_by_key(|run| Reverse(run.started_at));
        runs.truncate(search.limit);
        Ok(runs)
    }

    /// A client of the first release starts runs without announcing them, and only a list has those.
    async fn search_lists_if_free(&self, search: &Search<'_>) -> Vec<RunInfo> {
        if self.visibility.is_busy() {
            return Vec::new();
        }
        let retries = RetryOptions::no_retries();
        if let Ok(Ok(runs)) =
            timeout(MAX_SPARE_LIST_WAIT, self.search_lists(search, &retries)).await
        {
            return runs;
        }
        self.visibility.note_refusal();
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_that_drops_its_oldest_starts_is_no_longer_complete() {
        let index_of = |count| {
            let starts =
                (0..count).map(|number: usize| (number.to_string(), Timestamp::from_millis(0)));
            Index { is_complete: true, starts: starts.collect() }.shortened()
        };
        assert!(index_of(MAX_CARRIED_STARTS).is_complete);
        let long = index_of(MAX_CARRIED_STARTS + 1);
        assert!(!long.is_complete);
        assert_eq!(long.starts[0].0, "1");
    }
}
