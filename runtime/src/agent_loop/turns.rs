//! Plan, execute, resume: a run from its start to its one terminal event.

use std::sync::Arc;

use cairnflow_engine::{Context, Either, Failure};

use super::run::Run;
use super::version::Rules;
use super::{LATEST_TURN, LATEST_TURN_OF_AGENT, PlanOutput, RunInput, prepare_activity};
use crate::conversation::Refused;
use crate::events::{Hook, Phase, Progress, Thought};
use crate::model::{BlockOrder, Ledger, Message, Part, Piece, Role};
use crate::names::{RUNNING, STATE_LABEL};
use crate::outcome::{ErrorKind, Limit, RunError, RunOutcome, RunOutput};
use crate::planner::MAX_TOKENS;

enum Ending {
    Answered {
        text: String,
        limit: Option<Limit>,
    },
    Failed(RunError),
    /// By a request to cancel, or by a fault that the state holds.
    Aborted,
}

/// Not an async function, whose future would hold the input twice for as long as the run lasts.
pub(super) fn agent_run(
    ctx: Context,
    mut input: RunInput,
    preferred_version: u32,
) -> impl Future<Output = Result<RunOutcome, Failure>> {
    let (began, messages) = (ctx.now(), std::mem::take(&mut input.messages));
    let rules = Rules::pick(&ctx, input.loop_version, preferred_version);
    let (ledger, checked) = match Ledger::sorting(messages.clone(), !rules.keeps_block_order) {
        Ok(ledger) => (ledger, Ok(())),
        Err(error) => (Ledger::default(), Err(error.into_failure())),
    };
    let run = Arc::new(Run::new(&ctx, input, rules, ledger));
    run.announce_memory();
    run.answer_for_conversation();
    run.answer_for_retry();
    run.listen_to_people();
    async move {
        let ending = match Box::pin(run.prepare(&ctx, messages, checked)).await {
            Ok(()) => match ctx.race(run.supervise(began), run.take_turns()).await {
                Either::Second(ending) => ending,
            },
            Err(failure) if failure.is_canceled() => Ending::Aborted,
            Err(failure) => Ending::Failed(RunError::of(&failure)),
        };
        if run.input.caution.is_some() {
            Box::pin(run.tell_parent_of_unsettled()).await;
        }
        run.finish(ending)
    }
}

impl Run {
    /// Announces the run, even if its messages have not `checked` out, and settles its policy.
    async fn prepare(
        &self,
        unshielded: &Context,
        messages: Vec<Message>,
        checked: Result<(), Failure>,
    ) -> Result<(), Failure> {
        let joined = self.join_conversation().await;
        self.emit(Hook::RunStarted {
            messages,
            labels: self.input.labels.clone(),
            parent_tool_call_id: self.parent_call_id(),
            continues_run_id: self.continues(),
            retries_run_id: self.input.retries.as_ref().and(self.continues()),
        });
        self.enter(Phase::Prompted);
        joined.and(checked)?;
        let policy = match self.input.policy.clone() {
            Some(policy) => policy,
            None => unshielded.activity(prepare_activity(&self.input.agent_id), &()).await?,
        };
        self.state.update(|state| {
            state.caps.max_tool_calls = policy.max_tool_calls;
            state.caps.max_consecutive_failed_tool_calls = policy.max_consecutive_failed_tool_calls;
            state.policy = Some(policy);
        });
        Ok(())
    }

    /// Later turns go on only from runs that have a state label, so one that fails here cuts nothing off.
    async fn join_conversation(&self) -> Result<(), Failure> {
        if self.input.continues_session {
            let RunInput { session_id, agent_id, own_agent_only, .. } = &self.input;
            let latest = if *own_agent_only {
                let request = (session_id.clone(), agent_id.clone());
                self.ctx.activity(LATEST_TURN_OF_AGENT, &request).await?
            } else {
                self.ctx.activity(LATEST_TURN, session_id).await?
            };
            let now = self.ctx.now();
            self.state.update(|state| {
                state.continues = latest;
                state.notes_mut().joined_at = Some(now);
            });
        }
        self.state.update(|state| state.has_joined = true);
        self.set_label(STATE_LABEL, Some(RUNNING));
        Ok(())
    }

    pub fn continues(&self) -> Option<String> {
        self.state.read(|state| state.continues.clone())
    }

    async fn take_turns(&self) -> Ending {
        let mut left_open = self.input.retries.as_ref().and_then(|retry| retry.batch.as_deref());
        let limit = loop {
            if let Some(batch) = left_open.take()
                && let Some(limit) = Box::pin(self.take_up(batch)).await
            {
                break limit;
            }
            self.hold_if_paused().await;
            if self.cut.is_raised() {
                break Limit::TimeBudget;
            }
            if self.ctx.history_is_nearly_full() {
                break Limit::HistoryCap;
            }
            self.enter(Phase::Planning);
            let plan = match self.plan(None).await {
                Ok(plan) => plan,
                Err(_) if self.cut.is_raised() => break Limit::TimeBudget,
                Err(failure) => return Ending::Failed(RunError::of(&failure)),
            };
            self.hold_if_paused().await;
            if self.abort.is_raised() {
                return Ending::Aborted;
            }
            // What someone added on resuming must reach the planner before the run may end.
            if plan.is_answer() && !self.has_added_messages() {
                self.enter(Phase::Synthesizing);
                return self.answer(*plan, None);
            }
            if let Some(limit) = self.carry_out(plan, Vec::new()).await {
                break limit;
            }
        };
        Box::pin(self.finalize(limit)).await
    }

    /// One last planner call, without tools.
    async fn finalize(&self, limit: Limit) -> Ending {
        self.hold_if_paused().await;
        if self.abort.is_raised() {
            return Ending::Aborted;
        }
        self.state.update(|state| state.people.is_too_late_to_pause = true);
        self.enter(Phase::Synthesizing);
        let reason = match self.plan_within_grace(limit).await {
            _ if self.abort.is_raised() => return Ending::Aborted,
            Ok(plan) if plan.is_answer() => return self.answer(*plan, Some(limit)),
            Ok(_) => {
                self.withdraw_streamed_text();
                "the planner asked for more".to_owned()
            }
            Err(failure) => failure.to_string(),
        };
        Ending::Failed(RunError::new(
            ErrorKind::Limit(limit),
            &format!("no final answer came after the limit was hit: {reason}"),
        ))
    }

    fn answer(&self, plan: PlanOutput, limit: Option<Limit>) -> Ending {
        self.speak(&plan, Vec::new());
        Ending::Answered { text: plan.text, limit }
    }

    /// Publishes what the plan says, unless it was streamed, and adds it to the transcript.
    pub fn speak(&self, plan: &PlanOutput, tool_uses: Vec<Part>) {
        if plan.repeats_text {
            return;
        }
        if !plan.thinking_was_streamed {
            for (thinking, index) in plan.thinking.iter().zip(0..) {
                self.emit(Hook::ThinkingBlock(Thought::whole(thinking.clone(), index)));
            }
        }
        for note in &plan.notes {
            self.emit(Hook::PlannerNote { note: note.clone() });
        }
        if !plan.text.is_empty() && !plan.text_was_streamed {
            self.emit(Hook::AssistantMessage { text: plan.text.clone() });
        }
        let usual = BlockOrder::default();
        let order = if self.rules.keeps_block_order { &plan.order } else { &usual };
        let as_part = |piece| match piece {
            Piece::Thinking(thinking) => Part::Thinking(thinking),
            Piece::Text(text) => Part::Text(text),
            Piece::Call(tool_use) => tool_use,
        };
        let pieces = order.arrange(plan.thinking.clone(), plan.text.clone(), tool_uses);
        let parts: Vec<_> = pieces.into_iter().map(as_part).collect();
        let said = parts.iter().filter(|part| !matches!(part, Part::ToolUse { .. }));
        let said = Message::new(Role::Assistant, said.cloned().collect());
        if !said.parts.is_empty() {
            self.emit(Hook::MemoryAppended { message: said });
        }
        self.state.update(|state| state.ledger.push_response(Message::new(Role::Assistant, parts)));
    }

    /// Keeps later turns from paying for a request that the provider would not take.
    fn note_refusal(&self, error: &RunError) {
        let refusal = match error.kind {
            ErrorKind::ContextOverflow => Refused::AsTooLong,
            ErrorKind::InvalidRequest if error.code.as_deref() != Some(MAX_TOKENS) => {
                Refused::AsInvalid
            }
            _ => return,
        };
        self.state.update(|state| {
            let answered_edits = state.answered_edits.as_deref().cloned();
            let notes = state.notes_mut();
            notes.refused = Some(refusal);
            notes.edits = answered_edits;
        });
    }

    /// The terminal event shares a step with the end of the workflow, so there is exactly one.
    fn finish(&self, ending: Ending) -> Result<RunOutcome, Failure> {
        let (fatal, tool_calls, usage) = self
            .state
            .read(|state| (state.fatal.clone(), state.caps.tool_calls, state.usage.clone()));
        let (progress, outcome) = match fatal.map_or(ending, Ending::Failed) {
            Ending::Answered { text, limit } => (
                Progress::completed(limit),
                Ok(RunOutcome::Completed(RunOutput::new(text, limit, tool_calls, usage))),
            ),
            Ending::Failed(error) => {
                self.note_refusal(&error);
                (Progress::failed(error.clone()), Err(error.to_failure()))
            }
            Ending::Aborted => (Progress::canceled(), Err(Failure::canceled())),
        };
        self.emit(Hook::RunCompleted(Box::new(progress)));
        outcome
    }
}
