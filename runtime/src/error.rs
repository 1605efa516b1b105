use std::fmt;

use cairnflow_engine::{self as engine, Subject};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::outcome::RunError;

const CODE_PREFIX: &str = "cairnflow.";

/// The result of a call on the runtime.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call on the runtime did not succeed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument or a definition cannot be used.
    #[error("invalid {what}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// What it is.
        what: String,
        /// Why.
        reason: String,
    },

    /// No agent has this id.
    #[error("no agent {0:?} is registered")]
    AgentNotFound(String),

    /// No session has this id.
    #[error("there is no session {0:?}; create it first with `create_session`")]
    SessionNotFound(String),

    /// The session takes no more runs.
    #[error("the session {0:?} has ended; create a new one with `create_session`")]
    SessionEnded(String),

    /// No agent's run has this id.
    #[error("there is no run {0:?}")]
    RunNotFound(String),

    /// The call needs an open run.
    #[error("the run {0:?} has finished")]
    Finished(String),

    /// No prompt has this id.
    #[error("no prompt {0:?} is registered")]
    PromptNotFound(String),

    /// The run did not take an answer, a pause or a resume, and is as it was.
    #[error("refused: {message}")]
    #[non_exhaustive]
    Refused {
        /// The kind of cause.
        kind: Refusal,
        /// The cause in words.
        message: String,
    },

    /// The run ended in failure.
    #[error("the run failed: {}", .0.debug_error.as_deref().unwrap_or(&.0.message))]
    Failed(Box<RunError>),

    /// A store of your own reported this.
    #[error("a store failed: {message}")]
    #[non_exhaustive]
    Store {
        /// The cause.
        message: String,
        /// Whether the same call may succeed later.
        is_transient: bool,
    },

    /// Any error of the engine but four: `Invalid`, `Refused`, `Finished` and a run's `NotFound`
    /// become the variants above.
    #[error(transparent)]
    Engine(engine::Error),
}

/// Why a run did not take an answer, a pause or a resume.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// The run has no such await, or has withdrawn it.
    AwaitNotFound,
    /// The await has had a contrary answer.
    AnsweredOtherwise,
    /// The answer, or a resume's messages, do not fit what the run waits for.
    Invalid,
    /// The run's policy does not allow pauses.
    InterruptsNotAllowed,
    /// Nothing is left that a pause could hold.
    Ending,
    /// The run has not been paused by hand.
    NotPaused,
    /// Anything else, such as a plain workflow's validator.
    Other,
}

impl Refusal {
    /// The kind crosses the engine as the failure's code.
    pub(crate) fn because(self, reason: impl fmt::Display) -> engine::Failure {
        let code = format!("{CODE_PREFIX}{}", json!(self).as_str().unwrap_or_default());
        engine::Failure::permanent(reason).with_code(code)
    }
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(what: impl Into<String>, reason: impl fmt::Display) -> Self {
        Self::Invalid { what: what.into(), reason: reason.to_string() }
    }

    /// An [`Error::Store`] that may pass, such as a lost connection.
    pub fn store_unavailable(cause: impl fmt::Display) -> Self {
        Self::Store { message: cause.to_string(), is_transient: true }
    }

    /// An [`Error::Store`] that the same call would meet again, such as a value that does not decode.
    pub fn store_fault(cause: impl fmt::Display) -> Self {
        Self::Store { message: cause.to_string(), is_transient: false }
    }

    pub(crate) fn refused(failure: &engine::Failure) -> Self {
        let name = failure.code().and_then(|code| code.strip_prefix(CODE_PREFIX));
        let kind = serde_json::from_value(name.into()).unwrap_or(Refusal::Other);
        Self::Refused { kind, message: failure.message().to_owned() }
    }

    /// The id of the run, if this is its [failure](Error::Failed).
    pub fn run_id(&self) -> Option<&str> {
        match self {
            Self::Failed(error) => error.run_id.get(),
            _ => None,
        }
    }

    /// Whether the same call may succeed later. Repeat a change only if it has an id or a key.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Engine(error) => error.is_transient(),
            other => matches!(other, Self::Store { is_transient: true, .. }),
        }
    }

    /// For an activity: what is wrong for good is not worth another attempt.
    pub(crate) fn into_failure(self) -> engine::Failure {
        match self {
            Self::Store { is_transient: true, .. } => engine::Failure::new(self),
            Self::Engine(error) => error.into(),
            _ => engine::Failure::permanent(self),
        }
    }
}

/// `None` if the run is not there, or went while it was being read.
pub(crate) fn unless_deleted<T>(outcome: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(Error::RunNotFound(_) | Error::Engine(engine::Error::Deleted)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::NotFound { kind: Subject::Run, name, .. } => Self::RunNotFound(name),
            engine::Error::Finished { run_id, .. } => Self::Finished(run_id),
            engine::Error::Refused(failure) => Self::refused(&failure),
            engine::Error::Invalid { what, reason, .. } => Self::Invalid { what, reason },
            error => Self::Engine(error),
        }
    }
}
