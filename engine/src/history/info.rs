//! What the engine tells about runs and schedules.

use serde::{Deserialize, Serialize};

use crate::history::ops::{ActivityState, Op, Phase};
use crate::history::record::RunKey;
use crate::history::state::RunState;
use crate::history::{OpId, ParkReason, Status, Uid};
use crate::{Failure, Labels, Name, Payload, Schedule, Timestamp};

/// Tells apart the runs that have had one id. What it holds is up to the engine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Instance(pub(crate) Uid);

impl From<u64> for Instance {
    fn from(number: u64) -> Self {
        Self(Uid(number.into()))
    }
}

impl From<Uid> for Instance {
    fn from(uid: Uid) -> Self {
        Self(uid)
    }
}

impl From<Instance> for Uid {
    fn from(instance: Instance) -> Self {
        instance.0
    }
}

impl Instance {
    /// No run has the key 0.
    pub(crate) fn key(self) -> RunKey {
        self.0.0.try_into().unwrap_or(0)
    }
}

/// Names a run.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunRef {
    /// Its id.
    pub run_id: Name,
    /// Which of the runs with that id; the latest, if absent.
    pub instance: Option<Instance>,
}

impl RunRef {
    /// The latest run with this id.
    pub fn latest(id: impl Into<Name>) -> Self {
        Self { run_id: id.into(), instance: None }
    }

    /// One particular run with this id.
    pub fn exactly(id: impl Into<Name>, instance: impl Into<Instance>) -> Self {
        Self { run_id: id.into(), instance: Some(instance.into()) }
    }
}

/// A run, as a list shows it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunInfo {
    /// Its id.
    pub run_id: Name,
    /// Which of the runs with that id it is.
    pub instance: Instance,
    /// Its workflow.
    pub workflow: Name,
    /// Where it stands.
    pub status: Status,
    /// Its labels.
    pub labels: Labels,
    /// The id of the run that started it.
    pub parent_run_id: Option<Name>,
    /// When it was created.
    pub started_at: Timestamp,
    /// When it last changed: for a finished run, when it ended.
    pub updated_at: Timestamp,
}

impl RunInfo {
    /// A run without labels or a parent, which has not changed since it was created.
    pub fn new(
        run_id: Name,
        instance: Instance,
        workflow: Name,
        status: Status,
        started_at: Timestamp,
    ) -> Self {
        let (labels, parent_run_id, updated_at) = (Labels::new(), None, started_at);
        Self { run_id, instance, workflow, status, labels, parent_run_id, started_at, updated_at }
    }

    pub(crate) fn of(key: RunKey, state: &RunState) -> Self {
        Self {
            run_id: state.id.clone(),
            instance: key.into(),
            workflow: state.workflow.clone(),
            status: state.status(),
            labels: state.extra().labels.clone(),
            parent_run_id: state.extra().parent.as_ref().map(|parent| parent.run_id.clone()),
            started_at: state.started_at,
            updated_at: state.updated_at,
        }
    }
}

/// A run in detail.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunDescription {
    /// The outline.
    pub info: RunInfo,
    /// Why it is parked, if it is.
    pub parked: Option<ParkReason>,
    /// What it waits for.
    pub waiting: Vec<Waiting>,
    /// For an open run, the latest failure of an attempt, an activity or a child. For a finished
    /// one, the failure that ended it.
    pub last_failure: Option<Failure>,
    /// Whether an open run has been asked to cancel.
    pub cancel_requested: bool,
    /// How many signals wait in its mailbox.
    pub mailbox_signals: u64,
}

impl RunDescription {
    /// All that the log alone can tell: waits for signals and conditions take the workflow's code.
    pub(crate) fn of_open(key: RunKey, state: &RunState) -> Self {
        let in_queue = state.extra().placement.queue.clone().filter(|_| !state.admitted);
        let ops = state.ops.iter().map(|(op, pending)| match pending {
            Op::Timer { fire_at } => Waiting::timer(op, *fire_at),
            Op::Activity(activity) => Waiting::Activity(PendingActivity::of(op, activity)),
            Op::Child(child) => {
                let run_id = child.run.as_ref().map(|(run_id, _)| run_id.clone());
                Waiting::child(op, child.workflow.clone(), run_id)
            }
        });
        Self {
            info: RunInfo::of(key, state),
            parked: state.park_reason(),
            waiting: in_queue.map(Waiting::queue).into_iter().chain(ops).collect(),
            last_failure: state.extra().last_failure.clone(),
            cancel_requested: state.cancel_requested,
            mailbox_signals: state.extra().mailbox_signals,
        }
    }

    /// A run that waits for nothing.
    pub fn new(info: RunInfo, last_failure: Option<Failure>) -> Self {
        Self {
            info,
            parked: None,
            waiting: Vec::new(),
            last_failure,
            cancel_requested: false,
            mailbox_signals: 0,
        }
    }
}

/// Something that a run waits for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Waiting {
    /// A slot in its queue.
    #[non_exhaustive]
    Queue {
        /// The queue.
        name: Name,
    },
    /// An activity.
    Activity(PendingActivity),
    /// A timer.
    #[non_exhaustive]
    Timer {
        /// The operation.
        op: OpId,
        /// When it comes due.
        fire_at: Timestamp,
    },
    /// A child run.
    #[non_exhaustive]
    Child {
        /// The operation.
        op: OpId,
        /// Its workflow.
        workflow: Name,
        /// Its id, once it has been started.
        run_id: Option<Name>,
    },
    /// A signal.
    #[non_exhaustive]
    Signal {
        /// The signal.
        name: Name,
    },
    /// A condition, or a request to cancel.
    Condition,
}

impl Waiting {
    /// A wait for a slot in a queue.
    pub fn queue(name: Name) -> Self {
        Self::Queue { name }
    }

    /// A wait for a timer.
    pub fn timer(op: OpId, fire_at: Timestamp) -> Self {
        Self::Timer { op, fire_at }
    }

    /// A wait for a signal.
    pub fn signal(name: Name) -> Self {
        Self::Signal { name }
    }

    /// A wait for a child.
    pub fn child(op: OpId, workflow: Name, run_id: Option<Name>) -> Self {
        Self::Child { op, workflow, run_id }
    }
}

/// An activity that has not ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PendingActivity {
    /// The operation.
    pub op: OpId,
    /// The activity.
    pub name: Name,
    /// What it is doing.
    pub phase: ActivityPhase,
    /// How many attempts have begun.
    pub attempts: u32,
    /// How the last one failed.
    pub last_failure: Option<Failure>,
    /// The progress in its last heartbeat.
    pub progress: Option<Payload>,
}

/// What a pending activity is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActivityPhase {
    /// Waiting for a slot.
    Queued,
    /// An attempt is under way.
    Running,
    /// Waiting to be completed from outside.
    Deferred,
    /// Waiting until this moment to try again.
    RetryAt(Timestamp),
    /// Waiting for the run to be unparked.
    Parked,
}

impl PendingActivity {
    /// One that has no failure and no progress.
    pub fn new(op: OpId, name: Name, phase: ActivityPhase, attempts: u32) -> Self {
        Self { op, name, phase, attempts, last_failure: None, progress: None }
    }

    fn of(op: OpId, activity: &ActivityState) -> Self {
        let phase = match activity.phase {
            Phase::Queued { .. } => ActivityPhase::Queued,
            Phase::Running { .. } => ActivityPhase::Running,
            Phase::Deferred { .. } => ActivityPhase::Deferred,
            Phase::BackingOff { until } => ActivityPhase::RetryAt(until),
            Phase::Exhausted | Phase::Quarantined => ActivityPhase::Parked,
        };
        let (last_failure, progress) = (activity.last_failure.clone(), activity.progress.clone());
        Self {
            op,
            name: activity.name.clone(),
            phase,
            attempts: activity.attempts,
            last_failure,
            progress,
        }
    }
}

/// A schedule, and how far it has got.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduleInfo {
    /// Its settings.
    pub schedule: Schedule,
    /// Whether it is paused.
    pub paused: bool,
    /// When it next comes due.
    pub next_at: Option<Timestamp>,
    /// The id of the last run that it started.
    pub last_run_id: Option<Name>,
    /// How many occurrences wait for that run to end.
    pub pending: u64,
    /// How many runs it has started.
    pub started: u64,
    /// How many occurrences it dropped for overlap, or because the start was refused.
    pub skipped: u64,
    /// Why the last start was refused, if it was.
    pub last_error: Option<String>,
}

impl ScheduleInfo {
    /// One that is not paused, and has started nothing.
    pub fn new(schedule: Schedule, next_at: Option<Timestamp>) -> Self {
        let (paused, last_run_id, pending, started, skipped, last_error) = Default::default();
        Self { schedule, paused, next_at, last_run_id, pending, started, skipped, last_error }
    }
}
