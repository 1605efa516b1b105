use std::fmt;
use std::time::Duration;

use cairnflow_engine::Failure;
use serde::{Deserialize, Serialize};

use super::refusals;
use crate::outcome::ErrorKind;

/// Why a model call failed.
///
/// In a planner, `?` turns it into a [`Failure`] that keeps its kind, so that the call is retried
/// only if that can help. To allow that conversion it does not implement [`std::error::Error`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModelError {
    /// The kind.
    pub kind: ErrorKind,
    /// The provider's words. They are recorded, so they must hold no secret.
    #[serde(skip)]
    pub message: String,
    /// The provider.
    pub provider: Option<String>,
    /// What was asked of it.
    pub operation: Option<String>,
    /// Its own code for the error.
    pub code: Option<String>,
    /// Its HTTP status.
    pub http_status: Option<u16>,
    /// How long it asked to be left alone.
    #[serde(skip)]
    pub retry_after: Option<Duration>,
    /// For an overflow, the model's context window in tokens, if the provider has said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context_window: Option<u64>,
    /// For an overflow, how many tokens the request came to, if the provider has said. It includes
    /// the room for the response, where the provider counts that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested_tokens: Option<u64>,
    /// The provider refused a block of reasoning in the request, such as one that is bound to an
    /// earlier system prompt. The request is then sent again without the earlier reasoning.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub refuses_thinking: bool,
}

impl ModelError {
    /// An error of this kind.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self {
            kind,
            message: message.to_string(),
            provider: None,
            operation: None,
            code: None,
            http_status: None,
            retry_after: None,
            context_window: None,
            requested_tokens: None,
            refuses_thinking: false,
        }
    }

    /// The request does not fit the model's context window, so the conversation is shortened and
    /// sent again. The words of well-known providers are recognized without this.
    pub fn context_overflow(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::ContextOverflow, message)
    }

    /// Sets [`ModelError::context_window`].
    #[must_use]
    pub fn with_context_window(self, tokens: u64) -> Self {
        Self { context_window: Some(tokens), ..self }
    }

    /// Sets [`ModelError::requested_tokens`].
    #[must_use]
    pub fn with_requested_tokens(self, tokens: u64) -> Self {
        Self { requested_tokens: Some(tokens), ..self }
    }

    /// Tells an overflow, or refused reasoning, from the error's code and words. It is idempotent,
    /// and the runtime applies it to the errors of every client.
    #[doc(hidden)]
    #[must_use]
    pub fn recognized(self) -> Self {
        refusals::recognize(self)
    }

    /// An error of the kind that an HTTP status stands for.
    pub fn http(status: u16, message: impl fmt::Display) -> Self {
        let kind = match status {
            429 => ErrorKind::RateLimited,
            500..=599 => ErrorKind::Unavailable,
            400 | 404 | 413 | 422 => ErrorKind::InvalidRequest,
            401 | 403 => ErrorKind::Auth,
            408 => ErrorKind::Timeout,
            _ => ErrorKind::Unknown,
        };
        Self { http_status: Some(status), ..Self::new(kind, message) }
    }
}

impl fmt::Display for ModelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<ModelError> for Failure {
    fn from(error: ModelError) -> Self {
        let failure =
            if error.kind.is_retryable() { Self::new(&error) } else { Self::permanent(&error) };
        error.retry_after.into_iter().fold(failure.with_details(&error), Self::with_retry_after)
    }
}

impl From<ModelError> for Box<dyn std::error::Error + Send + Sync> {
    fn from(error: ModelError) -> Self {
        Failure::from(error).into()
    }
}

impl From<ModelError> for Box<dyn std::error::Error> {
    fn from(error: ModelError) -> Self {
        Failure::from(error).into()
    }
}
