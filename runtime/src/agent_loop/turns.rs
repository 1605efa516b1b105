//! Plan, execute, resume: a run from its start to its one terminal event.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Context, Either, Failure};

use super::run::Run;
use super::version::Rules;
use super::{
    LATEST_TURN, PlanOutput, PlanRequest, RunInput, plan_activity, plan_call, prepare_activity,
};
use crate::error::Error;
use crate::events::{Hook, Phase, Progress, Thought};
use crate::model::{Ledger, Message, Part, Role};
use crate::names::{RUNNING, STATE_LABEL};
use crate::outcome::{ErrorKind, Limit, RunError, RunOutcome, RunOutput};
use crate::planner::PlanView;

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
    let ledger = Ledger::new(messages.clone());
    let rules = Rules::pick(&ctx, input.loop_version, preferred_version);
    let run = Arc::new(Run::new(&ctx, input, rules, ledger.clone().unwrap_or_default()));
    run.announce_memory();
    run.answer_transcript_queries();
    run.listen_to_people();
    let checked = ledger.map(drop).map_err(Error::into_failure);
    async move {
        let ending = match Box::pin(run.prepare(&ctx, messages, checked)).await {
            Ok(()) => match ctx.race(run.supervise(began), run.take_turns()).await {
                Either::Second(ending) => ending,
            },
            Err(failure) if failure.is_canceled() => Ending::Aborted,
            Err(failure) => Ending::Failed(RunError::of(&failure)),
        };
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
            let latest = self.ctx.activity(LATEST_TURN, &self.input.session_id).await?;
            self.state.update(|state| state.continues = latest);
        }
        self.set_label(STATE_LABEL, Some(RUNNING));
        Ok(())
    }

    fn continues(&self) -> Option<String> {
        self.state.read(|state| state.continues.clone())
    }

    async fn take_turns(&self) -> Ending {
        let limit = loop {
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
            if let Some(limit) = self.carry_out(plan).await {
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

    /// Downtime counts against a time budget and its grace alone. At another limit, a call whose
    /// grace ran out while the worker was down is made again.
    async fn plan_within_grace(&self, limit: Limit) -> Result<Box<PlanOutput>, Failure> {
        const NOTICED_WITHIN: Duration = Duration::from_secs(1);
        let grace = Duration::from_millis(self.policy(|policy| policy.finalizer_grace_ms));
        loop {
            let deadline = self.ctx.now() + grace;
            let plan = self.plan(Some(limit)).await;
            let was_down = self.ctx.now().since(deadline) > NOTICED_WITHIN;
            if plan.is_ok() || !was_down || self.cut.is_raised() {
                return plan;
            }
        }
    }

    async fn plan(&self, finalizing: Option<Limit>) -> Result<Box<PlanOutput>, Failure> {
        self.take_added_messages();
        let (turn, view) = self.state.update(|state| {
            state.turn += 1;
            let (messages, results, reminders) = (
                state.ledger.messages(),
                state.results.clone(),
                state.reminders.take_due(state.turn),
            );
            (state.turn, PlanView { messages, results, last_batch: state.last_batch, reminders })
        });
        let (tools, continues) = (self.input.tools.clone(), self.continues());
        let request = PlanRequest { run: self.context(), turn, finalizing, tools, continues };
        let call = self.policy(|policy| {
            let call = self
                .ctx
                .activity(plan_activity(&self.input.agent_id), &request)
                .derived(Arc::new(view));
            let call = call
                .retry(policy.planner_retry.clone().unwrap_or_default())
                .cancel_grace(Duration::ZERO);
            match finalizing {
                Some(_) => call.schedule_to_close(Duration::from_millis(policy.finalizer_grace_ms)),
                None => call.timeout(Duration::from_millis(policy.planner_timeout_ms)),
            }
        });
        drop(request);
        let stop = if finalizing.is_some() { &self.abort } else { &self.cut };
        let mut plan =
            self.work(call, stop.raised()).await.inspect_err(|_| self.withdraw_streamed_text())?;
        self.state.update(|state| {
            state.usage.add(&plan.usage);
            plan.reminders.drain(..).for_each(|change| state.reminders.apply(change));
            state.last_batch = state.results.len();
        });
        Ok(plan)
    }

    /// What the last planner call streamed is not going into the transcript.
    fn withdraw_streamed_text(&self) {
        self.emit(Hook::AttemptReset { call: plan_call(self.state.read(|state| state.turn)) });
    }

    fn answer(&self, plan: PlanOutput, limit: Option<Limit>) -> Ending {
        self.speak(&plan, Vec::new());
        Ending::Answered { text: plan.text, limit }
    }

    /// Publishes what the plan says, unless it was streamed, and adds it to the transcript.
    pub fn speak(&self, plan: &PlanOutput, tool_uses: Vec<Part>) {
        for (thinking, index) in
            plan.thinking.iter().zip(0..).filter(|_| !plan.thinking_was_streamed)
        {
            self.emit(Hook::ThinkingBlock(Thought::whole(thinking.clone(), index)));
        }
        plan.notes.iter().for_each(|note| self.emit(Hook::PlannerNote { note: note.clone() }));
        let text = Some(&plan.text).filter(|text| !text.is_empty());
        if let Some(text) = text.filter(|_| !plan.text_was_streamed) {
            self.emit(Hook::AssistantMessage { text: text.clone() });
        }
        let parts =
            plan.thinking.iter().cloned().map(Part::Thinking).chain(text.cloned().map(Part::Text));
        let mut message = Message::new(Role::Assistant, parts.collect());
        if !message.parts.is_empty() {
            self.emit(Hook::MemoryAppended { message: message.clone() });
        }
        // The transcript keeps it for the rest of the run.
        message.parts.reserve_exact(tool_uses.len());
        message.parts.extend(tool_uses);
        self.state.update(|state| state.ledger.push(message));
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
            Ending::Failed(error) => (Progress::failed(error.clone()), Err(error.to_failure())),
            Ending::Aborted => (Progress::canceled(), Err(Failure::canceled())),
        };
        self.emit(Hook::RunCompleted(Box::new(progress)));
        outcome
    }
}
