//! One turn's tool calls and questions: which may go on, and what their results add up to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::calls::{Call, Ended};
use super::run::{Run, RunState};
use super::{CallOrigin, ChildNews, PlanOutput, PolicyRequest, Route, policy_activity};
use crate::awaits::{Answer, Await, AwaitClarification};
use crate::events::{Hook, Phase};
use crate::model::{Message, Part};
use crate::outcome::{Limit, RunError};
use crate::policy::OnMissingFields;
use crate::tool::{RetryHint, ToolError, ToolErrorKind};

/// A plan whose calls have not all ended, and how far each has got. A retry goes on from this.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct OpenBatch {
    pub plan: Box<PlanOutput>,
    pub(super) calls: Vec<CallProgress>,
    /// The run's own messages and results, and its tool calls in all, before the plan.
    pub messages_before: usize,
    pub results_before: usize,
    pub tool_calls_before: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct CallProgress {
    pub id: String,
    pub is_approved: bool,
    /// Present once its activity has been scheduled.
    pub origin: Option<CallOrigin>,
    pub has_child: bool,
    pub ended: Option<Ended>,
}

impl Call {
    /// Questions are an await, which no policy or cap stands in the way of. Nor can one undo what a
    /// failed run has begun.
    fn is_governed(&self) -> bool {
        matches!(self.planned.route, Route::Native(_) | Route::Agent(_) | Route::External)
            && !self.was_begun
    }
}

impl Run {
    /// Does what is left of the batch in which the run that this one retries has failed.
    pub async fn take_up(&self, batch: &OpenBatch) -> Option<Limit> {
        self.state.update(|state| state.people.has_held_plan = true);
        let mut plan = batch.plan.clone();
        plan.text_was_streamed = false;
        plan.thinking_was_streamed = false;
        self.carry_out(plan, batch.calls.clone()).await
    }

    /// Does what the plan asks. `earlier` has how far its calls have got, if they have been begun
    /// before. Returns the limit that was hit, if one was.
    pub async fn carry_out(
        &self,
        mut plan: Box<PlanOutput>,
        earlier: Vec<CallProgress>,
    ) -> Option<Limit> {
        let turn = self.state.read(|state| state.turn);
        let mut calls = self.open_batch(&mut plan, earlier, turn);
        if plan.text.is_empty() && !plan.clarifications.is_empty() {
            // Without the question, the model could not tell what the answer is to.
            plan.text = plan
                .clarifications
                .iter()
                .map(|request| request.question.as_str())
                .collect::<Vec<_>>()
                .join("\n");
            plan.text_was_streamed = true;
        }
        let tool_use = |call: &Call| Part::ToolUse {
            id: call.id.clone(),
            name: call.planned.tool.clone(),
            input: call.planned.payload.clone(),
        };
        self.speak(&plan, calls.iter().map(tool_use).collect());
        plan.retry_hint.iter().for_each(|hint| self.emit(Hook::RetryHint(Box::new(hint.clone()))));

        let disabled = if plan.needs_policy {
            Box::pin(self.consult_policy(&mut calls, plan.retry_hint.take())).await
        } else {
            None
        };
        self.hold_if_paused().await;
        let capped = self.charge_calls(&mut calls);
        if !calls.is_empty() {
            self.enter(Phase::ExecutingTools);
            self.tell_parent(ChildNews::Calls(
                self.state.read(|state| state.results.len() + calls.len()) as u32,
            ))
            .await;
        }
        // A run that is about to be finalized asks nobody.
        let limit = disabled.or(capped);
        let clarifications = plan.clarifications.drain(..).filter(|_| limit.is_none()).collect();
        drop(plan);
        self.ask_about(&mut calls, turn);
        let answers = self.clarify(clarifications, "clarify");
        let ((), answers) = self.ctx.join(self.run_calls(calls), answers).await;
        let missing = self.settle();
        answers.into_iter().for_each(|answer| self.remember(Message::user(answer)));
        let too_many_failures = self.state.read(|state| state.caps.remaining_failures() == Some(0));
        let limit = self
            .cut
            .is_raised()
            .then_some(Limit::TimeBudget)
            .or(limit)
            .or(too_many_failures.then_some(Limit::FailureCap))
            .or(self.repeats_itself().then_some(Limit::Repetition));
        match missing.filter(|_| limit.is_none()) {
            Some(hint) => Box::pin(self.handle_missing_fields(hint)).await,
            None => limit,
        }
    }

    fn call_id(&self, turn: u32, index: usize) -> String {
        let (mut turn_digits, mut index_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        ["call", &self.tag, turn_digits.format(turn), index_digits.format(index)].join("_")
    }

    fn open_batch(
        &self,
        plan: &mut PlanOutput,
        earlier: Vec<CallProgress>,
        turn: u32,
    ) -> Vec<Call> {
        let kept_plan = Box::new(plan.clone());
        let mut progress = earlier;
        for index in progress.len()..plan.calls.len() {
            progress.push(CallProgress { id: self.call_id(turn, index + 1), ..Default::default() });
        }
        let planned = std::mem::take(&mut plan.calls).into_iter().zip(&progress).enumerate();
        let calls =
            planned.map(|(index, (call, progress))| Call::new(index, call, progress)).collect();
        self.state.update(|state| {
            state.before_turn = None;
            state.batch = Some(OpenBatch {
                plan: kept_plan,
                calls: progress,
                messages_before: state.ledger.settled_len(),
                results_before: state.results.len(),
                tool_calls_before: state.caps.tool_calls,
            })
        });
        calls
    }

    pub fn progress_of(&self, call: &Call) -> CallProgress {
        let read = |state: &RunState| state.batch.as_ref()?.calls.get(call.index).cloned();
        self.state.read(read).unwrap_or_default()
    }

    pub fn origin_of(&self, call: &Call) -> Option<CallOrigin> {
        self.state.read(|state| state.batch.as_ref()?.calls.get(call.index)?.origin.clone())
    }

    pub fn note_progress(&self, call: &Call, change: impl FnOnce(&mut CallProgress)) {
        self.state.update(|state| {
            let progress = state.batch.as_mut().and_then(|batch| batch.calls.get_mut(call.index));
            debug_assert!(progress.is_some(), "a call has outlived its batch");
            if let Some(progress) = progress {
                change(progress);
            }
        });
    }

    async fn run_calls(&self, mut calls: Vec<Call>) {
        // A lone call needs no waker and no memory of its own.
        if let [call] = &mut calls[..] {
            return self.run_call(call).await;
        }
        self.ctx.join_all(calls.iter_mut().map(|call| self.run_call(call))).await;
    }

    /// Fails closed: without a decision, nothing runs.
    async fn consult_policy(&self, calls: &mut [Call], hint: Option<RetryHint>) -> Option<Limit> {
        let governed = calls.iter().filter(|call| call.is_governed());
        let tools: BTreeSet<_> = governed.map(|call| call.planned.tool.clone()).collect();
        if tools.is_empty() {
            return None;
        }
        let retry_hint = hint.or_else(|| self.state.read(|state| state.last_hint.clone()));
        let request =
            PolicyRequest { run: self.context(), tools: tools.into_iter().collect(), retry_hint };
        let timeout = Duration::from_millis(self.policy(|policy| policy.planner_timeout_ms));
        let call = self
            .ctx
            .activity(policy_activity(&self.input.agent_id), &request)
            .timeout(timeout)
            .cancel_grace(Duration::ZERO);
        let decision = match self.work(call, self.cut.raised()).await {
            Ok(decision) => decision,
            // Either way the run is now cut short, which keeps every call from running.
            Err(_) if self.cut.is_raised() => return None,
            Err(failure) => {
                self.abort_with(Some(RunError::of(&failure)));
                return None;
            }
        };
        for call in calls.iter_mut().filter(|call| call.is_governed()) {
            if decision.disable_tools || !decision.allowed_tools.contains(&call.planned.tool) {
                call.planned.route = Route::Refused(ToolError::unavailable(
                    &call.planned.tool,
                    "the policy does not allow this tool now",
                ));
            }
        }
        for (name, value) in &decision.labels {
            if self.state.update(|state| state.labels.insert(name.clone(), value.clone())).as_ref()
                != Some(value)
            {
                self.set_label(name, Some(value));
            }
        }
        self.state.update(|state| {
            let replace = |cap: &mut u32, new: u32| *cap = if new > 0 { new } else { *cap };
            replace(&mut state.caps.max_tool_calls, decision.max_tool_calls);
            replace(
                &mut state.caps.max_consecutive_failed_tool_calls,
                decision.max_consecutive_failed_tool_calls,
            );
        });
        let limit = decision.disable_tools.then_some(Limit::ToolsDisabled);
        self.emit(Hook::PolicyDecision(decision));
        limit
    }

    /// Calls that can run get what is left of the cap first. The others count too, or a planner
    /// that only makes bad calls would never be stopped.
    fn charge_calls(&self, calls: &mut [Call]) -> Option<Limit> {
        let left = self
            .state
            .read(|state| state.caps.remaining_tool_calls())
            .map_or(usize::MAX, |left| left as usize);
        let asked = calls
            .iter()
            .filter(|call| !matches!(call.planned.route, Route::Questions { .. }))
            .count();
        for call in calls.iter_mut().filter(|call| call.is_governed()).skip(left) {
            let used_up = "the run has used up its tool calls";
            call.planned.route = Route::Refused(ToolError::new(ToolErrorKind::Refused, used_up));
        }
        self.state.update(|state| {
            state.caps.tool_calls = state.caps.tool_calls.saturating_add(asked.min(left) as u32)
        });
        (asked > left).then_some(Limit::ToolCap)
    }

    /// Asks now, and returns a future of the answers that are not empty, in the order asked.
    fn clarify(
        &self,
        requests: Vec<AwaitClarification>,
        kind: &str,
    ) -> impl Future<Output = Vec<String>> + use<'_> {
        let (turn, is_cut) = (self.state.read(|state| state.turn), self.cut.is_raised());
        let ask = |(request, index)| {
            self.ask(Await::Clarification(AwaitClarification {
                id: format!("{kind}_{}_{turn}_{index}", self.tag),
                ..request
            }))
        };
        let asked: Vec<_> = requests.into_iter().zip(1u32..).filter(|_| !is_cut).map(ask).collect();
        self.announce_pause();
        let answers = self.ctx.join_all(asked.into_iter().map(move |asked| async move {
            let answer = self.answer_to(&asked).await;
            self.announce_resume();
            answer
        }));
        async move {
            let text = |answer: Option<Arc<Answer>>| {
                if let Answer::Clarification(text) = &*answer? { Some(text.clone()) } else { None }
            };
            answers.await.into_iter().filter_map(text).filter(|text| !text.is_empty()).collect()
        }
    }

    /// Closes the batch, and returns the first hint of missing fields.
    fn settle(&self) -> Option<RetryHint> {
        self.state.update(|state| {
            let (ended, is_of_model) = close_batch(state);
            let mut hints = ended
                .iter()
                .filter(|ended| !ended.was_refused)
                .filter_map(|ended| ended.result.retry_hint());
            state.last_hint = hints.clone().next().cloned();
            let missing = hints.find(|hint| !hint.missing_fields.is_empty()).cloned();
            let failed = &mut state.caps.consecutive_failed_tool_calls;
            if ended.iter().any(|ended| ended.result.outcome.is_ok()) {
                *failed = 0;
            } else if !ended.is_empty() {
                *failed = failed.saturating_add(1);
            }
            if is_of_model && self.rules.stops_repetition {
                state.repetition.add(ended.iter().map(|ended| &ended.result));
            }
            Arc::make_mut(&mut state.results).extend(ended.into_iter().map(|ended| ended.result));
            missing
        })
    }

    async fn handle_missing_fields(&self, hint: RetryHint) -> Option<Limit> {
        match self.policy(|policy| policy.on_missing_fields) {
            None | Some(OnMissingFields::Resume) => None,
            Some(OnMissingFields::Finalize) => Some(Limit::FailureCap),
            Some(OnMissingFields::AwaitClarification) => {
                let RetryHint {
                    tool: restrict_to_tool,
                    missing_fields,
                    example_input,
                    clarifying_question,
                    ..
                } = hint;
                let question = clarifying_question
                    .unwrap_or_else(|| format!("Please provide {}.", missing_fields.join(", ")));
                self.remember(Message::assistant(&question));
                let request = AwaitClarification {
                    id: String::new(),
                    question,
                    missing_fields,
                    restrict_to_tool,
                    example_input,
                };
                self.clarify(vec![request], "fields")
                    .await
                    .into_iter()
                    .for_each(|answer| self.remember(Message::user(answer)));
                None
            }
        }
    }
}

/// The ends of the batch's calls, and whether a model has planned them.
fn close_batch(state: &mut RunState) -> (Vec<Ended>, bool) {
    // The run is about to fail, and its retry will want to know which calls have really ended.
    let batch = if state.fatal.is_some() { state.batch.clone() } else { state.batch.take() };
    let Some(batch) = batch else {
        debug_assert!(false, "a batch was closed twice");
        return (Vec::new(), false);
    };
    (batch.calls.into_iter().filter_map(|call| call.ended).collect(), batch.plan.is_of_model)
}
