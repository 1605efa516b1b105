//! Keeping an effect from happening twice behind anyone's back: what becomes of a call that was cut
//! off, and which later calls ask first.

use std::time::Duration;

use cairnflow_engine::{Failure, FailureKind};
use serde_json::Value;

use super::calls::{Call, Outcome, Trail, plain};
use super::results::StandIn;
use super::run::Run;
use super::{
    CallOrigin, Caution, CheckOutput, CheckRequest, ChildNews, Route, ToolRequest, check_activity,
};
use crate::awaits::{Answer, Await, AwaitUnknownOutcome, Requester};
use crate::conversation::Unsettled;
use crate::events::{Hook, OutcomeResolved};
use crate::hidden_text::spell_out_hidden;
use crate::names::{IN_DOUBT_LABEL, SEVERAL_TOOLS};
use crate::template::truncate;
use crate::tool::{
    DEFAULT_TIMEOUT, Execution, Finding, Gate, RetryHint, RetryReason, ToolError, ToolErrorKind,
};

const MAX_REASON_CHARS: usize = 500;
/// Follows a call's id in an entry that the call's own end does not settle.
const OF_CHILD: &str = "/child";

/// Whether the failure leaves open that the call has had its effect.
fn is_unknown(failure: &Failure, execution: &Execution) -> bool {
    match failure.kind() {
        FailureKind::OutcomeUnknown => true,
        // The tool did not say that it failed: it died, or its result could not be kept.
        FailureKind::Panic | FailureKind::Limit => execution.at_most_once,
        _ => {
            let reason = failure.details::<RetryHint>().map(|hint| hint.reason);
            let is_in_doubt = failure.code() == Some(ToolError::IN_DOUBT)
                || matches!(reason, Some(RetryReason::MalformedResponse | RetryReason::Timeout));
            execution.at_most_once && is_in_doubt
        }
    }
}

impl Run {
    pub fn is_in_fork(&self) -> bool {
        self.ctx.forks() > 0 || self.input.caution.as_ref().is_some_and(|it| it.is_in_fork)
    }

    pub fn is_overtaken(&self) -> bool {
        self.input.caution.as_ref().is_some_and(|it| it.is_overtaken)
    }

    /// Those that did not arise in the batch which is under way.
    fn unsettled_before_batch(&self) -> Vec<Unsettled> {
        self.state.read(|state| {
            let calls = state.batch.iter().flat_map(|batch| &batch.calls);
            let is_earlier =
                |entry: &&Unsettled| calls.clone().all(|call| call.id != entry.call_id);
            state.notes.unsettled.iter().filter(is_earlier).cloned().collect()
        })
    }

    pub fn caution_for_child(&self) -> Option<Caution> {
        self.rules.guards_effects.then(|| Caution {
            is_in_fork: self.is_in_fork(),
            is_overtaken: self.is_overtaken(),
            unsettled: self.unsettled_before_batch(),
        })
    }

    fn add_unsettled(&self, tool: &str, call_id: &str) {
        let run_id = self.ctx.run_id().to_string();
        let entry = Unsettled { tool: tool.to_owned(), call_id: call_id.to_owned(), run_id };
        self.state.update(|state| state.notes_mut().add_unsettled(entry));
    }

    /// Notes a call that is about to have an effect. If this run or an ancestor ends before it has
    /// the result, the model that goes on does not know of the effect.
    pub async fn begin_effect(&self, tool: &str, call_id: &str) {
        self.add_unsettled(tool, call_id);
        if self.rules.guards_effects && self.input.caution.is_some() {
            self.tell_parent(ChildNews::Effect(tool.to_owned())).await;
        }
    }

    /// The model is about to hear how the call has ended.
    pub fn settle_effects_of(&self, call_id: &str) {
        let is_of_call = |entry: &Unsettled| entry.call_id == call_id;
        self.state.update(|state| {
            if state.notes.unsettled.iter().any(is_of_call) {
                state.notes_mut().unsettled.retain(|entry| !is_of_call(entry));
            }
        });
    }

    /// A child can answer although it has lost a call, as it does when its time has run out.
    pub async fn tell_parent_of_unsettled(&self) {
        if !self.rules.guards_effects {
            return;
        }
        let run_id = self.ctx.run_id();
        for entry in self.state.read(|state| state.notes.unsettled.clone()) {
            if entry.run_id == *run_id {
                self.tell_parent(ChildNews::Unsettled(entry.tool)).await;
            }
        }
    }

    pub fn inherit_from_child(&self, tool: String, call_id: String) {
        self.add_unsettled(&tool, &(call_id + OF_CHILD));
    }

    /// Makes a call ask first if it may repeat an effect.
    pub fn warn_of_repeat(&self, call: &mut Call) {
        let Route::Native(execution) = &call.planned.route else { return };
        if !self.rules.guards_effects {
            return;
        }
        let tool = &call.planned.tool;
        let earlier = self.state.read(|state| {
            let of_tool = state.notes.unsettled.iter().rfind(|entry| entry.tool == *tool);
            of_tool.map(|entry| spell_out_hidden(&entry.run_id).to_string())
        });
        let warning = match earlier {
            Some(run_id) => format!(
                "An earlier call of {tool}, in the run {run_id}, may have had its effect unnoticed."
            ),
            None if execution.at_most_once && self.is_in_fork() => {
                format!(
                    "This is a fork, and its original may have made this call of {tool} already."
                )
            }
            None if execution.at_most_once && self.is_overtaken() => format!(
                "This retries an old turn, and a later one may have made this call of {tool} already."
            ),
            None => return,
        };
        call.may_repeat = true;
        match &mut call.planned.gate {
            Some(gate) => gate.prompt = format!("{warning} {}", gate.prompt),
            None => {
                call.has_only_warning = true;
                call.planned.gate = Some(Gate {
                    title: "Confirm a possible repeat".to_owned(),
                    prompt: format!("{warning} Run it?"),
                    denied_result: Value::Null,
                    explain_denial: true,
                });
            }
        }
    }

    /// A person has approved the call in spite of its warning, and so knows of the earlier ones.
    pub fn accept_repeat(&self, call: &Call) {
        if !call.may_repeat {
            return;
        }
        for entry in self.unsettled_before_batch() {
            if entry.tool == call.planned.tool {
                self.state.update(|state| state.notes_mut().unsettled.retain(|it| *it != entry));
            }
        }
    }

    pub async fn judge_failure(
        &self,
        call: &Call,
        execution: &Execution,
        failure: Failure,
        trail: &mut Trail,
    ) -> Outcome {
        if !is_unknown(&failure, execution) {
            self.settle_effects_of(&call.id);
            return Err(self.error_of(call, &failure));
        }
        if !self.rules.guards_effects {
            return Err(self.error_of(call, &failure));
        }
        self.find_out(call, self.origin_of(call), &failure, trail).await
    }

    /// Finds out what became of a call. Meanwhile a label tells the session's other runs, since a
    /// user whose request seems stuck will make it again.
    pub async fn find_out(
        &self,
        call: &Call,
        origin: Option<CallOrigin>,
        failure: &Failure,
        trail: &mut Trail,
    ) -> Outcome {
        let tool = &call.planned.tool;
        if matches!(&call.planned.route, Route::Native(it) if it.reports_unknown_outcome) {
            return self.inquire(call, origin, failure, trail, true).await;
        }
        self.add_unsettled(tool, &call.id);
        self.change_doubts(|tools| tools.push(tool.clone()));
        let outcome = self.inquire(call, origin, failure, trail, false).await;
        self.change_doubts(|tools| {
            if let Some(place) = tools.iter().position(|it| it == tool) {
                tools.swap_remove(place);
            }
        });
        outcome
    }

    fn change_doubts(&self, change: impl FnOnce(&mut Vec<String>)) {
        let label_of = |tools: &[String]| {
            let first = tools.first()?;
            Some(if tools.iter().all(|it| it == first) {
                first.clone()
            } else {
                SEVERAL_TOOLS.to_owned()
            })
        };
        let (before, after) = self.state.update(|state| {
            let before = label_of(&state.in_doubt);
            change(&mut state.in_doubt);
            (before, label_of(&state.in_doubt))
        });
        if before != after {
            self.set_label(IN_DOUBT_LABEL, after.as_deref());
        }
    }

    /// Asks the tool's own check, and then a person.
    async fn inquire(
        &self,
        call: &Call,
        origin: Option<CallOrigin>,
        failure: &Failure,
        trail: &mut Trail,
        asks_nobody: bool,
    ) -> Outcome {
        let tool = &call.planned.tool;
        let mut reason = truncate(failure.message(), MAX_REASON_CHARS);
        let unknown = || {
            let message = format_args!(
                "the outcome is unknown: the call may or may not have had its effect ({failure})"
            );
            let code = failure.code().map(str::to_owned);
            Err(ToolError { code, ..ToolError::new(ToolErrorKind::OutcomeUnknown, message) })
        };
        if self.cut.is_raised() {
            return unknown();
        }

        let request = || ToolRequest { repeats: origin.clone(), ..self.tool_request(call) };
        let mut checked = self.check(call, request(), true).await;
        if let Err(failure) = &checked
            && !self.cut.is_raised()
        {
            reason += &format!(
                "; the tool's check failed: {}",
                truncate(failure.message(), MAX_REASON_CHARS)
            );
            checked = self.check(call, request(), false).await;
        }
        let (finding, idempotency_key, stand_in) = match checked {
            Ok(CheckOutput { finding, idempotency_key, stand_in }) => {
                (finding, idempotency_key, stand_in)
            }
            Err(_) => (Finding::Unknown, None, None),
        };
        match finding {
            Finding::Happened(result) => return self.resolved(call, Some(result), None),
            Finding::DidNotHappen => return self.resolved(call, None, None),
            Finding::Unknown if asks_nobody || self.cut.is_raised() => return unknown(),
            Finding::Unknown => {}
        }

        let asked = self.ask(Await::UnknownOutcome(AwaitUnknownOutcome {
            id: format!("{}_outcome", call.id),
            prompt: format!("Did this call of {tool} have its effect?"),
            tool_name: tool.clone(),
            tool_call_id: call.id.clone(),
            payload: call.planned.payload.clone(),
            reason: spell_out_hidden(&reason).to_string(),
            idempotency_key,
        }));
        self.announce_pause();
        let answer = self.answer_to(&asked).await;
        let outcome = match answer.as_deref() {
            Some(Answer::Resolution(resolution)) => {
                if resolution.happened && resolution.result.is_none() {
                    trail.stand_in = Some(StandIn::ForLostResult);
                }
                let result = resolution.result.clone().or(stand_in).unwrap_or_default();
                self.resolved(call, resolution.happened.then_some(result), Some(&resolution.by))
            }
            _ => unknown(),
        };
        self.announce_resume();
        outcome
    }

    /// `result` is absent if the call had no effect.
    fn resolved(&self, call: &Call, result: Option<Value>, by: Option<&Requester>) -> Outcome {
        self.settle_effects_of(&call.id);
        self.emit(Hook::OutcomeResolved(Box::new(OutcomeResolved {
            tool_name: call.planned.tool.clone(),
            tool_call_id: call.id.clone(),
            happened: result.is_some(),
            resolved_by: by.cloned(),
        })));
        let no_effect = "the call was cut off before it had any effect, so it can be made again";
        result.map_or_else(|| Err(ToolError::new(ToolErrorKind::DidNotHappen, no_effect)), plain)
    }

    pub async fn check(
        &self,
        call: &Call,
        request: ToolRequest,
        runs_tools_check: bool,
    ) -> Result<CheckOutput, Failure> {
        let timeout = match &call.planned.route {
            Route::Native(execution) => execution.timeout.unwrap_or(DEFAULT_TIMEOUT),
            _ => DEFAULT_TIMEOUT,
        };
        let request =
            CheckRequest { tool: call.planned.tool.clone(), call: request, runs_tools_check };
        let activity = self.ctx.activity(check_activity(&self.input.agent_id), &request);
        let activity = activity.timeout(timeout).cancel_grace(Duration::ZERO);
        self.work(activity, self.cut.raised()).await
    }
}
