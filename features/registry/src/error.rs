use std::error::Error;
use std::fmt::Display;

use cairnflow_runtime::tool::RetryHint;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

/// In the metadata of a status that a node gave itself, as against one from the network.
const NAME_KEY: &str = "registry-error";

/// Why a call of the registry did not succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegistryError {
    /// There is no such toolset, tool or call.
    #[error("not_found: {0}")]
    NotFound(String),
    /// A setting, a toolset or a payload is not valid.
    #[error("validation_error: {0}")]
    Invalid(String),
    /// The toolset's providers do not answer pings. Nothing was called.
    #[error("service_unavailable: {0}")]
    Unhealthy(String),
    /// No result came in time. The tool may have run.
    #[error("timeout: {0}")]
    Timeout(String),
    /// The node, its Redis or its store is out of reach, full or shutting down. Nothing was called.
    #[error("unreachable: {0}")]
    Unreachable(String),
    /// The connection broke in the middle of the call. The tool may have run.
    #[error("outcome_unknown: {0}")]
    OutcomeUnknown(String),
    /// The node did not accept the token.
    #[error("unauthenticated: {0}")]
    Unauthenticated(String),
    /// The tool ran, and failed.
    #[error("{message}")]
    #[non_exhaustive]
    Tool {
        /// The provider's code for the failure.
        code: String,
        /// What it said.
        message: String,
        /// Its advice to the planner.
        retry_hint: Option<Box<RetryHint>>,
    },
}

impl RegistryError {
    pub(crate) fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string())
    }

    pub(crate) fn unreachable(reason: impl Display) -> Self {
        Self::Unreachable(reason.to_string())
    }

    pub(crate) fn into_status(self) -> Status {
        let (code, name) = match self {
            Self::NotFound(_) => (Code::NotFound, "not_found"),
            Self::Invalid(_) => (Code::InvalidArgument, "validation_error"),
            Self::Unhealthy(_) => (Code::Unavailable, "service_unavailable"),
            Self::Timeout(_) => (Code::DeadlineExceeded, "timeout"),
            Self::Unreachable(_) => (Code::Unavailable, "unreachable"),
            Self::Unauthenticated(_) => (Code::Unauthenticated, "unauthenticated"),
            Self::OutcomeUnknown(_) | Self::Tool { .. } => (Code::Unknown, "outcome_unknown"),
        };
        let mut status = Status::new(code, self.to_string());
        status.metadata_mut().insert(NAME_KEY, MetadataValue::from_static(name));
        status
    }

    pub(crate) fn of_status(status: Status) -> Self {
        let name = status.metadata().get(NAME_KEY).and_then(|name| name.to_str().ok());
        let causes: Vec<_> =
            std::iter::successors(Error::source(&status), |cause| Error::source(*cause)).collect();
        let own_words =
            name.and_then(|name| status.message().strip_prefix(name)?.strip_prefix(": "));
        let message = causes
            .last()
            .map_or_else(|| own_words.unwrap_or(status.message()).to_owned(), ToString::to_string);
        match status.code() {
            _ if name == Some("unreachable")
                || causes.iter().any(|it| it.is::<tonic::ConnectError>()) =>
            {
                Self::Unreachable(message)
            }
            _ if !causes.is_empty() => Self::OutcomeUnknown(message),
            Code::NotFound => Self::NotFound(message),
            Code::InvalidArgument | Code::OutOfRange => Self::Invalid(message),
            Code::Unavailable if name.is_some() => Self::Unhealthy(message),
            Code::DeadlineExceeded => Self::Timeout(message),
            Code::Unauthenticated | Code::PermissionDenied => Self::Unauthenticated(message),
            _ => Self::OutcomeUnknown(message),
        }
    }
}

#[doc(hidden)]
impl From<redis::RedisError> for RegistryError {
    fn from(error: redis::RedisError) -> Self {
        cairnflow_redis::RedisError::from(error).into()
    }
}

impl From<cairnflow_redis::RedisError> for RegistryError {
    fn from(error: cairnflow_redis::RedisError) -> Self {
        Self::unreachable(error)
    }
}

impl From<cairnflow_runtime::Error> for RegistryError {
    fn from(error: cairnflow_runtime::Error) -> Self {
        match error {
            cairnflow_runtime::Error::Invalid { .. } => Self::invalid(error),
            other => Self::unreachable(other),
        }
    }
}
