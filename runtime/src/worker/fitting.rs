//! One edit of a conversation whose view does not fit its model. The planner's activity returns it in
//! place of a plan, so it is recorded, and a summary is paid for once.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::Failure;

use super::summaries::{StoredSummary, Summaries};
use super::summarizer::Summarizer;
use crate::agent_loop::{Edit, SUMMARY_UNAVAILABLE};
use crate::conversation::{
    ContextPolicy, Conversation, Cut, Digest, Draft, Edits, Item, Measure, Overflow, PlannedCut,
    Replacement, Source, Summary, SummaryRef,
};
use crate::error::Error;
use crate::events::{ContextEdited, EditReason};
use crate::model::{ModelClass, ModelError, Part, Request};
use crate::outage::outlast_outage;
use crate::outcome::ErrorKind;
use crate::planner::{Crowding, PlannerContext, ViewState, quietly};

/// A summary is made from at most so many pieces, one in each edit. What is older is left out.
const MAX_PIECES: u64 = 32;
const MAX_PIECE_BYTES: u64 = 512 << 10;
const MAX_EDITS_PER_TURN: u32 = 100;

pub(super) struct Fitting<'a> {
    pub policy: &'a ContextPolicy,
    pub summaries: &'a Summaries,
    pub context: &'a PlannerContext,
    pub conversation: &'a Conversation,
    pub state: &'a ViewState,
    pub crowding: Crowding,
}

/// A cut with what stands in for all before it.
struct MadeCut {
    index: usize,
    summary: Summary,
    /// Where the cut is to get to in later edits.
    goal: Option<usize>,
}

impl Fitting<'_> {
    pub async fn edit(mut self) -> Result<Edit, Failure> {
        let draft = Draft::of(self.conversation);
        if self.state.edits_this_turn >= MAX_EDITS_PER_TURN {
            return Err(self.give_up(&format!("it does not fit after {MAX_EDITS_PER_TURN} edits")));
        }
        let budget = &mut self.crowding.budget;
        let (reason, capacity) = match &self.crowding.refusal {
            Some(refusal) if refusal.kind != ErrorKind::ContextOverflow => {
                return self.drop_thinking(&draft, refusal);
            }
            Some(refusal) => (EditReason::Overflow, budget.learn(refusal)),
            None => {
                let size = budget.fixed_bytes + budget.view_bytes;
                let capacity = budget.capacity().unwrap_or(size);
                if self.conversation.edits.has_goal() {
                    (EditReason::SummaryContinued, capacity)
                } else {
                    budget.count_edit_ahead();
                    (EditReason::WindowNearlyFull, capacity)
                }
            }
        };
        let room = self.crowding.budget.room(capacity);
        let (mut edits, cut) = self.decide(&draft, room).await?;
        edits.window = self.crowding.budget.learned.clone();

        let mut report = ContextEdited::new(reason, draft.bytes(), 0);
        report.context_window = edits.window.as_ref().and_then(|window| window.tokens);
        let mut summary = self.conversation.summary.clone();
        let mut is_provisional = false;
        if let Some(cut) = cut {
            let made = self.make(&draft, cut, (capacity, room), &mut report).await;
            let still_fits =
                self.crowding.refusal.is_none() && self.crowding.budget.view_bytes <= room;
            let fault = made.as_ref().err().map(Failure::to_string).or(report.debug_error.clone());
            if let Some(fault) = fault {
                tracing::warn!(run_id = self.context.run.run_id, %fault, "no summary could be made");
                if still_fits {
                    return Ok(self.put_off(reason, draft.bytes(), fault));
                }
            }
            let made = made?;
            is_provisional = report.summarized_messages == 0 && made.goal.is_none();
            summary = Some(Arc::new(made.summary.clone()));
            self.record(&draft, made, &mut edits).await?;
        }

        let edited = Conversation { edits, summary, ..self.conversation.clone() };
        let after = Draft::of(&edited);
        if digest_of(&after) == digest_of(&draft) && !self.conversation.edits.has_goal() {
            if self.crowding.refusal.is_some() {
                return Err(self.cannot_fit(&draft));
            }
            return Ok(Edit::new(self.conversation.edits.clone(), None));
        }
        report.bytes_after = after.bytes();
        report.cleared_messages = cleared_messages(&draft, &after);
        drop(after);
        Ok(Edit { edits: edited.edits, report: Some(report), is_provisional })
    }

    /// While the request fits, the run neither waits for the summary's model nor loses messages.
    fn put_off(&self, reason: EditReason, bytes: u64, fault: String) -> Edit {
        let mut edits = self.conversation.edits.clone();
        if let Some(cut) = &mut edits.cut {
            cut.goal = None;
        }
        let mut report = ContextEdited::new(reason, bytes, bytes);
        report.debug_error = Some(fault);
        Edit::new(edits, Some(report))
    }

    /// What the strategy asks for, unless a cut from an earlier edit has yet to reach its goal.
    async fn decide(
        &self,
        draft: &Draft<'_>,
        room: u64,
    ) -> Result<(Edits, Option<PlannedCut>), Failure> {
        let edits = &self.conversation.edits;
        if let Some(goal) = edits.cut.as_ref().and_then(|cut| cut.goal) {
            let cut = PlannedCut { index: draft.index_of(goal), replacement: Replacement::Summary };
            return Ok((edits.clone(), Some(cut)));
        }
        let Some(strategy) = &self.policy.strategy else {
            return Err(self.give_up("the agent's context management is off"));
        };
        let Crowding { budget, refusal, .. } = &self.crowding;
        // No summary is paid for if the provider's own numbers show that none would help.
        let needed = budget.fixed_bytes + draft.pinned_bytes();
        let fitting_size = refusal.as_ref().and_then(|refusal| budget.fitting_size(refusal));
        if fitting_size.is_some_and(|size| needed > size + size / 2) || budget.rules_out(needed) {
            return Err(self.cannot_fit(draft));
        }
        Ok(draft.apply(strategy.edit(&draft.overflow(room, refusal.is_some())).await?))
    }

    async fn make(
        &self,
        draft: &Draft<'_>,
        PlannedCut { index: goal, replacement }: PlannedCut,
        (capacity, room): (u64, u64),
        report: &mut ContextEdited,
    ) -> Result<MadeCut, Failure> {
        let count = |index| draft.removed(0..index).count() as u64;
        let cut = |index, text| MadeCut {
            index,
            summary: draft.summary(index, text),
            goal: Some(goal).filter(|goal| *goal > index),
        };
        let mut dropped_to = goal;
        match replacement {
            Replacement::Text(text) if !text.is_empty() => {
                report.summarized_messages = count(goal);
                return Ok(cut(goal, Some(text)));
            }
            Replacement::Text(nothing) => {
                report.dropped_messages = count(goal);
                return Ok(cut(goal, Some(nothing)));
            }
            Replacement::Nothing => {}
            Replacement::Summary => {
                let summary_bytes = Overflow::summary_bytes(room);
                let piece_bytes = self.piece_bytes(capacity, summary_bytes);
                match draft.cut_leaving(piece_bytes * MAX_PIECES, goal) {
                    Some(first) => dropped_to = first,
                    None => {
                        let index = draft.cut_after(piece_bytes, goal);
                        match self.summarize(draft, index, piece_bytes, summary_bytes).await? {
                            Ok(text) => {
                                report.summarized_messages = count(index);
                                return Ok(cut(index, Some(text)));
                            }
                            Err(reason) => report.debug_error = Some(reason),
                        }
                    }
                }
            }
        }
        report.dropped_messages = count(dropped_to);
        Ok(cut(dropped_to, None))
    }

    /// A request for a summary also holds the summary so far, and needs room for the next.
    fn piece_bytes(&self, capacity: u64, summary_bytes: u64) -> u64 {
        let own_window = (self.policy.summary_model.as_ref())
            .and_then(|model| model.target(&Request::default()).context_window);
        let capacity = own_window.map_or(capacity, |tokens| tokens.saturating_mul(3));
        (capacity / 4 * 3).saturating_sub(2 * summary_bytes).clamp(256, MAX_PIECE_BYTES)
    }

    /// The inner error says why there will be no summary. The outer one is worth another attempt.
    async fn summarize(
        &self,
        draft: &Draft<'_>,
        index: usize,
        piece_bytes: u64,
        summary_bytes: u64,
    ) -> Result<Result<String, String>, Failure> {
        if self.state.skips_summary {
            return Ok(Err("the model could not be reached for a summary".to_owned()));
        }
        let Crowding { model, model_name, model_class, .. } = &self.crowding;
        let (model, model_name, model_class) = match (&self.policy.summary_model, model) {
            (Some(model), _) => (model, None, ModelClass::Default),
            (None, Some(model)) => (model, model_name.clone(), *model_class),
            (None, None) => {
                return Ok(Err(
                    "the planner's model is not captured, and no summary model is set".to_owned()
                ));
            }
        };
        let summarizer = Summarizer {
            model: &quietly(self.context, model.clone()),
            model_name,
            model_class,
            run_id: &self.context.run.run_id,
            instructions: self.policy.summary_prompt.as_deref(),
            piece_bytes: piece_bytes as usize,
            summary_bytes: summary_bytes as usize,
        };
        let so_far = self.conversation.summary.as_ref().map_or("", |summary| &summary.text);
        let is_said = |item: &&Item| item.source == Source::Transcript;
        let items: Vec<_> = draft.removed(0..index).filter(is_said).collect();
        // Within the planner's timeout, so that the loop can tell that it was the summary which failed.
        let limit = Duration::from_millis(self.state.timeout_ms / 5 * 4);
        let merged = tokio::time::timeout(limit, summarizer.merge(so_far, &items)).await;
        let too_slow = |_| Err(ModelError::new(ErrorKind::Timeout, "the summary took too long"));
        match merged.unwrap_or_else(too_slow) {
            Ok(text) => Ok(Ok(text)),
            Err(error) if error.kind.is_retryable() => {
                Err(Failure::from(error).with_code(SUMMARY_UNAVAILABLE))
            }
            Err(error) => Ok(Err(error.message)),
        }
    }

    /// Stores the cut's summary, and puts the cut into the edits.
    async fn record(
        &self,
        draft: &Draft<'_>,
        made: MadeCut,
        edits: &mut Edits,
    ) -> Result<(), Failure> {
        let run = &self.context.run;
        let earlier_cut = self.conversation.edits.cut.as_ref();
        let earlier_summary = earlier_cut.map(|cut| &cut.summary);
        let covered = draft.covered_runs(made.index).into_iter();
        let covered: Vec<_> = covered
            .filter_map(|runs_back| self.conversation.earlier.runs.get(runs_back.checked_sub(1)?))
            .collect();
        let is_own = |agent: &str| agent == run.agent_id;
        let is_of_one_agent = covered.iter().all(|earlier| is_own(earlier.agent_id()))
            && earlier_cut.is_none_or(|cut| cut.only_agent.as_deref().is_some_and(is_own));
        let covered: Vec<_> = covered.iter().map(|earlier| earlier.info.clone()).collect();

        let activity = &self.context.publisher.activity;
        let client = activity.client();
        let store = || {
            let stored = StoredSummary {
                id: activity.idempotency_key(),
                made_by: run.run_id.clone(),
                covers: covered.iter().map(|info| info.run_id.to_string()).collect(),
                made_from: match earlier_summary {
                    Some(SummaryRef::Stored { id, .. }) => Some(id.clone()),
                    _ => None,
                },
                summary: made.summary.clone(),
            };
            self.summaries.store(&client, &run.session_id, stored, (earlier_summary, &covered))
        };
        let start = draft.position_of(made.index);
        edits.cut = Some(Cut {
            start,
            kept: draft.kept(made.index),
            summary: outlast_outage(store).await.map_err(Error::into_failure)?,
            only_agent: is_of_one_agent.then(|| run.agent_id.clone()),
            goal: made.goal.map(|index| draft.position_of(index)),
        });
        edits.shortened.retain(|(at, _)| *at >= start);
        Ok(())
    }

    fn drop_thinking(&self, draft: &Draft<'_>, refusal: &ModelError) -> Result<Edit, Failure> {
        let mut parts = draft.items.iter().flat_map(|item| &item.message.parts);
        if !parts.any(|part| matches!(part, Part::Thinking(_))) {
            return Err(refusal.clone().into());
        }
        let mut edited = self.conversation.clone();
        edited.edits.any_thinking_from = Some(edited.end());
        let after = Draft::of(&edited).bytes();
        let report = ContextEdited::new(EditReason::ThinkingRefused, draft.bytes(), after);
        Ok(Edit::new(edited.edits, Some(report)))
    }

    fn cannot_fit(&self, draft: &Draft<'_>) -> Failure {
        let (prompt, fixed) = (draft.pinned_bytes(), self.crowding.budget.fixed_bytes);
        self.give_up(&format!(
            "the context strategy cannot make it fit: the run's prompt and newest message, of about \
             {prompt} bytes, must stay, and so must the system prompt and tools, of about {fixed} bytes"
        ))
    }

    fn give_up(&self, reason: &str) -> Failure {
        let own = || ModelError::new(ErrorKind::ContextOverflow, "");
        let mut error = self.crowding.refusal.clone().unwrap_or_else(own);
        let cause = std::mem::take(&mut error.message);
        error.message = format!("the request is too long for the model, and {reason}");
        if !cause.is_empty() {
            error.message += &format!(" ({cause})");
        }
        error.into()
    }
}

fn digest_of(draft: &Draft<'_>) -> Digest {
    Digest::of_all(draft.items.iter().map(|item| Measure::of_message(&item.message).digest))
}

/// How many messages that are in both views have changed.
fn cleared_messages(before: &Draft<'_>, after: &Draft<'_>) -> u64 {
    let pairs = before.items.iter().rev().zip(after.items.iter().rev());
    let in_both = pairs.take_while(|(old, new)| old.at == new.at && new.source != Source::Summary);
    in_both.filter(|(old, new)| old.message != new.message).count() as u64
}
