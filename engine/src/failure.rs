use std::fmt;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::limits::Limits;
use crate::payload::Payload;
use crate::time::Millis;

const MESSAGE_BYTES: usize = 16 * 1024;
const CODE_BYTES: usize = 256;

/// How an activity, a workflow or an update went wrong. It is recorded in the log.
///
/// Any [`std::error::Error`] converts into a retryable failure, so `?` works in activities and
/// workflows. For that reason `Failure` does not implement that trait itself.
///
/// ```
/// use cairnflow_engine::Failure;
/// let sold_out = Failure::permanent("no cars are left").with_code("sold_out");
/// assert_eq!((sold_out.is_retryable(), sold_out.code()), (false, Some("sold_out")));
/// assert!(Failure::from(std::io::Error::other("reset")).is_retryable());
/// ```
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Failure(Box<Fields>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Fields {
    kind: FailureKind,
    message: String,
    code: Option<String>,
    retryable: bool,
    retry_after_ms: Option<Millis>,
    details: Option<Payload>,
}

/// The cause of a [`Failure`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FailureKind {
    /// Your code reported it.
    Application,
    /// The work was canceled. An activity may have had some of its effects.
    Canceled,
    /// The run was terminated.
    Terminated,
    /// A time limit passed.
    Timeout(Timeout),
    /// The activity panicked.
    Panic,
    /// An at-most-once activity was cut off, and may or may not have had its effect.
    OutcomeUnknown,
    /// A value went past one of the [`Limits`].
    Limit,
    /// A value could not be encoded or decoded, or a name or id is not allowed.
    Invalid,
    /// A child's id is taken.
    AlreadyExists,
    /// The run to be signalled does not exist or has finished.
    NotFound,
    /// A mailbox, a queue or the engine is full.
    Overloaded,
    /// No failure: the activity will be completed from outside. Never reaches a workflow.
    Deferred,
}

impl FailureKind {
    /// Its name, as in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Application => "application",
            Self::Canceled => "canceled",
            Self::Terminated => "terminated",
            Self::Timeout(_) => "timeout",
            Self::Panic => "panic",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Limit => "limit",
            Self::Invalid => "invalid",
            Self::AlreadyExists => "already_exists",
            Self::NotFound => "not_found",
            Self::Overloaded => "overloaded",
            Self::Deferred => "deferred",
        }
    }
}

/// Which time limit passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Timeout {
    /// One attempt ran too long.
    StartToClose,
    /// An attempt waited too long in its queue.
    ScheduleToStart,
    /// All attempts together took too long.
    ScheduleToClose,
    /// An attempt went too long without a heartbeat.
    Heartbeat,
    /// The whole run took too long.
    Run,
}

impl Failure {
    /// A failure that a retry policy may retry. The message is cut at 16 KiB.
    pub fn new(message: impl fmt::Display) -> Self {
        Self::of(FailureKind::Application, message)
    }

    /// A failure that is never retried.
    pub fn permanent(message: impl fmt::Display) -> Self {
        let mut failure = Self::new(message);
        failure.0.retryable = false;
        failure
    }

    /// What a canceled workflow or activity returns.
    pub fn canceled() -> Self {
        Self::of(FailureKind::Canceled, "canceled")
    }

    /// A failure of the given kind, retryable if that kind usually is.
    pub fn of(kind: FailureKind, message: impl fmt::Display) -> Self {
        let retryable = matches!(
            kind,
            FailureKind::Application
                | FailureKind::Panic
                | FailureKind::Overloaded
                | FailureKind::Timeout(Timeout::StartToClose | Timeout::Heartbeat)
        );
        let message = shorten(message.to_string(), MESSAGE_BYTES);
        Self(Box::new(Fields {
            kind,
            message,
            code: None,
            retryable,
            retry_after_ms: None,
            details: None,
        }))
    }

    /// Adds a short code to match on, as [`Retry::except`](crate::Retry::except) does.
    #[must_use]
    pub fn with_code(mut self, code: impl Into<String>) -> Self {
        self.0.code = Some(shorten(code.into(), CODE_BYTES));
        self
    }

    /// Asks for the next attempt after `delay`, in place of the policy's backoff.
    #[must_use]
    pub fn with_retry_after(mut self, delay: Duration) -> Self {
        self.0.retry_after_ms = Some(delay.into());
        self
    }

    /// Adds data for whoever handles the failure. If it cannot be encoded within the default
    /// [`Limits`], the message says so instead.
    #[must_use]
    pub fn with_details<T: Serialize + ?Sized>(mut self, details: &T) -> Self {
        match Payload::encode_within(details, &Limits::default(), "failure details") {
            Ok(details) => self.0.details = Some(details),
            Err(error) => self.0.message += &format!(" (details left out: {error})"),
        }
        self
    }

    /// The cause.
    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// What happened, in words.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The code given to [`Failure::with_code`].
    pub fn code(&self) -> Option<&str> {
        self.0.code.as_deref()
    }

    /// Whether another attempt could help.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// Whether this is a cancellation.
    pub fn is_canceled(&self) -> bool {
        self.0.kind == FailureKind::Canceled
    }

    /// The delay given to [`Failure::with_retry_after`].
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after_ms.map(Duration::from)
    }

    /// The data given to [`Failure::with_details`], if there is any and it is a `T`.
    pub fn details<T: DeserializeOwned>(&self) -> Option<T> {
        self.0.details.as_ref()?.decode().ok()
    }

    pub(crate) fn timeout(which: Timeout, limit: Millis) -> Self {
        let what = match which {
            Timeout::StartToClose => "the attempt did not finish",
            Timeout::ScheduleToStart => "the activity did not start",
            Timeout::ScheduleToClose => "the activity did not finish",
            Timeout::Heartbeat => "no heartbeat came",
            Timeout::Run => "the run did not finish",
        };
        Self::of(FailureKind::Timeout(which), format_args!("{what} within {limit}"))
    }

    /// Keeps the meaning of an engine error, which the blanket conversion would lose.
    fn from_engine(error: &Error) -> Option<Self> {
        let kind = match error {
            Error::Failed(failure) | Error::Refused(failure) => return Some(failure.clone()),
            Error::Limit(_) => FailureKind::Limit,
            Error::Invalid { .. } => FailureKind::Invalid,
            Error::Overloaded(_) => FailureKind::Overloaded,
            Error::AlreadyExists { .. } => FailureKind::AlreadyExists,
            Error::NotFound { .. } | Error::Finished { .. } => FailureKind::NotFound,
            _ => return None,
        };
        Some(Self::of(kind, error))
    }

    /// A small copy, for keeping in memory.
    pub(crate) fn brief(&self) -> Self {
        let Fields { kind, retryable, retry_after_ms, .. } = *self.0;
        let (message, code) = (shorten(self.0.message.clone(), 1024), self.0.code.clone());
        Self(Box::new(Fields { kind, message, code, retryable, retry_after_ms, details: None }))
    }

    pub(crate) fn size(&self) -> usize {
        self.0.message.len() + self.0.details.as_ref().map_or(0, Payload::size)
    }
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let error: &(dyn std::error::Error + 'static) = &error;
        error.downcast_ref().and_then(Self::from_engine).unwrap_or_else(|| {
            let causes = std::iter::successors(Some(error), |error| error.source());
            Self::new(causes.map(ToString::to_string).collect::<Vec<_>>().join(": "))
        })
    }
}

impl From<Failure> for Box<dyn std::error::Error + Send + Sync> {
    fn from(failure: Failure) -> Self {
        Box::new(Error::Failed(failure))
    }
}

impl From<Failure> for Box<dyn std::error::Error> {
    fn from(failure: Failure) -> Self {
        Box::new(Error::Failed(failure))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Failure");
        out.field("kind", &self.0.kind).field("message", &self.0.message);
        if let Some(code) = &self.0.code {
            out.field("code", code);
        }
        out.finish_non_exhaustive()
    }
}

/// Cuts `text` to about `bytes`, at a character boundary, and marks the cut.
pub(crate) fn shorten(mut text: String, bytes: usize) -> String {
    if text.len() > bytes {
        text.truncate((0..=bytes).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0));
        text.push('…');
    }
    text
}
