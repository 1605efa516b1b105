use std::sync::Arc;

use cairnflow_engine::Timestamp;
use serde::{Deserialize, Serialize};

use super::Outgoing;
use super::reminders::{Reminder, inject_at_head, inject_for_one_turn};
use crate::context::RunContext;
use crate::conversation::{Aside, Edits, Notes};
use crate::model::{Message, Request, ToolChoice, ToolDefinition, Transcript};
use crate::outcome::Limit;
use crate::tool::ToolResult;

/// What the loop shares with a planner call and does not record, since replay rebuilds it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct PlanView {
    pub messages: Arc<Vec<Message>>,
    pub results: Arc<Vec<ToolResult>>,
    /// Where the last batch's results begin.
    pub last_batch: usize,
    pub reminders: Vec<Reminder>,
    // A worker of the first release, which may hold the run on Temporal, shares none of the rest.
    #[serde(default)]
    pub notes: Arc<Notes>,
    #[serde(default)]
    pub began: Timestamp,
    #[serde(default)]
    pub max_calls_per_response: Option<u32>,
    /// Absent if the run's version of the loop sends the whole transcript.
    #[serde(default)]
    pub state: Option<ViewState>,
}

/// What the loop knows of the model's view, and of the planner call so far.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct ViewState {
    pub asides: Arc<Vec<Aside>>,
    pub due: Vec<Aside>,
    /// The reminders at the head of the system message.
    pub standing: Vec<Reminder>,
    /// The run's latest edits, and how many it has made.
    pub edits: Option<Arc<Edits>>,
    pub edit_count: usize,
    pub edits_this_turn: u32,
    pub earlier_attempts: u32,
    /// The summary's model has been down for too long, so the conversation is cut without it.
    pub skips_summary: bool,
    pub timeout_ms: u64,
}

/// All that has happened in a run so far. It is shared, not copied, so a turn costs the same
/// however long the run is.
#[derive(Debug, Clone)]
pub struct PlanInput {
    pub(crate) run: Arc<RunContext>,
    pub(crate) turn: u32,
    pub(crate) finalizing: Option<Limit>,
    pub(crate) transcript: Transcript,
    pub(crate) tools: Arc<[ToolDefinition]>,
    pub(crate) view: Arc<PlanView>,
    /// The view's, after those of any runs that this one retries.
    pub(crate) results: Arc<Vec<ToolResult>>,
    pub(crate) outgoing: Option<Arc<Outgoing>>,
}

impl PlanInput {
    /// The run, with its labels and caps.
    pub fn run(&self) -> &RunContext {
        &self.run
    }

    /// Which planner call of the run this is, from 1.
    pub fn turn(&self) -> u32 {
        self.turn
    }

    /// The conversation, with that of any runs that this one continues. No edit changes it; see
    /// [`Planner::needs_whole_transcript`](super::Planner::needs_whole_transcript).
    pub fn transcript(&self) -> &Transcript {
        &self.transcript
    }

    /// The results of the last turn's calls, in call order.
    pub fn results(&self) -> &[ToolResult] {
        self.results.get(self.view.last_batch..).unwrap_or_default()
    }

    /// The results of all this run's calls, in call order.
    pub fn all_results(&self) -> &[ToolResult] {
        &self.results
    }

    /// The tools that may be called: none when finalizing.
    pub fn tools(&self) -> &[ToolDefinition] {
        if self.finalizing.is_some() { &[] } else { &self.tools }
    }

    /// The limit that was hit, if this is the last call. It must then give a final answer, or the
    /// run fails.
    pub fn finalizing(&self) -> Option<Limit> {
        self.finalizing
    }

    /// The reminders that are due on this turn, safety first.
    pub fn reminders(&self) -> &[Reminder] {
        &self.view.reminders
    }

    /// A model request for this turn: the system prompt, the model's [view](crate::conversation) of the
    /// conversation, the reminders in their places and the tools. When finalizing, it forbids tool
    /// calls and says why.
    ///
    /// If it does not fit the model's window, the view is edited and the planner is called again.
    pub fn request(&self, system_prompt: Option<&str>) -> Request {
        let system = system_prompt.filter(|prompt| !prompt.is_empty()).map(Message::system);
        let mut messages: Vec<_> = system.into_iter().collect();
        if let (Some(outgoing), Some(state)) = (&self.outgoing, &self.view.state) {
            outgoing.note_request(system_prompt.map_or(0, str::len));
            let view = outgoing.conversation.view();
            messages.extend(view.into_iter().map(|item| item.message.into_owned()));
            inject_at_head(&state.standing, &mut messages);
        } else {
            messages.extend(self.transcript.iter().cloned());
            inject_at_head(self.reminders(), &mut messages);
            inject_for_one_turn(self.reminders(), &mut messages);
            messages.extend(self.finalizing.map(|limit| Message::system(limit.closing_words())));
        }
        // Providers want the definitions of tools that the conversation has used, even so.
        let tool_choice =
            if self.finalizing.is_some() { ToolChoice::None } else { ToolChoice::Auto };
        Request {
            run_id: Some(self.run.run_id.clone()),
            tools: self.tools.to_vec(),
            tool_choice,
            is_of_view: self.outgoing.is_some(),
            ..Request::new(messages)
        }
    }
}
