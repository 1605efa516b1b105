use std::fmt;

use cairnflow_engine::{self as engine, Subject};

use crate::outcome::RunError;

/// The result of a call on the runtime.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call on the runtime did not succeed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    #[error("invalid {what}: {reason}")]
    #[non_exhaustive]
    Invalid { what: String, reason: String },

    #[error("no agent {0:?} is registered")]
    UnknownAgent(String),

    #[error("there is no session {0:?}; create it first with `create_session`")]
    UnknownSession(String),

    #[error("the session {0:?} has ended; create a new one with `create_session`")]
    SessionEnded(String),

    #[error("there is no run {0:?}")]
    UnknownRun(String),

    #[error("the run {0:?} has finished")]
    RunFinished(String),

    #[error("no prompt {0:?} is registered")]
    UnknownPrompt(String),

    /// The run did not take an answer, a pause or a resume, and is as it was.
    #[error("refused: {0}")]
    Refused(String),

    /// The run ended in failure.
    #[error("the run failed: {}", .0.debug_error.as_deref().unwrap_or(&.0.message))]
    Failed(Box<RunError>),

    /// A store of your own reported this.
    #[error("a store failed: {0}")]
    Store(String),

    /// Any error of the engine but four: `Invalid`, `Refused`, `Finished` and a run's `NotFound`
    /// become the variants above.
    #[error(transparent)]
    Engine(engine::Error),
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(what: impl Into<String>, reason: impl fmt::Display) -> Self {
        Self::Invalid { what: what.into(), reason: reason.to_string() }
    }

    /// Whether the same call may succeed later. Repeat a change only if it has an id or a key.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Engine(error) => error.is_transient(),
            other => matches!(other, Self::Store(_)),
        }
    }

    /// For an activity: what is wrong for good is not worth another attempt.
    pub(crate) fn into_failure(self) -> engine::Failure {
        match self {
            Self::Store(_) => engine::Failure::new(self),
            Self::Engine(error) => error.into(),
            _ => engine::Failure::permanent(self),
        }
    }
}

/// `None` if the run is not there, or went while it was being read.
pub(crate) fn unless_deleted<T>(outcome: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(Error::UnknownRun(_) | Error::Engine(engine::Error::Deleted)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::NotFound { kind: Subject::Run, name, .. } => Self::UnknownRun(name),
            engine::Error::Finished { run_id, .. } => Self::RunFinished(run_id),
            engine::Error::Refused(failure) => Self::Refused(failure.message().to_owned()),
            engine::Error::Invalid { what, reason, .. } => Self::Invalid { what, reason },
            error => Self::Engine(error),
        }
    }
}
