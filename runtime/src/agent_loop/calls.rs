//! One tool call, from its start to its result.

use std::mem::take;

use cairnflow_engine::{Failure, Retry, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::batch::CallProgress;
use super::people::Asked;
use super::results::{StandIn, for_the_model};
use super::run::Run;
use super::{
    CallOrigin, PlannedCall, Route, STOPPED_BY_CANCEL, ToolOutput, ToolRequest, tool_activity,
};
use crate::awaits::{Answer, Await, AwaitExternalTools, AwaitQuestions, ExternalCall};
use crate::context::RunLink;
use crate::events::{Hook, ToolEnd, ToolStart};
use crate::outcome::RunError;
use crate::tool::{DEFAULT_TIMEOUT, Execution, Terms, ToolError, ToolErrorKind, ToolResult};

pub(super) struct Call {
    /// Its place in its batch.
    pub index: usize,
    pub id: String,
    pub planned: PlannedCall,
    /// The await that it waits on, if any.
    pub asked: Option<Asked>,
    /// It may repeat an effect, and its confirmation says so.
    pub may_repeat: bool,
    /// It has a confirmation for that reason alone.
    pub has_only_warning: bool,
    /// It was approved in the run that this one retries.
    pub was_approved: bool,
    /// That run has begun it, and may have seen its end.
    pub was_begun: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Ended {
    pub result: ToolResult,
    pub stand_in: Option<StandIn>,
    /// It was a rule that failed the call, not the call or its tool.
    pub was_refused: bool,
    /// It was the run's end that failed the call, so a retry takes it up again.
    pub was_aborted: bool,
}

/// What a call has come to, on the way to its `tool_end`.
#[derive(Default)]
pub(super) struct Trail {
    began: Option<Timestamp>,
    pub denied: bool,
    pub stand_in: Option<StandIn>,
    pub run_link: Option<RunLink>,
}

pub(super) type Outcome = Result<ToolOutput, ToolError>;

pub(super) fn plain(result: Value) -> Outcome {
    Ok(ToolOutput { result, preview: None })
}

impl Call {
    pub fn new(index: usize, planned: PlannedCall, progress: &CallProgress) -> Self {
        Self {
            index,
            id: progress.id.clone(),
            planned,
            asked: None,
            may_repeat: false,
            has_only_warning: false,
            was_approved: progress.is_approved,
            was_begun: progress.origin.is_some() || progress.has_child || progress.ended.is_some(),
        }
    }
}

impl Run {
    /// Announces all that the calls need from people, so that it can be answered in any order.
    pub fn ask_about(&self, calls: &mut [Call], turn: u32) {
        if self.cut.is_raised() {
            return;
        }
        for call in calls.iter_mut().filter(|call| !call.was_begun && !call.was_approved) {
            self.warn_of_repeat(call);
            let request = match (call.gate(), &call.planned.route) {
                (Some(gate), _) => call.confirmation(gate, self.ctx.forks()),
                (None, Route::Questions { title, questions }) => Await::Questions(AwaitQuestions {
                    id: format!("{}_questions", call.id),
                    tool_name: call.planned.tool.clone(),
                    tool_call_id: call.id.clone(),
                    title: title.clone(),
                    questions: questions.clone(),
                }),
                (None, _) => continue,
            };
            call.asked = Some(self.ask(request));
        }
        let is_external =
            |call: &&mut Call| matches!(call.planned.route, Route::External) && !call.was_begun;
        let external: Vec<_> = calls.iter_mut().filter(is_external).collect();
        let item = |call: &&mut Call| ExternalCall {
            tool_name: call.planned.tool.clone(),
            tool_call_id: call.id.clone(),
            payload: call.planned.payload.clone(),
        };
        if !external.is_empty() {
            let request = AwaitExternalTools {
                id: format!("external_{}_{turn}", self.tag),
                items: external.iter().map(item).collect(),
            };
            let asked = self.ask(Await::ExternalTools(request));
            external.into_iter().for_each(|call| call.asked = Some(asked.clone()));
        }
    }

    /// Whatever becomes of the call, it gets exactly one start, one end and one result.
    pub async fn run_call(&self, call: &mut Call) {
        let mut trail = Trail::default();
        let outcome = if call.was_begun {
            Box::pin(self.take_up_call(call, &mut trail)).await
        } else {
            self.confirm_and_perform(call, &mut trail).await
        };
        let ended = self.end(call, trail, outcome);
        // At once, so that the transcript has the result even if the run is terminated next.
        let longest = self.policy(|policy| policy.max_result_bytes);
        let content = for_the_model(&ended.result, ended.stand_in, longest, self.rules);
        let ToolResult { tool_call_id, outcome, .. } = &ended.result;
        self.state.update(|state| state.ledger.resolve(tool_call_id, content, outcome.is_err()));
        self.note_progress(call, |progress| progress.ended = Some(ended));
    }

    /// Goes on with a call that the run which this one retries has begun.
    async fn take_up_call(&self, call: &Call, trail: &mut Trail) -> Outcome {
        let earlier = self.progress_of(call);
        self.begin(call, trail);
        if let Some(Ended { result, stand_in, .. }) = earlier.ended {
            trail.denied = result.denied;
            trail.run_link = result.run_link;
            trail.stand_in = stand_in;
            return result.outcome.and_then(plain);
        }
        match &call.planned.route {
            _ if self.cut.is_raised() => Err(self.cut_short()),
            Route::Native(execution) if !execution.at_most_once => {
                self.confirm_and_perform(call, trail).await
            }
            _ => {
                let failure = Failure::permanent("its run ended while it was under way");
                self.find_out(call, earlier.origin, &failure, trail).await
            }
        }
    }

    fn end(&self, call: &mut Call, mut trail: Trail, outcome: Outcome) -> Ended {
        let duration = self
            .ctx
            .now()
            .since(self.begin(call, &mut trail))
            .as_nanos()
            .try_into()
            .unwrap_or(u64::MAX);
        let (result_preview, mut outcome) = match outcome {
            Ok(ToolOutput { result, preview }) => (preview, Ok(result)),
            Err(error) => (None, Err(error)),
        };
        let named_error = outcome.as_ref().err().filter(|_| self.rules.names_tool_errors);
        let error_kind = named_error.map(|error| error.kind);
        let error_code = named_error.and_then(|error| error.code.clone());
        // The result can be long, so the event has it only on loan.
        let hook = Hook::ToolResultReceived(ToolEnd {
            tool_call_id: call.id.clone(),
            tool_name: call.planned.tool.clone(),
            duration,
            parent_tool_call_id: self.parent_call_id(),
            result: outcome.as_mut().map_or(Value::Null, Value::take),
            result_preview,
            error: outcome.as_ref().err().map(|error| error.message.clone()),
            error_kind,
            error_code,
            retry_hint: outcome.as_ref().err().and_then(|error| error.retry_hint.clone()),
            denied: trail.denied,
            run_link: trail.run_link.clone().map(Box::new),
        });
        self.emit_borrowed(&hook);
        if let (Ok(result), Hook::ToolResultReceived(end)) = (&mut outcome, hook) {
            *result = end.result;
        }
        let was_aborted = self.abort.is_raised() && outcome.is_err();
        let result = ToolResult {
            tool_call_id: take(&mut call.id),
            planner_call_id: call.planned.planner_id.take(),
            tool_name: take(&mut call.planned.tool),
            payload: call.planned.payload.take(),
            outcome,
            denied: trail.denied,
            run_link: trail.run_link,
        };
        Ended {
            result,
            stand_in: trail.stand_in,
            was_aborted,
            was_refused: matches!(call.planned.route, Route::Refused(_)),
        }
    }

    /// Publishes the call's start, unless that has been done.
    fn begin(&self, call: &Call, trail: &mut Trail) -> Timestamp {
        *trail.began.get_or_insert_with(|| {
            let PlannedCall { tool, payload, display_hint, route, .. } = &call.planned;
            self.emit(Hook::ToolCallScheduled(ToolStart {
                tool_call_id: call.id.clone(),
                tool_name: tool.clone(),
                payload: payload.clone(),
                display_hint: display_hint.clone(),
                queue: if let Route::Native(execution) = route {
                    execution.queue.clone()
                } else {
                    None
                },
                parent_tool_call_id: self.parent_call_id(),
            }));
            self.ctx.now()
        })
    }

    /// `lapsed` is the end of the approval under which the call runs.
    pub async fn perform(
        &self,
        call: &Call,
        trail: &mut Trail,
        lapsed: impl Future<Output = ()>,
    ) -> Outcome {
        self.begin(call, trail);
        match &call.planned.route {
            Route::Invalid(error) | Route::Refused(error) => Err(error.clone()),
            Route::External | Route::Questions { .. } => Box::pin(self.await_result(call)).await,
            _ if self.cut.is_raised() => Err(self.cut_short()),
            Route::Native(execution) => self.execute(call, execution, trail, lapsed).await,
            Route::Agent(delegation) => Box::pin(self.delegate(call, delegation, trail)).await,
        }
    }

    pub fn tool_request(&self, call: &Call) -> ToolRequest {
        ToolRequest {
            run: self.context(),
            tool_call_id: call.id.clone(),
            payload: call.planned.payload.clone(),
            terms: None,
            repeats: None,
        }
    }

    /// A call that has a confirmation runs only once that is approved.
    pub fn terms_of(&self, call: &Call) -> Option<Terms> {
        let schema = call.planned.schema.filter(|_| self.rules.checks_terms)?;
        let at_most_once = matches!(&call.planned.route, Route::Native(it) if it.at_most_once);
        Some(Terms {
            schema,
            is_approved: call.gate().is_some() || call.was_approved,
            at_most_once,
        })
    }

    async fn execute(
        &self,
        call: &Call,
        execution: &Execution,
        trail: &mut Trail,
        lapsed: impl Future<Output = ()>,
    ) -> Outcome {
        if execution.is_guarded() {
            Box::pin(self.begin_effect(&call.planned.tool, &call.id)).await;
        }
        // A failed run may have begun the call.
        let repeats = self.origin_of(call);
        let request =
            ToolRequest { terms: self.terms_of(call), repeats, ..self.tool_request(call) };
        let mut activity =
            (self.ctx.activity(tool_activity(&self.input.agent_id, &call.planned.tool), &request))
                .timeout(execution.timeout.unwrap_or(DEFAULT_TIMEOUT))
                .retry(execution.retry.clone().unwrap_or_else(Retry::never))
                .cancel_grace(execution.cancel_grace.unwrap_or_default());
        if execution.at_most_once {
            activity = activity.at_most_once();
        }
        if let Some(queue) = &execution.queue {
            activity =
                activity.queue(queue.as_str()).concurrency_key(self.input.session_id.as_str());
        }
        let ToolRequest { repeats, .. } = request;
        let own = || CallOrigin { run_id: self.ctx.run_id(), op: activity.op() };
        let origin = repeats.unwrap_or_else(own);
        self.note_progress(call, |progress| progress.origin = Some(origin));
        let stop = async { _ = self.ctx.race(self.cut.raised(), lapsed).await };
        match self.work(activity, stop).await {
            Ok(output) => {
                self.settle_effects_of(&call.id);
                Ok(output)
            }
            Err(failure) => Box::pin(self.judge_failure(call, execution, failure, trail)).await,
        }
    }

    async fn await_result(&self, call: &Call) -> Outcome {
        let answer = self.answer_to(call.asked.as_ref().ok_or_else(|| self.cut_short())?).await;
        self.announce_resume();
        match answer.as_deref() {
            Some(Answer::Questions(chosen)) => plain(json!({"answers": chosen})),
            Some(Answer::ExternalTools(results)) => {
                let place = results.binary_search_by(|result| result.tool_call_id.cmp(&call.id));
                let result = &results[place.map_err(|_| self.cut_short())?];
                match &result.error {
                    Some(message) => Err(ToolError::new(ToolErrorKind::Failed, message)),
                    None => plain(result.result.clone()),
                }
            }
            _ => Err(self.cut_short()),
        }
    }

    /// A child's raw failure is for developers, so its parent's model gets the fixed sentence.
    pub fn error_of(&self, call: &Call, failure: &Failure) -> ToolError {
        match failure.details::<RunError>() {
            Some(error) => ToolError::new(
                ToolErrorKind::Failed,
                format_args!("the agent failed: {}", error.message),
            ),
            None if failure.is_canceled() && self.cut.is_raised() => self.cut_short(),
            None => ToolError::of(&call.planned.tool, failure),
        }
    }

    pub fn cut_short(&self) -> ToolError {
        let message = if self.state.read(|state| state.fatal.is_some()) {
            "the call was stopped, because the run failed"
        } else if self.abort.is_raised() {
            STOPPED_BY_CANCEL
        } else {
            "the call was stopped, because the run has used up its time"
        };
        ToolError::new(ToolErrorKind::Stopped, message)
    }
}
