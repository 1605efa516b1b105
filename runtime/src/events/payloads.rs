//! The payloads that hook and stream events share.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::awaits::Requester;
use crate::context::RunLink;
use crate::model::Thinking;
use crate::outcome::{Limit, RunError};
use crate::prompt::PromptScope;
use crate::tool::{RetryHint, ToolErrorKind};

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
    /// The kind of that failure. Runs of loop version 1 do not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_kind: Option<ToolErrorKind>,
    /// The tool's own code for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_code: Option<String>,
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

/// What the model sees of the conversation has changed, so the provider's cache misses once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ContextEdited {
    /// Why.
    pub reason: EditReason,
    /// About how many bytes of text the view had before.
    pub bytes_before: u64,
    /// About how many it has now.
    pub bytes_after: u64,
    /// How many messages had their tool results cleared or cut short.
    #[serde(default)]
    pub cleared_messages: u64,
    /// How many messages went into the summary.
    #[serde(default)]
    pub summarized_messages: u64,
    /// How many messages were left out without one.
    #[serde(default)]
    pub dropped_messages: u64,
    /// The model's context window in tokens, if its provider has named that in a refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub context_window: Option<u64>,
    /// Why there is no summary, if one was wanted. Stream profiles can leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_error: Option<String>,
}

impl ContextEdited {
    pub(crate) fn new(reason: EditReason, bytes_before: u64, bytes_after: u64) -> Self {
        Self {
            reason,
            bytes_before,
            bytes_after,
            cleared_messages: 0,
            summarized_messages: 0,
            dropped_messages: 0,
            context_window: None,
            debug_error: None,
        }
    }
}

/// Why a conversation's view was edited.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EditReason {
    /// The provider refused a request as too long.
    Overflow,
    /// The next request would have come close to the window.
    WindowNearlyFull,
    /// A summary that an earlier edit began has taken in its next piece.
    SummaryContinued,
    /// The system prompt, the tools, the model or earlier messages have changed, so earlier
    /// reasoning is left out.
    PrefixChanged,
    /// The provider refused earlier reasoning, so it is left out.
    ThinkingRefused,
    /// The summary cannot be used any more, as when a run that it covered has been deleted.
    SummaryVoided,
}

/// A planner call has failed, and will be tried again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RetryScheduled {
    /// The call, such as `plan-2`.
    pub call: String,
    /// How many of its attempts have failed.
    pub failures: u32,
    /// How long the run waits.
    pub delay_ms: u64,
    /// Why the last attempt failed.
    #[serde(flatten)]
    pub error: RunError,
}

/// It has been found out what became of a call whose outcome was unknown.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OutcomeResolved {
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// Whether it had its effect.
    pub happened: bool,
    /// Who said so. Absent if the tool's own check did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resolved_by: Option<Requester>,
}
