//! Signals, queries and updates, and the end of an activity from outside.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::{Message, Outcome};
use cairnflow_engine::{Error, FailureKind, Result, Subject};

use super::status::{error_of_change, has_expired};
use super::{Link, call, error_of};
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::api::enums::v1::UpdateWorkflowExecutionLifecycleStage as Stage;
use crate::wire::api::query::v1::WorkflowQuery;
use crate::wire::api::update::v1::outcome::Value;
use crate::wire::api::update::v1::{Input, Meta, Request, WaitPolicy};
use crate::wire::payload::{self, Payload, Payloads};
use crate::wire::protocol::{ERROR_KEY, Heartbeat, PIECE_KEY, Piece, PieceWanted, Token};
use crate::wire::{self, failure};

const PARKED_POLL: Duration = Duration::from_millis(500);
/// How often a long answer may change while its pieces are read.
const MOST_RESTARTS: u32 = 8;

/// The key goes along, since Temporal forgets request ids when a run continues as new.
pub(super) fn signal_arguments(signal: &Message) -> Option<Payloads> {
    payload::all(
        [payload::of_value(&signal.payload)]
            .into_iter()
            .chain(signal.key.as_ref().map(payload::of)),
    )
}

pub(super) fn request_id(message: &Message) -> Result<String> {
    let of_key =
        |key: &str| u128::from(wire::hash(&[key])) << 64 | u128::from(wire::hash(&[key, key]));
    message.key.as_deref().map_or_else(wire::random_uuid, |key| Ok(wire::uuid(of_key(key))))
}

impl Link {
    pub(super) async fn send_signal(&self, run: &RunRef, signal: Message) -> Result<()> {
        signal.check(&wire::limits())?;
        self.signal_execution(
            &self.target(run).await?,
            &signal.name,
            signal_arguments(&signal),
            &request_id(&signal)?,
        )
        .await
    }

    pub(crate) async fn signal_execution(
        &self,
        to: &WorkflowExecution,
        name: &str,
        input: Option<Payloads>,
        request_id: &str,
    ) -> Result<()> {
        let sent = call!(
            self,
            signal_workflow_execution,
            SignalWorkflowExecutionRequest {
                workflow_execution: Some(to.clone()),
                signal_name: name.to_owned(),
                input,
                identity: self.identity.to_string(),
                request_id: request_id.to_owned(),
            }
        );
        sent.await.map(drop).map_err(|status| error_of_change(status, &to.workflow_id))
    }

    /// A query, whose answer may be longer than Temporal carries at once.
    pub(crate) async fn ask(
        &self,
        of: &WorkflowExecution,
        name: &str,
        input: Payload,
    ) -> Result<Payload> {
        let (mut whole, mut digest, mut restarts) = (Vec::new(), 0, 0);
        while restarts < MOST_RESTARTS {
            let query_args = payload::all([
                input.clone(),
                payload::of(&PieceWanted { offset: whole.len(), digest }),
            ]);
            let asked = call!(
                self,
                query_workflow,
                QueryWorkflowRequest {
                    execution: Some(of.clone()),
                    query: Some(WorkflowQuery {
                        query_type: name.to_owned(),
                        query_args,
                        header: None
                    }),
                }
            );
            let answer = self
                .unless_parked(of, async {
                    asked.await.map_err(|it| error_of(it, &of.workflow_id))
                })
                .await?;
            let answer = answer
                .query_result
                .and_then(|it| it.payloads.into_iter().next())
                .unwrap_or_default();
            if answer.metadata.contains_key(ERROR_KEY) {
                return Err(payload::decode(Some(&answer))?);
            }
            let Some(Ok(piece)) =
                answer.metadata.get(PIECE_KEY).map(|it| serde_json::from_slice::<Piece>(it))
            else {
                return Ok(answer);
            };
            if std::mem::replace(&mut digest, piece.digest) != piece.digest && !whole.is_empty() {
                (whole, restarts) = (Vec::new(), restarts + 1);
                continue;
            }
            whole.extend(&answer.data);
            if whole.len() >= piece.total_bytes || answer.data.is_empty() {
                return Ok(Payload { data: whole, ..answer });
            }
        }
        Err(Error::Unreachable("the answer keeps changing while it is read".to_owned()))
    }

    /// A parked run answers nothing, and Temporal would keep the call waiting.
    async fn unless_parked<T>(
        &self,
        of: &WorkflowExecution,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let parked = async || {
            let reason = self.look_at(of).await.ok()?.parked?;
            Some(Error::parked(&of.workflow_id, reason))
        };
        let watch = async {
            loop {
                tokio::time::sleep(PARKED_POLL).await;
                if let Some(error) = parked().await {
                    return error;
                }
            }
        };
        tokio::select! {
            outcome = call => match outcome {
                Err(error @ Error::Unreachable(_)) => Err(parked().await.unwrap_or(error)),
                outcome => outcome,
            },
            error = watch => Err(error),
        }
    }

    pub(super) async fn send_update(&self, run: &RunRef, update: Message) -> Result<Outcome> {
        update.check(&wire::limits())?;
        let (target, meta) = (
            self.target(run).await?,
            Meta { update_id: request_id(&update)?, identity: self.identity.to_string() },
        );
        let input = Input {
            name: update.name.to_string(),
            args: payload::all([payload::of_value(&update.payload)]),
            header: None,
        };
        let request = Request { meta: Some(meta), input: Some(input), ..Default::default() };
        if let Some(reason) = self.look_at(&target).await?.parked {
            return Err(Error::parked(&run.run_id, reason));
        }
        // Sent again under its id, an update is only waited for.
        let outcome = async {
            loop {
                let sent = call!(
                    self,
                    update_workflow_execution,
                    UpdateWorkflowExecutionRequest {
                        workflow_execution: Some(target.clone()),
                        wait_policy: Some(WaitPolicy { lifecycle_stage: Stage::Completed.into() }),
                        request: Some(request.clone()),
                    }
                );
                match sent.await.map(|response| response.outcome.and_then(|outcome| outcome.value))
                {
                    Ok(Some(Value::Failure(it))) if failure::is_passing_refusal(&it) => {
                        tokio::time::sleep(PARKED_POLL / 10).await
                    }
                    Ok(Some(outcome)) => return Ok(outcome),
                    Err(status) if !has_expired(&status) => {
                        return Err(error_of_change(status, &run.run_id));
                    }
                    Ok(None) | Err(_) => {}
                }
            }
        };
        match self.unless_parked(&target, outcome).await {
            Ok(Value::Success(reply)) => Ok(Ok(payload::decode(reply.payloads.first())?)),
            Ok(Value::Failure(failed)) => failure::refusal_in(&failed)
                .map_or_else(|| Ok(Err(failure::from_wire(Some(&failed)))), Err),
            Err(parked @ Error::Parked { .. }) => Err(Error::OutcomeUnknown(Box::new(parked))),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn end_activity(&self, token: &str, outcome: Outcome) -> Result<()> {
        let parsed = BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .ok()
            .and_then(|json| serde_json::from_slice(&json).ok());
        let Token { workflow_id, run_id, activity_id, retry, failures } =
            parsed.ok_or_else(|| {
                Error::invalid("activity token", "it is not one that an activity was given")
            })?;
        let ended = match outcome {
            Ok(output) => call!(
                self,
                respond_activity_task_completed_by_id,
                RespondActivityTaskCompletedByIdRequest {
                    workflow_id,
                    run_id,
                    activity_id,
                    result: payload::all([payload::of_value(&output)]),
                }
            )
            .await
            .map(drop),
            Err(failure) if failure.kind() == FailureKind::Deferred => {
                return Err(Error::invalid("failure", "it only defers"));
            }
            Err(failed) => {
                let mut heartbeat = Heartbeat { failures, progress: None };
                let failure = Some(failure::to_wire(&failed, heartbeat.count(&failed, &retry)));
                call!(
                    self,
                    respond_activity_task_failed_by_id,
                    RespondActivityTaskFailedByIdRequest {
                        workflow_id,
                        run_id,
                        activity_id,
                        failure,
                        last_heartbeat_details: payload::all([payload::of(&heartbeat)]),
                    }
                )
                .await
                .map(drop)
            }
        };
        ended.map_err(|status| match error_of_change(status, "") {
            Error::NotFound { .. } | Error::Finished { .. } => {
                Error::not_found(Subject::PendingActivity, token)
            }
            error => error,
        })
    }
}
