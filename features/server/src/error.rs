//! Errors as JSON, each with its status.

use std::fmt::Display;

use axum::Json;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use cairnflow_engine as engine;
use cairnflow_runtime::{Error, Refusal};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

/// The body of every response that is not a success.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Problem {
    /// The kind, for programs.
    pub code: String,
    /// The cause, for people.
    pub message: String,
    /// Why an agent's run has refused.
    #[serde(default, deserialize_with = "if_known", skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Refusal>,
    /// The engine's own error, if it is one.
    #[serde(default, deserialize_with = "if_known", skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<serde_json::Value>")]
    pub engine: Option<Box<engine::Error>>,
}

/// A later server may name a kind that this release lacks. The code and the message still count.
fn if_known<'de, T: DeserializeOwned, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    Ok(serde_json::from_str(Box::<RawValue>::deserialize(input)?.get()).ok())
}

#[derive(Debug)]
pub(crate) struct ApiError(StatusCode, pub Problem);

pub(crate) type Answer<T> = Result<Json<T>, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl Display) -> Self {
        Self(
            status,
            Problem {
                code: code.to_owned(),
                message: message.to_string(),
                refusal: None,
                engine: None,
            },
        )
    }

    pub fn overloaded(message: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "overloaded", message)
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }
}

impl From<engine::Error> for ApiError {
    fn from(error: engine::Error) -> Self {
        use engine::Error::*;
        let (status, code) = match &error {
            Invalid { .. } => (StatusCode::BAD_REQUEST, "invalid"),
            NotFound { .. } => (StatusCode::NOT_FOUND, "not_found"),
            AlreadyExists { .. } => (StatusCode::CONFLICT, "already_exists"),
            Finished { .. } => (StatusCode::CONFLICT, "finished"),
            Unfinished { .. } => (StatusCode::CONFLICT, "unfinished"),
            Pending { .. } => (StatusCode::CONFLICT, "pending"),
            Parked { .. } | Unreplayable { .. } => (StatusCode::CONFLICT, "parked"),
            NotRetryable { .. } => (StatusCode::CONFLICT, "not_retryable"),
            Deleted => (StatusCode::GONE, "deleted"),
            Limit(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Refused(_) => (StatusCode::UNPROCESSABLE_ENTITY, "refused"),
            Failed(_) => (StatusCode::UNPROCESSABLE_ENTITY, "failed"),
            Overloaded(_) => (StatusCode::TOO_MANY_REQUESTS, "overloaded"),
            Unsupported(_) => (StatusCode::NOT_IMPLEMENTED, "unsupported"),
            Stopped(_) | ShutDown | Unreachable(_) | Unavailable(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
            OutcomeUnknown(_) => (StatusCode::INTERNAL_SERVER_ERROR, "outcome_unknown"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        Self(
            status,
            Problem {
                code: code.to_owned(),
                message: error.to_string(),
                refusal: None,
                engine: Some(Box::new(error)),
            },
        )
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        use Error::*;
        let (status, code) = match error {
            Engine(error) => return error.into(),
            SessionNotFound(id) => {
                let message =
                    format!("there is no session {id:?}; create it first with POST /v1/sessions");
                return Self::new(StatusCode::NOT_FOUND, "not_found", message);
            }
            SessionEnded(id) => {
                return Self::new(
                    StatusCode::CONFLICT,
                    "session_ended",
                    format_args!("the session {id:?} has ended"),
                );
            }
            Invalid { .. } => (StatusCode::BAD_REQUEST, "invalid"),
            AgentNotFound(_) | RunNotFound(_) | PromptNotFound(_) => {
                (StatusCode::NOT_FOUND, "not_found")
            }
            Finished(_) => (StatusCode::CONFLICT, "finished"),
            Refused { kind, .. } => {
                let mut refused = Self::new(StatusCode::UNPROCESSABLE_ENTITY, "refused", error);
                refused.1.refusal = Some(kind);
                return refused;
            }
            Failed(_) => (StatusCode::UNPROCESSABLE_ENTITY, "failed"),
            Store { is_transient: true, .. } => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        Self::new(status, code, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let header = match self.0 {
            StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        let mut response = (self.0, Json(self.1)).into_response();
        response
            .headers_mut()
            .extend(header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
