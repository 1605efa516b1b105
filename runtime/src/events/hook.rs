use cairnflow_engine::{Cursor, Labels, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::payloads::*;
use crate::awaits::{
    Await, AwaitClarification, AwaitConfirmation, AwaitExternalTools, AwaitQuestions, Requester,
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
}

/// The attempt that an event belongs to. A [`Hook::AttemptReset`] for its step withdraws it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Attempt {
    /// `plan-N` for the run's Nth planner call, or the id of a tool call.
    pub step: String,
    /// Which attempt of that step, from 1.
    pub number: u32,
}

/// What a [`HookEvent`] says.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "payload", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "docs/events.md describes the events and their fields")]
pub enum Hook {
    #[non_exhaustive]
    RunStarted {
        messages: Vec<Message>,
        labels: Labels,
        #[serde(skip_serializing_if = "Option::is_none")]
        parent_tool_call_id: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        continues_run_id: Option<String>,
    },
    #[non_exhaustive]
    RunPhaseChanged {
        phase: Phase,
    },
    RunCompleted(Box<Progress>),
    #[non_exhaustive]
    RunPaused {
        reason: String,
        #[serde(flatten)]
        by: Requester,
    },
    #[non_exhaustive]
    RunResumed {
        #[serde(skip_serializing_if = "Option::is_none")]
        notes: Option<String>,
        message_count: u32,
        #[serde(flatten)]
        by: Requester,
    },
    #[non_exhaustive]
    AssistantMessage {
        text: String,
    },
    #[non_exhaustive]
    PlannerNote {
        note: String,
    },
    ThinkingBlock(Thought),
    PromptRendered(PromptRendered),
    Usage(Usage),
    #[non_exhaustive]
    AttemptReset {
        step: String,
    },
    #[non_exhaustive]
    MemoryAppended {
        message: Message,
    },
    RetryHint(Box<RetryHint>),
    PolicyDecision(PolicyDecision),
    ToolCallScheduled(ToolStart),
    ToolCallUpdated(ToolUpdate),
    ToolCallArgsDelta(ToolArgsDelta),
    ToolOutputDelta(ToolOutputDelta),
    ToolResultReceived(ToolEnd),
    ToolAuthorization(ToolAuthorization),
    ChildRunLinked(ChildRunLinked),
    AwaitConfirmation(AwaitConfirmation),
    AwaitClarification(AwaitClarification),
    AwaitQuestions(AwaitQuestions),
    AwaitExternalTools(AwaitExternalTools),
}

impl From<Await> for Hook {
    fn from(request: Await) -> Self {
        match request {
            Await::Confirmation(request) => Self::AwaitConfirmation(request),
            Await::Clarification(request) => Self::AwaitClarification(request),
            Await::Questions(request) => Self::AwaitQuestions(request),
            Await::ExternalTools(request) => Self::AwaitExternalTools(request),
        }
    }
}
