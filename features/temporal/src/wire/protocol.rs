//! What a run, its activities and its clients tell each other beside the user's own values. All of it
//! is in histories, so it must stay readable.

use std::time::Duration;

use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::{ActivityOptions, Message, OpId, Published};
use cairnflow_engine::retrying::RetryPlan;
use cairnflow_engine::{Cursor, Failure, Name, Payload, Retry, Timestamp, Workflow};
use serde::{Deserialize, Serialize};

/// The header that holds an [`ActivityHeader`].
pub(crate) const ACTIVITY_HEADER: &str = "cairnflow";
/// A local activity that gives back its input, and so records a side effect's value.
pub(crate) const ECHO: &str = "cairnflow.side_effect";
/// A signal that holds a [`Batch`].
pub(crate) const BATCH_SIGNAL: &str = "cairnflow.published";
/// From a cursor to [`News`].
pub(crate) const NEWS_QUERY: &str = "cairnflow.news";
/// From an activity's id to its derived input.
pub(crate) const DERIVED_QUERY: &str = "cairnflow.derived";
/// From nothing to the [`Plan`] of a failed run's retry.
pub(crate) const RETRY_QUERY: &str = "cairnflow.retry_plan";
/// How a worker that has the run in its cache answers [`RETRY_QUERY`].
pub(crate) const NOT_REPLAYED: &str = "the run must be replayed first; ask again";
/// A child that waits for its parent's end, however that comes, and delivers its last events.
pub(crate) const COURIER: Workflow<RunRef, ()> = Workflow::new("cairnflow.courier");

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ActivityHeader {
    /// Absent for a delivery, which is the adapter's own and is tried for ever.
    pub call: Option<(OpId, ActivityOptions)>,
    pub has_derived_input: bool,
    pub history_events: u32,
    /// In a retry: the execution whose idempotency keys it keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_scope: Option<String>,
}

pub(crate) type Plan = RetryPlan<Inherited>;

/// What a retry keeps of the failed execution beside its steps.
#[derive(Serialize, Deserialize)]
pub(crate) struct Inherited {
    /// The execution whose idempotency keys it keeps. A worker leaves it out for the failed one itself.
    pub key_scope: Option<String>,
    pub signal_keys: Vec<u64>,
}

/// An activity's heartbeat. Temporal counts an attempt that a crash cut off like any other, so the
/// failures that count against the retry policy are kept here.
#[derive(Default, Clone, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub failures: u32,
    pub progress: Option<Payload>,
}

impl Heartbeat {
    /// Counts the failure, and gives the wait before the next attempt if there is to be one.
    pub fn count(&mut self, failure: &Failure, retry: &Retry) -> Option<Duration> {
        self.failures = self.failures.saturating_add(1);
        let chance = f64::from(getrandom::u32().unwrap_or(0)) / (f64::from(u32::MAX) + 1.0);
        retry.delay_after(failure, self.failures, chance)
    }
}

pub(crate) fn retry_for_ever() -> Retry {
    Retry::forever().backoff(Duration::from_millis(200), 2.0).cap(Duration::from_secs(10))
}

/// What an activity's token says.
#[derive(Serialize, Deserialize)]
pub(crate) struct Token {
    pub workflow_id: String,
    pub run_id: String,
    pub activity_id: String,
    pub retry: Retry,
    pub failures: u32,
}

/// Events that an attempt has published.
#[derive(Serialize, Deserialize)]
pub(crate) struct Batch {
    pub op: OpId,
    pub attempt: u32,
    pub events: Vec<Published>,
}

/// The second argument of an execution that continues another.
#[derive(Serialize, Deserialize)]
pub(crate) struct Inheritance {
    pub first_op: OpId,
    pub signals: Vec<Message>,
    pub signal_keys: Vec<u64>,
    pub cancel_requested: bool,
    pub started_at: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JournalEntry {
    pub cursor: Cursor,
    pub at: Timestamp,
    pub attempt: Option<(OpId, u32)>,
    pub event: Published,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct News {
    pub entries: Vec<JournalEntry>,
    /// The last event that the execution has, which may be beyond these.
    pub last: Cursor,
    /// The last that the runtime's sinks and stores have had.
    pub delivered: Cursor,
    /// Each child's id, and that of its first execution.
    pub children: Vec<(Name, String)>,
}

/// The second argument of a query from our own client, which can take an answer in pieces.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct PieceWanted {
    pub offset: usize,
    pub digest: u64,
}

/// In the metadata of a piece of an answer.
#[derive(Serialize, Deserialize)]
pub(crate) struct Piece {
    pub total_bytes: usize,
    pub digest: u64,
}

pub(crate) const PIECE_KEY: &str = "cairnflow.piece";
/// In the metadata of an answer that is an error.
pub(crate) const ERROR_KEY: &str = "cairnflow.error";

/// Events are ordered by Temporal's clock, and told apart across runs by this. It is odd, which
/// leaves room for [`Cursor::before_close`].
pub(crate) fn cursor(nanos: u64, run_id: &str) -> Cursor {
    Cursor::new(nanos, super::hash(&[run_id]) as u32 | 1)
}
