use std::fmt::Display;
use std::time::Duration;

use cairnflow_runtime::Failure;
use cairnflow_runtime::tool::{RetryHint, RetryReason, ToolError};

/// What went wrong with an MCP server. It never quotes a header, an address or the environment.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum McpError {
    /// A setting or an argument cannot be used.
    #[error("invalid {what}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// What it is.
        what: String,
        /// Why.
        reason: String,
    },
    /// The server could not be started or reached. The request was not sent.
    #[error("cannot connect to the MCP server: {0}")]
    Unreachable(String),
    /// The connection ended before the answer came. The request may have had its effect.
    #[error("the connection to the MCP server was lost, so the outcome is unknown: {0}")]
    OutcomeUnknown(String),
    /// The server answered with an HTTP error.
    #[error("the MCP server answered with HTTP {status}{}", hint_for(*status))]
    #[non_exhaustive]
    Http {
        /// The status.
        status: u16,
        /// How long it asked to wait.
        retry_after: Option<Duration>,
    },
    /// The server was silent for this long. The request has been canceled.
    #[error("the MCP server did not answer within {0:?}")]
    Timeout(Duration),
    /// The server answered with a JSON-RPC error.
    #[error("the MCP server refused the request ({code}): {message}")]
    #[non_exhaustive]
    Refused {
        /// The error's code.
        code: i32,
        /// What it said.
        message: String,
    },
    /// The tool ran, and reported this error.
    #[error("{message}")]
    #[non_exhaustive]
    Tool {
        /// What it said.
        message: String,
    },
    /// The server's answer does not follow the protocol, or is too large.
    #[error("the MCP server's answer is of no use: {0}")]
    Malformed(String),
    /// The client has been closed.
    #[error("the MCP client has been closed")]
    Closed,
    /// A server of ours could not go on serving.
    #[error("cannot serve MCP: {0}")]
    Serve(String),
}

fn hint_for(status: u16) -> &'static str {
    if matches!(status, 401 | 403) { "; check the credentials" } else { "" }
}

impl McpError {
    pub(crate) fn invalid(what: impl Into<String>, reason: impl Display) -> Self {
        Self::Invalid { what: what.into(), reason: reason.to_string() }
    }

    /// For a span's `error.type`.
    pub(crate) fn kind(&self) -> String {
        match self {
            Self::Refused { code, .. } => code.to_string(),
            Self::Http { status, .. } => status.to_string(),
            Self::Tool { .. } => "tool_error".to_owned(),
            Self::Timeout(_) => "timeout".to_owned(),
            Self::Unreachable(_) | Self::OutcomeUnknown(_) => "connection_error".to_owned(),
            _ => "_OTHER".to_owned(),
        }
    }

    /// The failure of a tool call: with a hint for the model, and retryable if that can help.
    pub(crate) fn into_failure(self) -> Failure {
        use RetryReason::{
            InvalidArguments, MalformedResponse, RateLimited, Timeout, ToolUnavailable,
        };
        let (is_retryable, reason) = match &self {
            Self::Timeout(_) => (true, Some(Timeout)),
            Self::Http { status: 429, .. } => (true, Some(RateLimited)),
            Self::Unreachable(_)
            | Self::OutcomeUnknown(_)
            | Self::Http { status: 408 | 500.., .. } => (true, None),
            Self::Http { .. } | Self::Closed | Self::Refused { code: -32601, .. } => {
                (false, Some(ToolUnavailable))
            }
            Self::Refused { code: -32602, .. } | Self::Invalid { .. } => {
                (false, Some(InvalidArguments))
            }
            Self::Malformed(_) => (false, Some(MalformedResponse)),
            Self::Refused { .. } | Self::Tool { .. } | Self::Serve(_) => (false, None),
        };
        let mut failure =
            if is_retryable { Failure::new(&self) } else { Failure::permanent(&self) };
        if let Self::Http { retry_after: Some(wait), .. } = self {
            failure = failure.with_retry_after(wait);
        }
        // A gateway's error says nothing of what the server behind it has done.
        if matches!(self, Self::OutcomeUnknown(_) | Self::Http { status: 500 | 502 | 504.., .. }) {
            failure = failure.with_code(ToolError::IN_DOUBT);
        }
        reason.map(RetryHint::new).iter().fold(failure, Failure::with_details)
    }
}

impl From<cairnflow_runtime::Error> for McpError {
    fn from(error: cairnflow_runtime::Error) -> Self {
        match error {
            cairnflow_runtime::Error::Invalid { what, reason, .. } => {
                Self::Invalid { what, reason }
            }
            other => Self::invalid("toolset", other),
        }
    }
}
