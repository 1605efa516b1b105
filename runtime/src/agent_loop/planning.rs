//! One turn's planner call: its attempts, the waits between them, and the edits that make it fit.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Either, Failure, Retry, Timestamp};

use super::handover::BeforeTurn;
use super::run::{Run, RunState};
use super::{Edit, PlanOutput, PlanRequest, SUMMARY_UNAVAILABLE, plan_activity, plan_call};
use crate::conversation::{Aside, Edits};
use crate::events::{Hook, RetryScheduled};
use crate::model::{Message, ModelError};
use crate::outcome::{ErrorKind, Limit, RunError};
use crate::planner::{EMPTY_RESPONSE, PlanView, Reminder, ViewState, reminder_aside};

const DEFAULT_OUTAGE_BUDGET: Duration = Duration::from_secs(600);
/// Any failure that may pass gets so many, whatever is left of the outage budget.
const MIN_ATTEMPTS: u32 = 3;
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// So many system prompts and tool lists are remembered as having a copy.
const MAX_COPIES: usize = 4;

/// A planner call that is under way.
struct Turn {
    number: u32,
    finalizing: Option<Limit>,
    reminders: Vec<Reminder>,
    due: Vec<Aside>,
    attempts: u32,
    edits: u32,
    skips_summary: bool,
    /// Failed attempts since the last that got anywhere, and the time that they and their waits took.
    failures: u32,
    outage: Duration,
    /// When the grace of a final call runs out.
    deadline: Timestamp,
}

/// Whether the model is busy, down or silent. An empty response is none of these, and is paid for.
fn is_outage(failure: &Failure) -> bool {
    let kind = failure.details::<ModelError>().map(|error| error.kind);
    matches!(kind, Some(ErrorKind::RateLimited | ErrorKind::Unavailable | ErrorKind::Timeout))
        && failure.code() != Some(EMPTY_RESPONSE)
}

impl Run {
    pub async fn plan(&self, finalizing: Option<Limit>) -> Result<Box<PlanOutput>, Failure> {
        self.plan_turn(&mut self.begin_turn(finalizing)).await
    }

    /// Downtime counts against a time budget and its grace alone. At another limit, a call whose
    /// grace ran out while the worker was down is made again.
    pub async fn plan_within_grace(&self, limit: Limit) -> Result<Box<PlanOutput>, Failure> {
        const NOTICED_WITHIN: Duration = Duration::from_secs(1);
        loop {
            let mut turn = self.begin_turn(Some(limit));
            let plan = self.plan_turn(&mut turn).await;
            let was_down = self.ctx.now().since(turn.deadline) > NOTICED_WITHIN;
            if plan.is_ok() || !was_down || self.cut.is_raised() {
                return plan;
            }
        }
    }

    fn grace(&self) -> Duration {
        Duration::from_millis(self.policy(|policy| policy.finalizer_grace_ms))
    }

    fn begin_turn(&self, finalizing: Option<Limit>) -> Turn {
        self.take_added_messages();
        let deadline = self.ctx.now() + self.grace();
        self.state.update(|state| {
            if state.before_turn.is_none() {
                state.before_turn = Some(BeforeTurn::of(state));
            }
            state.turn += 1;
            let reminders = state.reminders.take_due(state.turn);
            let mut due = Vec::new();
            if self.rules.sends_a_view {
                let messages = state.ledger.messages();
                due.extend(reminder_aside(&reminders, &messages));
                due.extend(finalizing.map(|limit| {
                    // It stays in the view, where it must not keep later turns from their tools.
                    let words = limit.closing_words() + " This holds for this answer only.";
                    Aside { before: messages.len(), message: Message::system(words) }
                }));
            }
            Turn {
                number: state.turn,
                finalizing,
                reminders,
                due,
                attempts: 0,
                edits: 0,
                skips_summary: false,
                failures: 0,
                outage: Duration::ZERO,
                deadline,
            }
        })
    }

    async fn plan_turn(&self, turn: &mut Turn) -> Result<Box<PlanOutput>, Failure> {
        loop {
            let began = self.ctx.now();
            let outcome = self.attempt(turn).await;
            turn.attempts += 1;
            match outcome {
                Ok(mut plan) => {
                    self.state.update(|state| state.usage.add(&plan.usage));
                    if plan.only_edits && plan.text_was_streamed {
                        self.withdraw_streamed_text();
                    }
                    if let Some(edit) = plan.edit.take() {
                        self.take_edit(*edit);
                    }
                    if !plan.only_edits {
                        self.state.update(|state| {
                            state.take_plan(&mut plan, turn);
                            state.notes_mut().has_inherited = self.rules.sends_a_view;
                        });
                        return Ok(plan);
                    }
                    turn.edits += 1;
                    turn.failures = 0;
                }
                Err(failure) => {
                    self.withdraw_streamed_text();
                    Box::pin(self.prepare_next_attempt(turn, failure, began)).await?;
                }
            }
        }
    }

    /// Whether the loop retries a failed attempt itself. A policy's own retry is the engine's to follow.
    fn retries_by_itself(&self) -> bool {
        self.rules.outlasts_outages && self.policy(|policy| policy.planner_retry.is_none())
    }

    async fn attempt(&self, turn: &mut Turn) -> Result<Box<PlanOutput>, Failure> {
        let mut timeout = Duration::from_millis(self.policy(|policy| policy.planner_timeout_ms));
        if turn.finalizing.is_some() {
            // With time left, each attempt has the whole grace, so that an outage can be waited out.
            if !self.cut.is_raised() {
                turn.deadline = self.ctx.now() + self.grace();
            }
            timeout = turn.deadline.since(self.ctx.now());
        }
        let retry = if self.retries_by_itself() {
            Retry::never()
        } else {
            self.policy(|policy| policy.planner_retry.clone().unwrap_or_default())
        };
        let request = PlanRequest {
            run: self.context(),
            turn: turn.number,
            finalizing: turn.finalizing,
            tools: self.input.tools.clone(),
            continues: self.continues(),
        };
        let call = (self.ctx.activity(plan_activity(&self.input.agent_id), &request))
            .derived(Arc::new(self.view(turn, timeout)))
            .retry(retry)
            .cancel_grace(Duration::ZERO);
        drop(request);
        match turn.finalizing {
            Some(_) => self.work(call.schedule_to_close(timeout), self.abort.raised()).await,
            None => self.work(call.timeout(timeout), self.cut.raised()).await,
        }
    }

    fn view(&self, turn: &Turn, timeout: Duration) -> PlanView {
        self.state.read(|state| PlanView {
            messages: state.ledger.messages(),
            results: state.results.clone(),
            last_batch: state.last_batch,
            reminders: turn.reminders.clone(),
            notes: state.notes.clone(),
            began: self.began,
            max_calls_per_response: state.policy.as_ref().and_then(|it| it.max_calls_per_response),
            state: self.rules.sends_a_view.then(|| ViewState {
                asides: state.asides.clone(),
                due: turn.due.clone(),
                standing: state.reminders.standing(),
                edits: state.edits.last().cloned(),
                edit_count: state.edits.len(),
                edits_this_turn: turn.edits,
                earlier_attempts: turn.attempts,
                skips_summary: turn.skips_summary,
                timeout_ms: timeout.as_millis().try_into().unwrap_or(u64::MAX),
            }),
        })
    }

    fn take_edit(&self, Edit { edits, report, is_provisional }: Edit) {
        let Some(report) = report else { return };
        self.emit(Hook::ContextEdited(Box::new(report)));
        self.state.update(|state| {
            // A summary has been paid for, so the next turn has it even if this run is cut short.
            let follows_lasting = state.notes.edits.as_ref() == state.edits.last().map(|it| &**it);
            if follows_lasting && !is_provisional {
                state.notes_mut().edits = Some(edits.clone());
            }
            state.edits.push(Arc::new(edits));
        });
    }

    /// Waits until the next attempt is due, or gives the failure back if there is to be none.
    async fn prepare_next_attempt(
        &self,
        turn: &mut Turn,
        failure: Failure,
        began: Timestamp,
    ) -> Result<(), Failure> {
        // At a limit, a time budget that has run out leaves the grace; otherwise it ends the call.
        let in_grace = turn.finalizing.is_some() && self.cut.is_raised();
        let stop = if in_grace { &self.abort } else { &self.cut };
        if stop.is_raised() {
            return Err(failure);
        }
        turn.failures += 1;
        // Whatever an attempt took beyond its timeout was the worker's downtime, and no outage.
        let timeout = Duration::from_millis(self.policy(|policy| policy.planner_timeout_ms));
        turn.outage += self.ctx.now().since(began).min(timeout);
        let delay = self.delay_after(turn, &failure);
        let delay = delay.filter(|delay| !in_grace || self.ctx.now() + *delay < turn.deadline);
        let Some(delay) = delay else {
            if failure.code() != Some(SUMMARY_UNAVAILABLE) || turn.skips_summary {
                return Err(failure);
            }
            turn.skips_summary = true;
            turn.failures = 0;
            return Ok(());
        };
        turn.outage += delay;
        self.emit(Hook::RetryScheduled(Box::new(RetryScheduled {
            call: plan_call(turn.number),
            failures: turn.failures,
            delay_ms: delay.as_millis().try_into().unwrap_or(u64::MAX),
            error: RunError::of(&failure),
        })));
        let waited = self.ctx.race(stop.raised(), self.ctx.sleep(delay)).await;
        self.hold_if_paused().await;
        if matches!(waited, Either::First(())) || stop.is_raised() {
            return Err(failure);
        }
        Ok(())
    }

    fn delay_after(&self, turn: &Turn, failure: &Failure) -> Option<Duration> {
        if !self.retries_by_itself() {
            return None;
        }
        let budget = self.policy(|policy| policy.outage_budget_ms);
        let budget = budget.map_or(DEFAULT_OUTAGE_BUDGET, Duration::from_millis);
        if turn.failures >= MIN_ATTEMPTS && !(is_outage(failure) && turn.outage < budget) {
            return None;
        }
        let backoff = Retry::forever().cap(MAX_BACKOFF);
        let mut delay = backoff.delay_after(failure, turn.failures, self.ctx.random_f64())?;
        if turn.failures >= MIN_ATTEMPTS && failure.retry_after().is_none() {
            delay = delay.min(budget.saturating_sub(turn.outage));
        }
        // A client that asks for no wait at all must not fill the log.
        Some(delay.max(Duration::from_millis(100)))
    }

    /// What the last planner call streamed is not going into the transcript.
    pub fn withdraw_streamed_text(&self) {
        self.emit(Hook::AttemptReset { call: plan_call(self.state.read(|state| state.turn)) });
    }
}

impl RunState {
    /// What the model has been sent, and answered, now stays.
    fn take_plan(&mut self, plan: &mut PlanOutput, turn: &mut Turn) {
        for change in plan.reminders.drain(..) {
            self.reminders.apply(change);
        }
        self.last_batch = self.earlier_results + self.results.len();
        self.people.has_held_plan = false;
        if !turn.due.is_empty() {
            Arc::make_mut(&mut self.asides).append(&mut turn.due);
        }
        self.answered_edits = self.edits.last().cloned();
        let notes = Arc::make_mut(&mut self.notes);
        // What a final call gives up for lack of time, the next turn may still summarise.
        let is_new = notes.edits.as_ref() != self.edits.last().map(|edits| &**edits);
        if is_new && turn.finalizing.is_none() {
            notes.edits = self.edits.last().map(|edits| Edits::clone(edits));
        }
        notes.last_request = plan.request.take().or(notes.last_request);
        notes.copies.append(&mut plan.copies);
        notes.copies.drain(..notes.copies.len().saturating_sub(MAX_COPIES));
        for entry in plan.unsettled.drain(..) {
            notes.add_unsettled(entry);
        }
    }
}
