use std::borrow::Cow;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::history::{ParkReason, RetryObstacle};
use crate::limits::LimitExceeded;

/// The result of a call on the engine.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call on the engine did not succeed.
///
/// Unless it is [`Error::OutcomeUnknown`], a failed call has changed nothing. It can be serialised,
/// to cross a network.
#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// Another engine, in this process or another, has the log open.
    #[error("the log in {folder:?} is held by another writer")]
    #[non_exhaustive]
    Locked {
        /// The folder.
        #[serde(serialize_with = "serialize_path")]
        folder: PathBuf,
    },

    /// The folder holds other files, or for a reader none.
    #[error("{folder:?} is not a Cairnflow log")]
    #[non_exhaustive]
    NotALog {
        /// The folder.
        #[serde(serialize_with = "serialize_path")]
        folder: PathBuf,
    },

    /// Bytes of the log are not what was written. See [`salvage`](crate::storage::salvage).
    #[error("{file:?} is damaged at offset {offset}: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// The file.
        #[serde(serialize_with = "serialize_path")]
        file: PathBuf,
        /// Where in it.
        offset: u64,
        /// What is wrong there.
        reason: String,
    },

    /// A later release has written the log.
    #[error("{file:?} has {found}, but this release reads {supported}")]
    #[non_exhaustive]
    UnsupportedFormat {
        /// The file.
        #[serde(serialize_with = "serialize_path")]
        file: PathBuf,
        /// What the file has.
        found: String,
        /// What this release reads.
        supported: String,
    },

    /// The operating system refused.
    #[error("cannot {action} {path:?}: {message}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: Cow<'static, str>,
        /// To which file or folder.
        #[serde(serialize_with = "serialize_path")]
        path: PathBuf,
        /// The kind of error. It does not cross a network.
        #[serde(skip, default = "other_kind")]
        kind: io::ErrorKind,
        /// The cause.
        message: String,
    },

    /// The engine stopped while handling the call. Open it again, and look or repeat the call.
    #[error("the call may or may not have taken effect: {0}")]
    OutcomeUnknown(Box<Error>),

    /// The engine met this error, and could not go on.
    #[error("the engine has stopped, and must be opened again: {0}")]
    Stopped(Box<Error>),

    /// The engine has been shut down or dropped.
    #[error("the engine has been shut down")]
    ShutDown,

    /// Something is larger than the [`Limits`](crate::Limits) allow.
    #[error(transparent)]
    Limit(#[from] LimitExceeded),

    /// Too much is waiting already. The same call can succeed later.
    #[error("overloaded: {0}")]
    Overloaded(LimitExceeded),

    /// An argument or a setting cannot be used.
    #[error("invalid {what}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// What it is.
        what: String,
        /// Why.
        reason: String,
    },

    /// Nothing has this name.
    #[error("there is no {kind} {name:?}")]
    #[non_exhaustive]
    NotFound {
        /// What kind of thing it is.
        kind: Subject,
        /// Its name or id.
        name: String,
    },

    /// The id is taken.
    #[error("the {kind} {name:?} exists already")]
    #[non_exhaustive]
    AlreadyExists {
        /// What kind of thing it is.
        kind: Subject,
        /// Its name or id.
        name: String,
    },

    /// The call needs an open run.
    #[error("the run {run_id:?} has finished")]
    #[non_exhaustive]
    Finished {
        /// The run.
        run_id: String,
    },

    /// The call needs a finished run.
    #[error("the run {run_id:?} has not finished; cancel or terminate it first")]
    #[non_exhaustive]
    Unfinished {
        /// The run.
        run_id: String,
    },

    /// A cursor points into deleted data, or a run was deleted while it was being read.
    #[error("what was asked for has been deleted")]
    Deleted,

    /// The call needs a run that has begun. It can succeed later.
    #[error("the run {run_id:?} is still waiting in its queue")]
    #[non_exhaustive]
    Pending {
        /// The run.
        run_id: String,
    },

    /// The call needs the run's code, and that cannot go on.
    #[error("the run {run_id:?} is parked: {reason}")]
    #[non_exhaustive]
    Parked {
        /// The run.
        run_id: String,
        /// Why.
        reason: ParkReason,
    },

    /// The call needs a finished run's code, and that no longer fits its history.
    #[error("the finished run {run_id:?} cannot be replayed: {reason}")]
    #[non_exhaustive]
    Unreplayable {
        /// The run.
        run_id: String,
        /// Why.
        reason: ParkReason,
    },

    /// A validator or a query handler refused the call.
    #[error("refused: {0}")]
    Refused(Failure),

    /// The run, or the update, ended with this failure.
    #[error("{0}")]
    Failed(Failure),

    /// This engine does not have the feature.
    #[error("this engine does not support {0}")]
    Unsupported(Cow<'static, str>),

    /// An engine in another process could not be reached. The same call can succeed later.
    #[error("the engine cannot be reached: {0}")]
    Unreachable(String),

    /// A fault in Cairnflow.
    #[error("internal error: {0}")]
    Internal(String),

    /// The index, or a file, is out of reach for now. The same call can succeed later.
    #[error("unavailable for now: {0}")]
    Unavailable(Box<Error>),

    /// A [retry](crate::RunHandle::retry) would not be safe, or would change nothing.
    #[error("the run {run_id:?} cannot be retried: {obstacle}")]
    #[non_exhaustive]
    NotRetryable {
        /// The run: the one that was asked for, or a failed child below it.
        run_id: String,
        /// Why.
        obstacle: RetryObstacle,
    },
}

/// What a name refers to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Subject {
    /// A run, open or finished.
    Run,
    /// A run that has not finished.
    OpenRun,
    /// A registered workflow.
    Workflow,
    /// A registered activity.
    Activity,
    /// An attempt that waits to be completed from outside.
    PendingActivity,
    /// A queue.
    Queue,
    /// A signal that a workflow declares.
    Signal,
    /// A run's query handler.
    Query,
    /// A run's update handler.
    Update,
    /// A schedule.
    Schedule,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Run => "run",
            Self::OpenRun => "open run",
            Self::Workflow => "workflow",
            Self::Activity => "activity",
            Self::PendingActivity => "pending activity",
            Self::Queue => "queue",
            Self::Signal => "signal",
            Self::Query => "query handler",
            Self::Update => "update handler",
            Self::Schedule => "schedule",
        })
    }
}

impl Error {
    /// Whether the same call may succeed later. Repeat a change only if it has an id or a key.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(_)
                | Self::OutcomeUnknown(_)
                | Self::Unavailable(_)
                | Self::Overloaded(_)
                | Self::Pending { .. }
        )
    }

    /// An [`Error::Invalid`].
    pub fn invalid(what: impl Into<String>, reason: impl fmt::Display) -> Self {
        Self::Invalid { what: what.into(), reason: reason.to_string() }
    }

    /// An [`Error::NotFound`].
    pub fn not_found(kind: Subject, name: &str) -> Self {
        Self::NotFound { kind, name: name.to_owned() }
    }

    /// An [`Error::AlreadyExists`].
    pub fn already_exists(kind: Subject, name: &str) -> Self {
        Self::AlreadyExists { kind, name: name.to_owned() }
    }

    /// An [`Error::Finished`].
    pub fn finished(run_id: &str) -> Self {
        Self::Finished { run_id: run_id.to_owned() }
    }

    /// An [`Error::Unfinished`].
    pub fn unfinished(run_id: &str) -> Self {
        Self::Unfinished { run_id: run_id.to_owned() }
    }

    /// An [`Error::Parked`].
    pub fn parked(run_id: &str, reason: ParkReason) -> Self {
        Self::Parked { run_id: run_id.to_owned(), reason }
    }

    /// An [`Error::NotRetryable`].
    pub fn not_retryable(run_id: &str, obstacle: RetryObstacle) -> Self {
        Self::NotRetryable { run_id: run_id.to_owned(), obstacle }
    }

    /// An [`Error::Unsupported`].
    pub fn unsupported(what: &'static str) -> Self {
        Self::Unsupported(what.into())
    }

    pub(crate) fn damaged(file: &Path, offset: u64, reason: impl Into<String>) -> Self {
        Self::Damaged { file: file.to_owned(), offset, reason: reason.into() }
    }
}

/// Says what was being done, and to which file, when I/O failed.
pub(crate) trait IoContext<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| {
            let kind = error.kind();
            let message = error.to_string();
            let failure = Error::Io { action: action.into(), path: path.to_owned(), kind, message };
            if kind == io::ErrorKind::ResourceBusy {
                Error::Unavailable(Box::new(failure))
            } else {
                failure
            }
        })
    }
}

fn other_kind() -> io::ErrorKind {
    io::ErrorKind::Other
}

/// Serde refuses paths that are not UTF-8, and a report must not fail on one.
pub(crate) fn serialize_path<S: serde::Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&path.to_string_lossy())
}

pub(crate) fn panic_message(panic: &(dyn std::any::Any + Send)) -> String {
    let text = panic.downcast_ref::<&str>().copied();
    let text = text.or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    crate::failure::shorten(text.unwrap_or("a panic without a message").to_owned(), 4096)
}
