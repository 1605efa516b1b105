use std::fmt;

use serde::{Deserialize, Serialize};

use super::info::RunInfo;
use super::{Command, Event, OpId, ParkReason, RunOptions, Uid};
use crate::{Failure, Labels, Name, Payload, Timestamp};

/// One item of a run's history.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Entry {
    /// The first entry of every run.
    Opened(Box<Opening>),
    /// Something that the workflow learns.
    Event(Event),
    /// The workflow's answer to the oldest event that had none.
    Decision(Decision),
    /// The worker's bookkeeping.
    Note(Note),
    /// The last entry of a finished run.
    Closed(Box<Closing>),
}

/// What is fixed about a run when it is created.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Opening {
    /// The run's id.
    pub run_id: Name,
    /// Its workflow.
    pub workflow: Name,
    /// Sets it apart from every other run, even one with the same id. Only its retries share it.
    pub uid: Uid,
    /// The run that started it.
    pub parent: Option<Parent>,
    /// The run that it was forked from.
    pub forked_from: Option<ForkOrigin>,
    /// Its labels, timeout and queue.
    pub options: RunOptions,
}

/// The run and operation that a child reports to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Parent {
    /// The parent's id.
    pub run_id: Name,
    /// The position of the parent's first record.
    pub run_key: u64,
    /// The operation that started the child.
    pub op: OpId,
}

/// Where a fork came from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForkOrigin {
    /// The original run.
    pub run_id: Name,
    /// The last step that was copied, or 0.
    pub step: u64,
}

/// A workflow's answer to one event. The time of its record is the workflow's time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// What the workflow asked for, in order.
    pub commands: Vec<Command>,
    /// How many signals it left waiting.
    pub mailbox_signals: u64,
    /// Their size.
    pub mailbox_bytes: u64,
}

/// An application's own event. The engine stores it and does not look inside.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Published {
    /// What kind of event it is.
    pub kind: Name,
    /// Its data.
    pub payload: Payload,
}

impl Published {
    /// An event of the given kind.
    pub fn new(kind: Name, payload: Payload) -> Self {
        Self { kind, payload }
    }
}

/// The worker's bookkeeping.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Note {
    /// The run got its slot in its queue.
    Admitted,
    /// An attempt is about to begin. Attempts are numbered from 1.
    AttemptStarted {
        /// The operation.
        op: OpId,
        /// Which attempt.
        attempt: u32,
    },
    /// The attempt failed, and another follows at `retry_at` or, if that is absent, once it is unparked.
    AttemptFailed {
        /// The operation.
        op: OpId,
        /// How it failed.
        failure: Failure,
        /// When the next may begin.
        retry_at: Option<Timestamp>,
    },
    /// The attempt was cut off, by a crash or else by a shutdown.
    AttemptLost {
        /// The operation.
        op: OpId,
        /// Whether it was a crash.
        crashed: bool,
    },
    /// The attempt handed its work to someone outside.
    AttemptDeferred {
        /// The operation.
        op: OpId,
    },
    /// The backoff has passed, or the run has been retried, and the activity waits in its queue.
    RetryDue {
        /// The operation.
        op: OpId,
    },
    /// The activity was under way at too many crashes, and waits to be unparked.
    Quarantined {
        /// The operation.
        op: OpId,
    },
    /// The attempt reported progress.
    Heartbeat {
        /// The operation.
        op: OpId,
        /// What it reported.
        progress: Payload,
    },
    /// The attempt published an application event.
    Published {
        /// The operation.
        op: OpId,
        /// Which attempt.
        attempt: u32,
        /// The event.
        event: Published,
    },
    /// The workflow cannot go on.
    Parked(ParkReason),
    /// The workflow can go on again.
    Unparked,
    /// Activities that waited to be unparked can go on.
    ActivitiesUnparked,
    /// Another activity has been found to be the cause of the crashes that this one was under way at.
    Acquitted {
        /// The operation.
        op: OpId,
    },
}

/// How a run ended, with all that the index keeps of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Closing {
    /// The run's id.
    pub run_id: Name,
    /// Its workflow.
    pub workflow: Name,
    /// Its final status.
    pub status: Status,
    /// Its final labels.
    pub labels: Labels,
    /// Its parent's id.
    pub parent_run_id: Option<Name>,
    /// When it was created.
    pub started_at: Timestamp,
    /// Why it ended, if the workflow did not end it itself with [`Command::Finish`].
    pub stopped_by: Option<Failure>,
}

impl Closing {
    /// The end of this run.
    pub fn of(run: RunInfo, stopped_by: Option<Failure>) -> Self {
        let RunInfo { run_id, workflow, status, labels, parent_run_id, started_at, .. } = run;
        Self { run_id, workflow, status, labels, parent_run_id, started_at, stopped_by }
    }
}

/// Where a run stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// Waiting for a slot in its queue.
    Pending,
    /// Working, or waiting for something that it asked for.
    Running,
    /// Stuck until someone helps; see [`ParkReason`].
    Parked,
    /// Ended with an output.
    Completed,
    /// Ended with a failure.
    Failed,
    /// Ended by giving in to a request to cancel.
    Canceled,
    /// Ended by force.
    Terminated,
    /// Ended by its timeout.
    TimedOut,
}

impl Status {
    /// Whether the run has ended.
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Pending | Self::Running | Self::Parked)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Running => "running",
            Self::Parked => "parked",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Canceled => "canceled",
            Self::Terminated => "terminated",
            Self::TimedOut => "timed_out",
        })
    }
}

impl From<Event> for Entry {
    fn from(event: Event) -> Self {
        Self::Event(event)
    }
}

impl From<Note> for Entry {
    fn from(note: Note) -> Self {
        Self::Note(note)
    }
}
