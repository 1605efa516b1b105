use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reminders::{Reminder, inject};
use crate::context::RunContext;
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

    /// The conversation, with that of any runs that this one continues.
    pub fn transcript(&self) -> &Transcript {
        &self.transcript
    }

    /// The results of the last turn's calls, in call order.
    pub fn results(&self) -> &[ToolResult] {
        &self.view.results[self.view.last_batch..]
    }

    /// The results of all this run's calls, in call order.
    pub fn all_results(&self) -> &[ToolResult] {
        &self.view.results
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

    /// A model request for this turn: the system prompt, the conversation, the reminders in their
    /// places and the tools. When finalizing, it forbids tool calls and says why.
    pub fn request(&self, system_prompt: Option<&str>) -> Request {
        let system = system_prompt.filter(|prompt| !prompt.is_empty()).map(Message::system);
        let mut messages = system.into_iter().chain(self.transcript.iter().cloned()).collect();
        inject(self.reminders(), &mut messages);
        messages.extend(self.finalizing.map(|limit| {
            let reason = crate::outcome::ErrorKind::Limit(limit).sentence();
            Message::system(format!(
                "{reason} Give your final answer now, from what you have. Do not call any tool."
            ))
        }));
        // Providers want the definitions of tools that the conversation has used, even so.
        let tool_choice =
            if self.finalizing.is_some() { ToolChoice::None } else { ToolChoice::Auto };
        Request {
            run_id: Some(self.run.run_id.clone()),
            tools: self.tools.to_vec(),
            tool_choice,
            ..Request::new(messages)
        }
    }
}
