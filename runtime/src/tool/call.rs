use std::fmt;

use cairnflow_engine::{Failure, FailureKind};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::context::RunLink;

/// A planner's request to call a tool.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ToolCall {
    /// The tool's id.
    pub name: String,
    /// The arguments.
    pub payload: Value,
    /// The planner's or the model's own id for the call. It comes back on the result; everywhere
    /// else the call has an id that the runtime makes unique.
    pub id: Option<String>,
    /// What to show while it runs, in place of the tool's own hint.
    pub display_hint: Option<String>,
}

impl ToolCall {
    /// A call with these arguments. If they cannot be encoded, the call gets an error result.
    pub fn new(name: impl Into<String>, payload: impl Serialize) -> Self {
        let payload =
            serde_json::to_value(payload).unwrap_or_else(|error| error.to_string().into());
        Self { name: name.into(), payload, id: None, display_hint: None }
    }

    /// A call whose arguments a model wrote. Blank text stands for `{}`; text that is not JSON
    /// gets the call an error result.
    pub fn from_json_text(name: impl Into<String>, text: &str) -> Self {
        let parsed =
            if text.trim().is_empty() { Ok(json!({})) } else { serde_json::from_str(text) };
        Self::new(name, parsed.unwrap_or_else(|_| text.into()))
    }

    /// Sets [`ToolCall::id`].
    #[must_use]
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Sets [`ToolCall::display_hint`].
    #[must_use]
    pub fn with_display_hint(self, hint: impl Into<String>) -> Self {
        Self { display_hint: Some(hint.into()), ..self }
    }
}

/// How a tool call ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolResult {
    /// The runtime's id for the call.
    pub tool_call_id: String,
    /// The planner's own id for it.
    pub planner_call_id: Option<String>,
    /// The tool.
    pub tool_name: String,
    /// The arguments, with their defaults.
    pub payload: Value,
    /// The result, whole, or why there is none.
    pub outcome: Result<Value, ToolError>,
    /// A person refused the call. The tool did not run, and the result is its denied result.
    pub denied: bool,
    /// The child run, if the tool is an agent.
    pub run_link: Option<RunLink>,
}

impl ToolResult {
    /// The result as a `T`. An error result is a failure that is not retried.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let result = self.outcome.as_ref().map_err(|error| error.message.clone());
        let decoded =
            result.and_then(|result| T::deserialize(result).map_err(|error| error.to_string()));
        decoded.map_err(|reason| Failure::permanent(format_args!("{}: {reason}", self.tool_name)))
    }

    /// The hint that came with an error.
    pub fn retry_hint(&self) -> Option<&RetryHint> {
        self.outcome.as_ref().err()?.retry_hint.as_deref()
    }
}

/// Why a tool call has no result. The planner sees it, and the run goes on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolError {
    /// What went wrong.
    pub message: String,
    /// What kind of failure it is.
    #[serde(default)]
    pub kind: ToolErrorKind,
    /// The tool's own code for it, from [`Failure::with_code`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    /// What could be done about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_hint: Option<Box<RetryHint>>,
}

/// The kind of a [`ToolError`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ToolErrorKind {
    /// The tool ran and reported a failure, or panicked.
    #[default]
    Failed,
    /// The call did not run: there is no such tool, or the arguments do not fit it.
    Invalid,
    /// The call did not run: a policy, a cap or a person stood in its way.
    Refused,
    /// The call did not run: the tool has changed since the call was planned.
    ToolChanged,
    /// The tool took too long.
    Timeout,
    /// The call was stopped, because its run was canceled, failed or ran out of time.
    Stopped,
    /// The call was cut off, and may or may not have had its effect.
    OutcomeUnknown,
    /// The call was cut off, and has been found to have had no effect.
    DidNotHappen,
}

impl ToolError {
    /// The [code](Failure::with_code) by which a tool says that its call may have had its effect all
    /// the same, as after a lost connection. For an at-most-once tool the outcome is then unknown.
    pub const IN_DOUBT: &str = "in_doubt";

    /// The code of the failure by which a tool's activity says that the tool has changed.
    pub(crate) const CHANGED: &str = "cairnflow.tool_changed";

    pub(crate) fn new(kind: ToolErrorKind, message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), kind, code: None, retry_hint: None }
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ToolErrorKind::Invalid, message)
    }

    pub(crate) fn hinted(message: impl fmt::Display, hint: RetryHint) -> Self {
        Self { retry_hint: Some(Box::new(hint)), ..Self::invalid(message) }
    }

    pub(crate) fn unavailable(tool: &str, message: impl fmt::Display) -> Self {
        let hint = RetryHint::new(RetryReason::ToolUnavailable).for_tool(tool);
        Self { kind: ToolErrorKind::Refused, ..Self::hinted(message, hint) }
    }

    pub(crate) fn of(tool: &str, failure: &Failure) -> Self {
        if failure.code() == Some(Self::CHANGED) {
            return Self::new(ToolErrorKind::ToolChanged, failure);
        }
        let kind = match failure.kind() {
            FailureKind::Timeout(_) => ToolErrorKind::Timeout,
            FailureKind::Canceled | FailureKind::Terminated => ToolErrorKind::Stopped,
            FailureKind::OutcomeUnknown => ToolErrorKind::OutcomeUnknown,
            _ => ToolErrorKind::Failed,
        };
        let by_kind =
            || (kind == ToolErrorKind::Timeout).then(|| RetryHint::new(RetryReason::Timeout));
        let hint = failure.details::<RetryHint>().or_else(by_kind);
        let hint = hint.map(|hint| if hint.tool.is_some() { hint } else { hint.for_tool(tool) });
        let code = failure.code().map(str::to_owned);
        Self { retry_hint: hint.map(Box::new), code, ..Self::new(kind, failure) }
    }
}

/// Advice to the planner and the policy engine after a failure.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RetryHint {
    /// The kind of failure.
    pub reason: RetryReason,
    /// The tool that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// Asks that the next turn use no other tool.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restrict_to_tool: bool,
    /// The required fields that were absent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_fields: Vec<String>,
    /// Arguments that would do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub example_input: Option<Value>,
    /// A question that would get the missing fields from a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clarifying_question: Option<String>,
    /// Anything else worth saying.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

impl RetryHint {
    /// A hint with only a reason.
    pub fn new(reason: RetryReason) -> Self {
        Self {
            reason,
            tool: None,
            restrict_to_tool: false,
            missing_fields: Vec::new(),
            example_input: None,
            clarifying_question: None,
            message: None,
        }
    }

    /// Says which tool it is about.
    #[must_use]
    pub fn for_tool(self, tool: impl Into<String>) -> Self {
        Self { tool: Some(tool.into()), ..self }
    }

    /// Asks that the next turn use this tool and no other.
    #[must_use]
    pub fn restricted_to(self, tool: impl Into<String>) -> Self {
        Self { restrict_to_tool: true, ..self.for_tool(tool) }
    }

    /// A failure for a tool to return, which carries this hint and is not retried by the runtime.
    pub fn into_failure(self, message: impl fmt::Display) -> Failure {
        Failure::permanent(message).with_details(&self)
    }
}

/// The kind of failure that a [`RetryHint`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RetryReason {
    /// The arguments do not fit the tool.
    InvalidArguments,
    /// Required arguments are absent.
    MissingFields,
    /// The tool's result is of no use.
    MalformedResponse,
    /// The tool took too long.
    Timeout,
    /// The tool is being called too often.
    RateLimited,
    /// There is no such tool, or it cannot be used now.
    ToolUnavailable,
}
