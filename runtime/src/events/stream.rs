use cairnflow_engine::history::Uid;
use cairnflow_engine::{Cursor, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::payloads::*;
use super::{Attempt, EventKind, Hook, LogId};
use crate::awaits::{
    AwaitClarification, AwaitConfirmation, AwaitExternalTools, AwaitQuestions, AwaitUnknownOutcome,
};
use crate::model::Usage;

/// An event as an audience sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StreamEvent {
    /// Its stable id, and the cursor to go on from.
    #[schemars(with = "String")]
    pub id: Cursor,
    /// When it was recorded.
    #[schemars(with = "u64")]
    pub timestamp: Timestamp,
    /// The run. In a stream that shows children, it may be one of them.
    pub run_id: String,
    /// Its agent.
    pub agent_id: String,
    /// Its session.
    pub session_id: String,
    /// Its parent, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_run_id: Option<String>,
    /// Set if a planner or tool published it while running.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
    /// What happened.
    #[serde(flatten)]
    pub payload: StreamPayload,
    #[serde(skip)]
    pub(super) log_id: LogId,
}

impl StreamEvent {
    /// The log to which [`id`](Self::id) belongs. A fresh log counts from the start again, so
    /// whatever outlives a log needs both to tell events apart.
    ///
    /// It is set on the events that an embedded worker gives to its subscribers, sinks and stores.
    pub fn log_id(&self) -> Option<Uid> {
        self.log_id.0
    }
}

/// What a [`StreamEvent`] says.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "payload", rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamPayload {
    /// The run has entered a phase, or has ended.
    Workflow(Box<Progress>),
    /// The assistant has said something.
    #[non_exhaustive]
    AssistantReply {
        /// A streamed piece, or all that was not streamed.
        text: String,
    },
    /// A planner's note, or a model's reasoning.
    PlannerThought(Thought),
    /// A planner has rendered a prompt.
    PromptRendered(PromptRendered),
    /// A model has spent tokens.
    Usage(Usage),
    /// The text, reasoning and output of a call's earlier attempts are withdrawn.
    #[non_exhaustive]
    AttemptReset {
        /// The call, as in [`Attempt::call`].
        call: String,
    },
    /// A tool call begins.
    ToolStart(ToolStart),
    /// A call's child run has planned more calls.
    ToolUpdate(ToolUpdate),
    /// A model has written more of a call's arguments.
    ToolCallArgsDelta(ToolArgsDelta),
    /// A running tool has shown more output.
    ToolOutputDelta(ToolOutputDelta),
    /// A tool call has ended.
    ToolEnd(ToolEnd),
    /// A person has approved or denied a call.
    ToolAuthorization(ToolAuthorization),
    /// A tool call has started a child run.
    ChildRunLinked(ChildRunLinked),
    /// A call waits for approval.
    AwaitConfirmation(AwaitConfirmation),
    /// The run waits for an answer in free text.
    AwaitClarification(AwaitClarification),
    /// The run waits for answers to multiple-choice questions.
    AwaitQuestions(AwaitQuestions),
    /// The run waits for the results of calls that someone else runs.
    AwaitExternalTools(AwaitExternalTools),
    /// The run waits for someone to say what became of a call.
    AwaitUnknownOutcome(Box<AwaitUnknownOutcome>),
    /// It has been found out what became of such a call.
    OutcomeResolved(Box<OutcomeResolved>),
    /// What the model sees of the conversation has been edited.
    ContextEdited(Box<ContextEdited>),
    /// A planner call has failed, and will be tried again.
    RetryScheduled(Box<RetryScheduled>),
    /// The run has no more events. It ends the run's own stream, under every profile.
    #[non_exhaustive]
    RunStreamEnd {},
}

impl StreamPayload {
    /// `None` for a hook that no stream shows.
    pub(super) fn of(hook: Hook) -> Option<Self> {
        Some(match hook {
            Hook::RunPhaseChanged { phase } => Self::Workflow(Box::new(Progress::to(phase))),
            Hook::RunCompleted(progress) => Self::Workflow(progress),
            Hook::AssistantMessage { text } => Self::AssistantReply { text },
            Hook::PlannerNote { note } => {
                Self::PlannerThought(Thought { note: Some(note), ..Thought::default() })
            }
            Hook::ThinkingBlock(thought) => Self::PlannerThought(Thought {
                note: thought.text.clone().filter(|_| !thought.is_final),
                ..thought
            }),
            Hook::PromptRendered(prompt) => Self::PromptRendered(prompt),
            Hook::Usage(usage) => Self::Usage(usage),
            Hook::AttemptReset { call } => Self::AttemptReset { call },
            Hook::ToolCallScheduled(start) => Self::ToolStart(start),
            Hook::ToolCallUpdated(update) => Self::ToolUpdate(update),
            Hook::ToolCallArgsDelta(delta) => Self::ToolCallArgsDelta(delta),
            Hook::ToolOutputDelta(delta) => Self::ToolOutputDelta(delta),
            Hook::ToolResultReceived(end) => Self::ToolEnd(end),
            Hook::ToolAuthorization(authorization) => Self::ToolAuthorization(authorization),
            Hook::ChildRunLinked(link) => Self::ChildRunLinked(link),
            Hook::AwaitConfirmation(request) => Self::AwaitConfirmation(request),
            Hook::AwaitClarification(request) => Self::AwaitClarification(request),
            Hook::AwaitQuestions(request) => Self::AwaitQuestions(request),
            Hook::AwaitExternalTools(request) => Self::AwaitExternalTools(request),
            Hook::AwaitUnknownOutcome(request) => Self::AwaitUnknownOutcome(request),
            Hook::OutcomeResolved(resolved) => Self::OutcomeResolved(resolved),
            Hook::ContextEdited(edit) => Self::ContextEdited(edit),
            Hook::RetryScheduled(retry) => Self::RetryScheduled(retry),
            Hook::RunStarted { .. }
            | Hook::RunPaused { .. }
            | Hook::RunResumed { .. }
            | Hook::MemoryAppended { .. }
            | Hook::RetryHint(_)
            | Hook::PolicyDecision(_) => return None,
        })
    }

    /// The kinds that make a profile show this event; none if every profile does.
    pub(super) fn kinds(&self) -> &'static [EventKind] {
        use EventKind::*;
        match self {
            Self::Workflow(_) | Self::ContextEdited(_) | Self::RetryScheduled(_) => &[Workflow],
            Self::AssistantReply { .. } => &[AssistantReply],
            Self::PlannerThought(_) => &[Thoughts],
            Self::PromptRendered(_) => &[Prompts],
            Self::Usage(_) => &[Usage],
            Self::AttemptReset { .. } => &[AssistantReply, Thoughts, Tools],
            Self::ToolStart(_)
            | Self::ToolUpdate(_)
            | Self::ToolCallArgsDelta(_)
            | Self::ToolOutputDelta(_)
            | Self::ToolEnd(_) => &[Tools],
            Self::ChildRunLinked(_) => &[ChildLinks],
            Self::ToolAuthorization(_)
            | Self::AwaitConfirmation(_)
            | Self::AwaitClarification(_)
            | Self::AwaitQuestions(_)
            | Self::AwaitUnknownOutcome(_)
            | Self::OutcomeResolved(_)
            | Self::AwaitExternalTools(_) => &[Awaits],
            Self::RunStreamEnd {} => &[],
        }
    }
}
