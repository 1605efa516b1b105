//! The payloads that hook and stream events share.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::context::RunLink;
use crate::model::Thinking;
use crate::outcome::{Limit, RunError};
use crate::prompt::PromptScope;
use crate::tool::RetryHint;

/// Where a run is in its loop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// It has its messages, and has not planned yet.
    Prompted,
    /// The planner is being called.
    Planning,
    /// Tool calls or awaits are under way.
    ExecutingTools,
    /// The final answer is about to be given.
    Synthesizing,
    /// It has ended with an answer.
    Completed,
    /// It has ended with a failure.
    Failed,
    /// It was canceled.
    Canceled,
}

/// How a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EndStatus {
    /// With an answer.
    Success,
    /// With a failure.
    Failed,
    /// By cancellation.
    Canceled,
}

/// A change of phase. The last one of a run has a status too.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Progress {
    /// The new phase.
    pub phase: Phase,
    /// How the run ended, if it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<EndStatus>,
    /// The limit that ended it, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    /// Why it failed, if it did.
    #[serde(flatten)]
    pub error: Option<RunError>,
}

impl Progress {
    pub(crate) fn to(phase: Phase) -> Self {
        Self { phase, status: None, limit: None, error: None }
    }

    pub(crate) fn completed(limit: Option<Limit>) -> Self {
        Self { status: Some(EndStatus::Success), limit, ..Self::to(Phase::Completed) }
    }

    pub(crate) fn canceled() -> Self {
        Self { status: Some(EndStatus::Canceled), ..Self::to(Phase::Canceled) }
    }

    pub(crate) fn failed(error: RunError) -> Self {
        let limit =
            if let crate::ErrorKind::Limit(limit) = error.kind { Some(limit) } else { None };
        Self { phase: Phase::Failed, status: Some(EndStatus::Failed), limit, error: Some(error) }
    }
}

/// A planner's note, or some of a model's reasoning.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Thought {
    /// A planner's note. On a stream, it also repeats text that is not final.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The reasoning: a piece, or the whole block if it is final.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    /// The provider's signature of the block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
    /// Reasoning that only the provider can read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redacted: Option<String>,
    /// Which block of the response it is, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_index: Option<u32>,
    /// Whether the block is whole.
    #[serde(rename = "final", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_final: bool,
}

impl Thought {
    pub(crate) fn partial(text: String, index: u32) -> Self {
        Self { text: Some(text), content_index: Some(index), ..Self::default() }
    }

    pub(crate) fn whole(Thinking { text, signature, redacted }: Thinking, index: u32) -> Self {
        let text = Some(text).filter(|text| !text.is_empty());
        Self { note: None, text, signature, redacted, content_index: Some(index), is_final: true }
    }
}

/// A prompt was rendered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PromptRendered {
    /// The prompt.
    pub prompt_id: String,
    /// The version that was used.
    pub version: String,
    /// The scope of the override, if one was used.
    pub scope: Option<PromptScope>,
}

/// A tool call begins. Every call has exactly one of these, and one [`ToolEnd`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolStart {
    /// The call.
    pub tool_call_id: String,
    /// The tool.
    pub tool_name: String,
    /// Its arguments.
    pub payload: Value,
    /// What to show while it runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display_hint: Option<String>,
    /// The queue that it runs in, if it is not the default one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<String>,
    /// The call that started this run, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_tool_call_id: Option<String>,
}

/// A child run has found more tool calls to make.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolUpdate {
    /// The call.
    pub tool_call_id: String,
    /// How many calls the child has planned so far.
    pub expected_children_total: u32,
}

/// More of the arguments that a model is writing. The id is the provider's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolArgsDelta {
    /// The call.
    pub tool_call_id: String,
    /// The tool.
    pub tool_name: String,
    /// The new text.
    pub delta: String,
}

/// Output of a tool that is still running.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolOutputDelta {
    /// The call.
    pub tool_call_id: String,
    /// The tool.
    pub tool_name: String,
    /// Where it comes from, such as `stdout`.
    pub stream: String,
    /// The new text.
    pub delta: String,
}

/// A tool call has ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolEnd {
    /// The call.
    pub tool_call_id: String,
    /// The tool.
    pub tool_name: String,
    /// How long it took, in nanoseconds, measured to the millisecond.
    pub duration: u64,
    /// The call that started this run, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_tool_call_id: Option<String>,
    /// Its result, or null after an error.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub result: Value,
    /// The tool's `result_hint` for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result_preview: Option<String>,
    /// How it failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Advice to the planner after a failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_hint: Option<Box<RetryHint>>,
    /// Whether a person denied it, so that the result only stands in.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub denied: bool,
    /// The child run that did the work, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_link: Option<Box<RunLink>>,
}

/// Who decided what about a call that needed confirmation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolAuthorization {
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// Whether it may run.
    pub approved: bool,
    /// What was asked.
    pub summary: String,
    /// Who decided, also for a denial.
    pub approved_by: String,
    /// The labels that came with the decision.
    #[serde(default, skip_serializing_if = "cairnflow_engine::Labels::is_empty")]
    pub labels: cairnflow_engine::Labels,
    /// The metadata that came with it.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub metadata: Map<String, Value>,
}

/// A tool call has started a child run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ChildRunLinked {
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// The child.
    pub child_run_id: String,
    /// Its agent.
    pub child_agent_id: String,
}
