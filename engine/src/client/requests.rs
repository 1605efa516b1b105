//! What crosses from a client to its backend.

use serde::{Deserialize, Serialize};

use super::{RunRef, Scope};
use crate::history::{Cursor, Message, RunOptions};
use crate::{IdReuse, Limits, Name, Payload};

/// A run to start.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StartRequest {
    /// The workflow.
    pub workflow: Name,
    /// Its input.
    pub input: Payload,
    /// The run's id, unless the engine is to choose one.
    pub run_id: Option<Name>,
    /// What to do if the id is taken.
    pub id_reuse: IdReuse,
    /// Labels, timeout and queue.
    pub options: RunOptions,
    /// A signal to deliver with the start, to the new run or the existing one.
    pub signal: Option<Message>,
}

impl StartRequest {
    /// Checks all that can be checked without knowing the workflow.
    pub fn check(&self, limits: &Limits) -> crate::Result<()> {
        self.run_id.iter().try_for_each(|id| limits.check_id("run id", id))?;
        limits.check_id("workflow name", &self.workflow)?;
        self.input.check(limits, "the workflow's input")?;
        self.options.check(limits)?;
        self.signal.iter().try_for_each(|signal| signal.check(limits))
    }
}

/// The answer to a [`StartRequest`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Started {
    /// The run.
    pub run: RunRef,
    /// False if it existed already.
    pub is_new: bool,
}

impl Started {
    /// The answer that `run` was started, or found.
    pub fn new(run: RunRef, is_new: bool) -> Self {
        Self { run, is_new }
    }
}

/// A run to fork.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForkRequest {
    /// The original.
    pub run: RunRef,
    /// The last step to copy; 0 to begin again.
    pub step: u64,
    /// The id of the new run.
    pub run_id: Name,
}

/// What to follow.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubscribeRequest {
    /// Whose events.
    pub scope: Scope,
    /// Only events after this one.
    pub after: Cursor,
    /// Whether to leave out the events that are stored already.
    pub live_only: bool,
    /// Whether to wait for more after the stored events.
    pub follow: bool,
    /// Whether to leave out all but application events.
    pub published_only: bool,
    /// Whether to go on even if the event at `after` has been deleted.
    pub skip_deleted: bool,
}

/// Something to do to a schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScheduleAction {
    /// Stop it coming due.
    Pause,
    /// End a pause.
    Resume,
    /// Make it due now.
    Trigger,
    /// Delete it.
    Delete,
}
