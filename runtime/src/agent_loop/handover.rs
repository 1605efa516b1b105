//! What a failed run hands over to its retry. Its messages and results are not part of that: the
//! retry continues it, and so refers to them.

use std::sync::Arc;

use cairnflow_engine::Query;
use serde::{Deserialize, Serialize};

use super::batch::OpenBatch;
use super::run::{Run, RunState};
use super::{Caution, RunInput, SECOND_VERSION};
use crate::conversation::{Position, TakeOver};
use crate::planner::Reminders;
use crate::tool::RetryHint;

/// The input of a run that goes on from this one's last good step. It has no policy.
pub(crate) const HANDOVER: Query<(), RunInput> = Query::new("handover");

/// What a planner call changes, as it was before. A plan that was never carried out is made again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct BeforeTurn {
    turn: u32,
    last_batch: usize,
    asides: usize,
    reminders: Reminders,
}

impl BeforeTurn {
    pub fn of(state: &RunState) -> Self {
        Self {
            turn: state.turn,
            last_batch: state.last_batch,
            asides: state.asides.len(),
            reminders: state.reminders.clone(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Resumption {
    before_turn: BeforeTurn,
    tool_calls: u32,
    /// How many of the failed run's own messages and results stand.
    messages: usize,
    results: usize,
    /// How many results stand in all, with those of any runs that it retried.
    all_results: usize,
    last_hint: Option<RetryHint>,
    /// As the retry sees it.
    prompt: Vec<Position>,
    has_inherited: bool,
    pub(super) batch: Option<Box<OpenBatch>>,
}

impl RunState {
    pub fn resume(&mut self, from: &Resumption) {
        let BeforeTurn { turn, last_batch, asides, .. } = from.before_turn;
        self.turn = turn;
        self.last_batch = last_batch;
        self.reminders = from.before_turn.reminders.clone();
        self.caps.tool_calls = from.tool_calls;
        self.earlier_results = from.all_results;
        self.last_hint = from.last_hint.clone();
        let notes = self.notes_mut();
        notes.takes_over =
            Some(TakeOver { messages: from.messages, asides, results: from.results });
        notes.prompt = from.prompt.clone();
        notes.has_inherited = from.has_inherited;
    }

    /// `untouched` is the batch that this run was to take up, if it has not got that far.
    fn resumption(&self, untouched: Option<&OpenBatch>) -> Resumption {
        let mut batch = self.batch.clone();
        let (messages, results, tool_calls) = match &batch {
            Some(batch) => (batch.messages_before, batch.results_before, batch.tool_calls_before),
            None => (self.ledger.settled_len(), self.results.len(), self.caps.tool_calls),
        };
        for call in batch.iter_mut().flat_map(|batch| &mut batch.calls) {
            call.ended.take_if(|ended| ended.was_aborted);
        }
        Resumption {
            before_turn: self.before_turn.clone().unwrap_or_else(|| BeforeTurn::of(self)),
            tool_calls,
            messages,
            results,
            all_results: self.earlier_results + results,
            last_hint: self.last_hint.clone(),
            prompt: self.notes.prompt.iter().map(|at| at.seen_later(1)).collect(),
            has_inherited: self.notes.has_inherited,
            batch: batch.or(untouched.cloned()).map(Box::new),
        }
    }
}

impl Run {
    pub fn answer_for_retry(self: &Arc<Self>) {
        let run = self.clone();
        self.ctx.on_query(HANDOVER, move |()| run.handover());
    }

    fn handover(&self) -> RunInput {
        let (run_id, is_in_fork) = (self.ctx.run_id().to_string(), self.is_in_fork());
        self.state.read(|state| {
            let mut input = RunInput {
                loop_version: SECOND_VERSION,
                labels: state.labels.clone(),
                policy: None,
                caution: Some(Caution {
                    is_in_fork,
                    is_overtaken: self.is_overtaken(),
                    unsettled: state.notes.unsettled.clone(),
                }),
                lineage: None,
                ..self.input.clone()
            };
            // It has done nothing, and no turn can continue it, so it is simply started again.
            if !state.has_joined {
                input.messages = state.ledger.messages().to_vec();
                return input;
            }
            let to_take_up = self.input.retries.as_ref().and_then(|retry| retry.batch.as_deref());
            let untouched = to_take_up.filter(|_| state.ledger.settled_len() == 0);
            input.retries = Some(Box::new(state.resumption(untouched)));
            input.continues = Some(run_id);
            input.continues_session = false;
            input
        })
    }
}
