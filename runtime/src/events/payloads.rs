//! The payloads that hook and stream events share.

#![allow(missing_docs, reason = "docs/events.md describes the fields")]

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
    Prompted,
    Planning,
    ExecutingTools,
    Synthesizing,
    Completed,
    Failed,
    Canceled,
}

/// How a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EndStatus {
    Success,
    Failed,
    Canceled,
}

/// A change of phase. The last one of a run has a status too.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Progress {
    pub phase: Phase,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<EndStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redacted: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_index: Option<u32>,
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

/// A prompt was rendered. `scope` is that of the override, if one was used.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PromptRendered {
    pub prompt_id: String,
    pub version: String,
    pub scope: Option<PromptScope>,
}

/// A tool call begins. Every call has exactly one of these, and one [`ToolEnd`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolStart {
    pub tool_call_id: String,
    pub tool_name: String,
    pub payload: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display_hint: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_tool_call_id: Option<String>,
}

/// A child run has found more tool calls to make.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolUpdate {
    pub tool_call_id: String,
    pub expected_children_total: u32,
}

/// More of the arguments that a model is writing. The id is the provider's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolArgsDelta {
    pub tool_call_id: String,
    pub tool_name: String,
    pub delta: String,
}

/// Output of a tool that is still running.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolOutputDelta {
    pub tool_call_id: String,
    pub tool_name: String,
    pub stream: String,
    pub delta: String,
}

/// A tool call has ended. `duration` is in nanoseconds, measured to the millisecond.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolEnd {
    pub tool_call_id: String,
    pub tool_name: String,
    pub duration: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_tool_call_id: Option<String>,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub result: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result_preview: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_hint: Option<Box<RetryHint>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub denied: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_link: Option<Box<RunLink>>,
}

/// Who decided what about a call that needed confirmation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolAuthorization {
    pub tool_name: String,
    pub tool_call_id: String,
    pub approved: bool,
    pub summary: String,
    pub approved_by: String,
    #[serde(default, skip_serializing_if = "cairnflow_engine::Labels::is_empty")]
    pub labels: cairnflow_engine::Labels,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub metadata: Map<String, Value>,
}

/// A tool call has started a child run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ChildRunLinked {
    pub tool_name: String,
    pub tool_call_id: String,
    pub child_run_id: String,
    pub child_agent_id: String,
}
