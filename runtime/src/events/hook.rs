use cairnflow_engine::history::Uid;
use cairnflow_engine::{Cursor, Labels, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::LogId;
use super::payloads::*;
use crate::awaits::{
    Await, AwaitClarification, AwaitConfirmation, AwaitExternalTools, AwaitQuestions,
    AwaitUnknownOutcome, Requester,
};
use crate::model::{Message, Usage};
use crate::policy::PolicyDecision;
use crate::tool::RetryHint;

/// Something that happened in a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct HookEvent {
    /// Its stable id, and the cursor to go on from.
    #[schemars(with = "String")]
    pub id: Cursor,
    /// When it was recorded.
    #[schemars(with = "u64")]
    pub timestamp: Timestamp,
    /// The run.
    pub run_id: String,
    /// Its agent.
    pub agent_id: String,
    /// Its session.
    pub session_id: String,
    /// Its turn of the conversation.
    pub turn_id: String,
    /// Its parent, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_run_id: Option<String>,
    /// Set if a planner or tool published it while running.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
    /// What happened.
    #[serde(flatten)]
    pub hook: Hook,
    #[serde(skip)]
    pub(super) log_id: LogId,
}

impl HookEvent {
    /// The log to which [`id`](Self::id) belongs. A fresh log counts from the start again, so
    /// whatever outlives a log needs both to tell events apart.
    ///
    /// It is set on the events that an embedded worker gives to its subscribers, sinks and stores.
    pub fn log_id(&self) -> Option<Uid> {
        self.log_id.0
    }
}

/// The attempt that an event belongs to. A [`Hook::AttemptReset`] for its call withdraws it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Attempt {
    /// `plan-N` for the run's Nth planner call, or the id of a tool call.
    pub call: String,
    /// Which attempt of that call, from 1.
    pub number: u32,
}

/// What a [`HookEvent`] says.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "payload", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hook {
    /// The run has begun.
    #[non_exhaustive]
    RunStarted {
        /// The messages that it was started with.
        messages: Vec<Message>,
        /// Its labels.
        labels: Labels,
        /// The call that started it, if it is a child.
        #[serde(skip_serializing_if = "Option::is_none")]
        parent_tool_call_id: Option<String>,
        /// The run whose conversation it goes on from.
        #[serde(skip_serializing_if = "Option::is_none")]
        continues_run_id: Option<String>,
        /// The failed run that it retries.
        #[serde(skip_serializing_if = "Option::is_none")]
        retries_run_id: Option<String>,
    },
    /// The run has entered a phase.
    #[non_exhaustive]
    RunPhaseChanged {
        /// The phase.
        phase: Phase,
    },
    /// The run has ended, in whatever way.
    RunCompleted(Box<Progress>),
    /// The run waits for a person.
    #[non_exhaustive]
    RunPaused {
        /// The kind of await, such as `await_confirmation`, or the reason given for a manual pause.
        reason: String,
        /// Who asked for it, if anyone did.
        #[serde(flatten)]
        by: Requester,
    },
    /// The run goes on.
    #[non_exhaustive]
    RunResumed {
        /// The notes that came with a manual resume.
        #[serde(skip_serializing_if = "Option::is_none")]
        notes: Option<String>,
        /// How many messages that added.
        message_count: u32,
        /// Who asked for it, if anyone did.
        #[serde(flatten)]
        by: Requester,
    },
    /// The assistant has said something.
    #[non_exhaustive]
    AssistantMessage {
        /// A streamed piece, or all that was not streamed.
        text: String,
    },
    /// A plan had an annotation.
    #[non_exhaustive]
    PlannerNote {
        /// The annotation.
        note: String,
    },
    /// A model has reasoned.
    ThinkingBlock(Thought),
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
    /// A message has entered the transcript.
    #[non_exhaustive]
    MemoryAppended {
        /// The message, without its tool calls.
        message: Message,
    },
    /// A plan had a hint.
    RetryHint(Box<RetryHint>),
    /// The policy engine has decided on a turn.
    PolicyDecision(PolicyDecision),
    /// A tool call begins.
    ToolCallScheduled(ToolStart),
    /// A call's child run has planned more calls.
    ToolCallUpdated(ToolUpdate),
    /// A model has written more of a call's arguments.
    ToolCallArgsDelta(ToolArgsDelta),
    /// A running tool has shown more output.
    ToolOutputDelta(ToolOutputDelta),
    /// A tool call has ended.
    ToolResultReceived(ToolEnd),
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
}

impl From<Await> for Hook {
    fn from(request: Await) -> Self {
        match request {
            Await::Confirmation(request) => Self::AwaitConfirmation(request),
            Await::Clarification(request) => Self::AwaitClarification(request),
            Await::Questions(request) => Self::AwaitQuestions(request),
            Await::ExternalTools(request) => Self::AwaitExternalTools(request),
            Await::UnknownOutcome(request) => Self::AwaitUnknownOutcome(Box::new(request)),
        }
    }
}
