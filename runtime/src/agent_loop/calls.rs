//! One tool call, from its confirmation to its result.

use std::mem::take;

use cairnflow_engine::{Failure, Retry, Timestamp};
use serde_json::{Value, json};

use super::people::Asked;
use super::run::Run;
use super::{PlannedCall, Route, STOPPED_BY_CANCEL, ToolOutput, ToolRequest, tool_activity};
use crate::awaits::{
    Answer, Await, AwaitConfirmation, AwaitExternalTools, AwaitQuestions, Decision, ExternalCall,
    Requester,
};
use crate::context::RunLink;
use crate::events::{Hook, ToolAuthorization, ToolEnd, ToolStart};
use crate::outcome::RunError;
use crate::tool::{DEFAULT_TIMEOUT, Execution, Gate, ToolError, ToolResult};

pub(super) struct Call {
    pub id: String,
    pub planned: PlannedCall,
    /// The await that it waits on, if any.
    asked: Option<Asked>,
}

pub(super) struct Ended {
    pub result: ToolResult,
    pub explain_denial: bool,
    /// It was a rule that failed the call, not the call or its tool.
    pub was_refused: bool,
}

/// What a call has come to, on the way to its `tool_end`.
#[derive(Default)]
pub(super) struct Trail {
    began: Option<Timestamp>,
    denied: bool,
    pub run_link: Option<RunLink>,
}

pub(super) type Outcome = Result<ToolOutput, ToolError>;

pub(super) fn plain(result: Value) -> Outcome {
    Ok(ToolOutput { result, preview: None })
}

impl Call {
    pub fn new(id: String, planned: PlannedCall) -> Self {
        Self { id, planned, asked: None }
    }

    fn gate(&self) -> Option<&Gate> {
        self.planned
            .gate
            .as_ref()
            .filter(|_| matches!(self.planned.route, Route::Native(_) | Route::Agent(_)))
    }

    fn confirmation(&self, gate: &Gate, forks: u32) -> Await {
        let id = if forks == 0 {
            format!("{}_confirm", self.id)
        } else {
            format!("{}_confirm_{forks}", self.id)
        };
        let (tool_name, tool_call_id, payload) =
            (self.planned.tool.clone(), self.id.clone(), self.planned.payload.clone());
        Await::Confirmation(AwaitConfirmation {
            id,
            title: gate.title.clone(),
            prompt: gate.prompt.clone(),
            tool_name,
            tool_call_id,
            payload,
        })
    }
}

impl Run {
    /// Announces all that the calls need from people, so that it can be answered in any order.
    pub fn ask_about(&self, calls: &mut [Call], turn: u32) {
        if self.cut.is_raised() {
            return;
        }
        for call in calls.iter_mut() {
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
        let external: Vec<_> =
            calls.iter_mut().filter(|call| matches!(call.planned.route, Route::External)).collect();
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
    pub async fn run_call(&self, call: &mut Call) -> Ended {
        let mut trail = Trail::default();
        let outcome = self.confirm_and_perform(call, &mut trail).await;
        self.end(call, trail, outcome)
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
        // The result can be long, so the event has it only on loan.
        let hook = Hook::ToolResultReceived(ToolEnd {
            tool_call_id: call.id.clone(),
            tool_name: call.planned.tool.clone(),
            duration,
            parent_tool_call_id: self.parent_call_id(),
            result: outcome.as_mut().map_or(Value::Null, Value::take),
            result_preview,
            error: outcome.as_ref().err().map(|error| error.message.clone()),
            retry_hint: outcome.as_ref().err().and_then(|error| error.retry_hint.clone()),
            denied: trail.denied,
            run_link: trail.run_link.clone().map(Box::new),
        });
        self.emit_borrowed(&hook);
        if let (Ok(result), Hook::ToolResultReceived(end)) = (&mut outcome, hook) {
            *result = end.result;
        }
        let explain_denial = trail.denied && call.gate().is_some_and(|gate| gate.explain_denial);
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
            explain_denial,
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

    async fn confirm_and_perform(&self, call: &Call, trail: &mut Trail) -> Outcome {
        match call.gate() {
            // The rarer paths are boxed here and elsewhere, so that the common one's future stays small.
            Some(gate) => Box::pin(self.perform_once_approved(call, gate, trail)).await,
            None => self.perform(call, trail, std::future::pending()).await,
        }
    }

    async fn perform_once_approved(&self, call: &Call, gate: &Gate, trail: &mut Trail) -> Outcome {
        let mut asked = call.asked.clone().ok_or_else(|| self.cut_short())?;
        loop {
            let answer = self.answer_to(&asked).await;
            let decision = if let Some(Answer::Confirmation(decision)) = answer.as_deref() {
                Some(decision)
            } else {
                None
            };
            decision.iter().for_each(|decision| self.emit(authorization(call, gate, decision)));
            self.announce_resume();
            if !decision.ok_or_else(|| self.cut_short())?.approved {
                trail.denied = true;
                return plain(gate.denied_result.clone());
            }
            let fork = self.state.read(|state| state.fork.clone());
            self.hold_if_paused().await;
            if !fork.is_raised() {
                let outcome = self.perform(call, trail, fork.raised()).await;
                if !fork.is_raised() || self.cut.is_raised() {
                    return outcome;
                }
            }
            asked = self.ask(call.confirmation(gate, self.ctx.forks()));
            self.announce_pause();
        }
    }

    /// `lapsed` is the end of the approval under which the call runs.
    async fn perform(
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
            Route::Native(execution) => self.execute(call, execution, lapsed).await,
            Route::Agent(delegation) => Box::pin(self.delegate(call, delegation, trail)).await,
        }
    }

    async fn execute(
        &self,
        call: &Call,
        execution: &Execution,
        lapsed: impl Future<Output = ()>,
    ) -> Outcome {
        let request = ToolRequest {
            run: self.context(),
            tool_call_id: call.id.clone(),
            payload: call.planned.payload.clone(),
        };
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
        drop(request);
        let stop = async { _ = self.ctx.race(self.cut.raised(), lapsed).await };
        self.work(activity, stop).await.map_err(|failure| self.error_of(call, &failure))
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
                    Some(message) => Err(ToolError::new(message)),
                    None => plain(result.result.clone()),
                }
            }
            _ => Err(self.cut_short()),
        }
    }

    /// A child's raw failure is for developers, so its parent's model gets the fixed sentence.
    pub fn error_of(&self, call: &Call, failure: &Failure) -> ToolError {
        match failure.details::<RunError>() {
            Some(error) => ToolError::new(format_args!("the agent failed: {}", error.message)),
            None if failure.is_canceled() && self.cut.is_raised() => self.cut_short(),
            None => ToolError::of(&call.planned.tool, failure),
        }
    }

    fn cut_short(&self) -> ToolError {
        ToolError::new(match self.state.read(|state| state.fatal.is_some()) {
            true => "the call was stopped, because the run failed",
            false if self.abort.is_raised() => STOPPED_BY_CANCEL,
            false => "the call was stopped, because the run has used up its time",
        })
    }
}

fn authorization(call: &Call, gate: &Gate, decision: &Decision) -> Hook {
    let Requester { requested_by: approved_by, labels, metadata } = decision.by.clone();
    let (tool_name, tool_call_id, summary) =
        (call.planned.tool.clone(), call.id.clone(), gate.prompt.clone());
    Hook::ToolAuthorization(ToolAuthorization {
        tool_name,
        tool_call_id,
        approved: decision.approved,
        summary,
        approved_by,
        labels,
        metadata,
    })
}
