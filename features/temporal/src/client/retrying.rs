//! Starting the retry of a failed run from a plan that a worker has made.

use std::time::Duration;

use async_trait::async_trait;
use cairnflow_engine::client::RunRef;
use cairnflow_engine::retrying::Retrying;
use cairnflow_engine::{Error, LimitExceeded, Result, Subject};

use super::status::error_of_change;
use super::{Link, call, execution};
use crate::wire::api::common::v1::{Header, Memo};
use crate::wire::api::enums::v1::{WorkflowIdConflictPolicy, WorkflowIdReusePolicy};
use crate::wire::protocol::{Inherited, NOT_REPLAYED, Plan, RETRY_QUERY};
use crate::wire::{self, labels, payload, retry};

/// A memo field that tells which of several callers has started the retry.
const CALLER_FIELD: &str = "cairnflow.retry_caller";
/// A worker that has the run in its cache must drop it and replay it before it can answer.
const MAX_QUERIES: u32 = 5;
const QUERY_PAUSE: Duration = Duration::from_millis(100);

#[async_trait]
impl Retrying for Link {
    type Inherited = Inherited;

    async fn plan(&self, failed: &RunRef) -> Result<Plan> {
        let failed = self.find(failed).await?.execution;
        let mut queries = 1;
        let answer = loop {
            match self.ask(&failed, RETRY_QUERY, payload::of(&())).await {
                Err(Error::Unreachable(why)) if why == NOT_REPLAYED && queries < MAX_QUERIES => {
                    queries += 1
                }
                Err(Error::NotFound { kind: Subject::Query, .. }) => {
                    return Err(Error::unsupported("retrying runs on a worker of release 0.1.0"));
                }
                answer => break answer?,
            }
            tokio::time::sleep(QUERY_PAUSE).await;
        };
        let mut plan: Plan = payload::decode(Some(&answer))?;
        plan.inherited.key_scope.get_or_insert(failed.run_id);
        Ok(plan)
    }

    async fn launch(&self, plan: Plan) -> Result<Option<RunRef>> {
        let id = plan.failed.run_id.as_str();
        let input = retry::encode(&plan);
        let limit = wire::limits().most_payload_bytes();
        LimitExceeded::check(
            "the packed history to copy",
            "bytes",
            input.data.len() as u64,
            limit,
        )?;

        let failed = self.find(&plan.failed).await?.execution;
        let original = self.start_of(&failed).await?;
        let mut headers = original.header.unwrap_or_default().fields;
        retry::mark(&mut headers);
        let caller = payload::of(&wire::random_uuid()?);
        let mut memo = labels::memo(&plan.labels);
        memo.insert(CALLER_FIELD.to_owned(), caller.clone());

        // Temporal cannot be told which failed execution a start is to follow, so look as late as can be.
        if self.look_at(&execution(id, "")).await?.execution != failed {
            return Ok(None);
        }
        let started = call!(
            self,
            start_workflow_execution,
            StartWorkflowExecutionRequest {
                workflow_id: id.to_owned(),
                workflow_type: original.workflow_type,
                task_queue: original.task_queue,
                input: payload::all([input]),
                identity: self.identity.to_string(),
                // All callers send the same, so a second gets the first one's retry even if it has failed.
                request_id: failed.run_id.clone(),
                workflow_id_conflict_policy: WorkflowIdConflictPolicy::Fail.into(),
                workflow_id_reuse_policy: WorkflowIdReusePolicy::AllowDuplicateFailedOnly.into(),
                workflow_execution_timeout: original.workflow_execution_timeout,
                memo: Some(Memo { fields: memo }),
                search_attributes: labels::search_attributes(&plan.workflow, &plan.labels),
                header: Some(Header { fields: headers }),
                priority: original.priority,
            }
        );
        let execution_id = match started.await.map_err(|status| error_of_change(status, id)) {
            Ok(response) => response.run_id,
            Err(Error::AlreadyExists { .. }) => return Ok(None),
            Err(error) => return Err(error),
        };
        let start = self.start_of(&execution(id, &execution_id)).await;
        let memo = start.map_err(|error| Error::OutcomeUnknown(Box::new(error)))?.memo;
        if memo.unwrap_or_default().fields.get(CALLER_FIELD) != Some(&caller) {
            return Ok(None);
        }
        self.visibility.note_start(&execution_id, &plan.labels);
        Ok(Some(RunRef::exactly(id, wire::uid(&execution_id))))
    }
}
