//! Starting and stopping runs.

use cairnflow_engine::client::{RunRef, StartRequest, Started};
use cairnflow_engine::{Error, IdReuse, Result, Subject, telemetry};
use cairnflow_runtime::host::SESSION_LABEL;

use super::messages::{self, signal_arguments};
use super::status::error_of_change;
use super::{Link, call, execution};
use crate::wire::api::common::v1::{Header, Memo, WorkflowType};
use crate::wire::api::enums::v1::{
    WorkflowIdConflictPolicy as IfOpen, WorkflowIdReusePolicy as IfClosed,
};
use crate::wire::api::taskqueue::v1::TaskQueue;
use crate::wire::{self, labels, payload};

/// The two ways to start have requests of different types, with the same fields.
macro_rules! start {
    ($link:expr, $method:ident, $type:ident, $request:expr, $id:expr, $request_id:expr, { $($field:ident: $value:expr),* $(,)? }) => {{
        let (options, (if_open, if_closed)) = (&$request.options, policies($request.id_reuse));
        let name = options.placement().queue.as_deref().unwrap_or(&$link.task_queue).to_owned();
        call!($link, $method, $type {
            workflow_id: $id.to_owned(),
            workflow_type: Some(WorkflowType { name: $request.workflow.to_string() }),
            task_queue: Some(TaskQueue { name, ..Default::default() }),
            input: payload::all([payload::of_value(&$request.input)]),
            identity: $link.identity.to_string(),
            request_id: $request_id,
            workflow_id_conflict_policy: if_open.into(),
            workflow_id_reuse_policy: if_closed.into(),
            workflow_execution_timeout: options.timeout().map(wire::duration),
            memo: Some(Memo { fields: labels::memo(options.labels()) }),
            search_attributes: labels::search_attributes(&$request.workflow, options.labels()),
            header: Some(Header { fields: wire::version::start_headers(options.trace(), &telemetry::current_extras()) }),
            priority: wire::priority(options.placement()),
            $($field: $value,)*
        })
        .await
        .map(|response| (response.run_id, response.started))
    }};
}

fn policies(id_reuse: IdReuse) -> (IfOpen, IfClosed) {
    match id_reuse {
        IdReuse::Reject => (IfOpen::Fail, IfClosed::RejectDuplicate),
        IdReuse::IfFinished => (IfOpen::UseExisting, IfClosed::AllowDuplicate),
        IdReuse::IfFailed => (IfOpen::UseExisting, IfClosed::AllowDuplicateFailedOnly),
        IdReuse::TerminateExisting => (IfOpen::TerminateExisting, IfClosed::AllowDuplicate),
        _ => (IfOpen::UseExisting, IfClosed::RejectDuplicate),
    }
}

impl Link {
    pub(super) async fn start_run(&self, request: StartRequest) -> Result<Started> {
        request.check(&wire::limits())?;
        let id = request.run_id.as_ref().map_or_else(wire::random_uuid, |id| Ok(id.to_string()))?;
        let request_id =
            request.signal.as_ref().map_or_else(wire::random_uuid, messages::request_id)?;
        if let Some(session_id) = request.options.labels().get(SESSION_LABEL) {
            self.announce_start(session_id, &id).await?;
        }
        let started = match &request.signal {
            None => start!(
                self,
                start_workflow_execution,
                StartWorkflowExecutionRequest,
                request,
                id,
                request_id,
                {}
            ),
            Some(_) if request.id_reuse == IdReuse::Reject => {
                return Err(Error::unsupported("a start with a signal that rejects a taken id"));
            }
            Some(signal) => {
                // The signal must not reach a run of another workflow.
                match self.find(&RunRef::latest(id.as_str())).await.map(|run| run.info) {
                    Ok(run)
                        if run.workflow != request.workflow
                            && !run.status.is_finished()
                            && request.id_reuse != IdReuse::TerminateExisting =>
                    {
                        return Err(Error::already_exists(Subject::Run, &id));
                    }
                    // A finished run takes only a signal that it has had.
                    Ok(run)
                        if run.status.is_finished()
                            && signal.key.is_some()
                            && run.workflow == request.workflow =>
                    {
                        let run = RunRef::exactly(run.run_id, run.instance);
                        if self.send_signal(&run, signal.clone()).await.is_ok() {
                            return Ok(Started::new(run, false));
                        }
                    }
                    Ok(_) | Err(Error::NotFound { .. }) => {}
                    Err(error) => return Err(error),
                }
                start!(self, signal_with_start_workflow_execution, SignalWithStartWorkflowExecutionRequest, request, id, request_id, {
                    signal_name: signal.name.to_string(),
                    signal_input: signal_arguments(signal),
                })
            }
        };
        match started.map_err(|status| error_of_change(status, &id)) {
            Ok((run_id, true)) => {
                if !request.options.labels().is_empty() {
                    self.visibility.note_start(&run_id, request.options.labels());
                }
                Ok(Started::new(RunRef::exactly(id, wire::uid(&run_id)), true))
            }
            Ok(_) => self.existing(&id, &request).await,
            Err(Error::AlreadyExists { .. }) if request.id_reuse != IdReuse::Reject => {
                let existing = self.existing(&id, &request).await?;
                // It has finished, so this succeeds only for a signal that it has had.
                match request.signal {
                    Some(signal) => {
                        self.send_signal(&existing.run, signal).await.map(|()| existing)
                    }
                    None => Ok(existing),
                }
            }
            Err(error) => Err(error),
        }
    }

    async fn existing(&self, id: &str, request: &StartRequest) -> Result<Started> {
        match self.find(&RunRef::latest(id)).await?.info {
            run if run.workflow == request.workflow => {
                Ok(Started::new(RunRef::exactly(run.run_id, run.instance), false))
            }
            _ => Err(Error::already_exists(Subject::Run, id)),
        }
    }

    /// Terminates the run if there is a reason, and else asks it to cancel.
    pub(super) async fn stop(&self, run: &RunRef, reason: Option<&str>) -> Result<()> {
        const LONGEST_REASON_CHARS: usize = 4096;
        let found = self.find(run).await?.info;
        if found.status.is_finished() {
            return Ok(());
        }
        let (target, first, request_id) =
            (execution(&run.run_id, ""), wire::uuid(found.instance), wire::random_uuid()?);
        let stopped = match reason {
            Some(reason) => call!(
                self,
                terminate_workflow_execution,
                TerminateWorkflowExecutionRequest {
                    workflow_execution: Some(target),
                    first_execution_run_id: first,
                    reason: reason.chars().take(LONGEST_REASON_CHARS).collect(),
                    identity: self.identity.to_string(),
                }
            )
            .await
            .map(drop),
            None => call!(
                self,
                request_cancel_workflow_execution,
                RequestCancelWorkflowExecutionRequest {
                    workflow_execution: Some(target),
                    first_execution_run_id: first,
                    request_id,
                    identity: self.identity.to_string(),
                }
            )
            .await
            .map(drop),
        };
        match stopped.map_err(|status| error_of_change(status, &run.run_id)) {
            Err(Error::Finished { .. } | Error::NotFound { .. }) => Ok(()),
            outcome => outcome,
        }
    }
}
