//! One run's part of a conversation. Replay rebuilds all of it.

use std::sync::Arc;

use cairnflow_engine::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Digest, Edits, Position, is_default};
use crate::model::{Message, Role};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct RunPart {
    pub messages: Arc<Vec<Message>>,
    /// In order of place.
    pub asides: Arc<Vec<Aside>>,
    pub notes: Arc<Notes>,
}

/// A reminder or a closing message. It is no part of the transcript, but stays in the view.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Aside {
    /// It comes before the run's message with this index.
    pub before: usize,
    pub message: Message,
}

/// What later turns need to know of a run, besides its messages.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    /// When the run learned which run it continues.
    pub joined_at: Option<Timestamp>,
    /// It looked that run up by itself, and was not told it at its start.
    pub looked_up: bool,
    /// Its conversation has no other agent's runs.
    pub own_agent_only: bool,
    /// Present if it retries the run before it.
    pub takes_over: Option<TakeOver>,
    /// The messages that stay word for word while it runs, in order.
    pub prompt: Vec<Position>,
    /// Its latest edits that later turns inherit. Those for a prompt that never fitted would cost
    /// them their past for nothing.
    pub edits: Option<Edits>,
    pub last_request: Option<LastRequest>,
    /// The latest system prompts and tool lists of which its own events hold a copy.
    pub copies: Vec<Digest>,
    /// Present if it failed because the provider would not take its request.
    pub refused: Option<Refused>,
    pub unsettled: Vec<Unsettled>,
    /// Whether `unsettled` has those of earlier runs too.
    pub has_inherited: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Refused {
    AsInvalid,
    AsTooLong,
}

/// How much of a failed run stands for its retry.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct TakeOver {
    pub messages: usize,
    pub asides: usize,
    pub results: usize,
}

/// The last request that a model answered.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastRequest {
    /// Of the model, the system prompt and the tools.
    pub head: Digest,
    pub messages: usize,
    /// Of those messages.
    pub digest: Digest,
    pub bytes: u64,
    /// 0 if the provider did not say.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tokens: u64,
}

/// A call that may have had its effect without the model hearing of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Unsettled {
    pub tool: String,
    /// The call itself, or the one that started the child which made it. For a call of a run that
    /// was still open, it is that run.
    pub call_id: String,
    pub run_id: String,
}

impl Notes {
    pub fn add_unsettled(&mut self, entry: Unsettled) {
        let is_known =
            |known: &Unsettled| known.tool == entry.tool && known.call_id == entry.call_id;
        if !self.unsettled.iter().any(is_known) {
            self.unsettled.push(entry);
        }
    }
}

impl RunPart {
    /// How many of its messages there are up to the last that a model has said or asked for.
    pub(super) fn answered(&self) -> usize {
        let is_answered = |message: &Message| {
            message.role == Role::Assistant || message.tool_result_ids().next().is_some()
        };
        self.messages.iter().rposition(is_answered).map_or(0, |last| last + 1)
    }

    /// How many of its messages later turns are sent. What was refused would be refused again.
    /// `later` is the refusal of a later run, if no model has answered since this one.
    pub(super) fn carried(&self, later: Option<Refused>) -> usize {
        if self.notes.refused.is_none() && later.is_none() {
            return self.messages.len();
        }
        // Instructions stay, unless a second request that was too long shows that they may be the cause.
        let instructions = self.messages.iter().take_while(|it| it.role == Role::System).count();
        let instructions = if later == Some(Refused::AsTooLong) { 0 } else { instructions };
        self.answered().max(instructions)
    }
}
