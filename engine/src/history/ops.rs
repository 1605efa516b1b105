//! The state of a pending operation, as the log has it.

use serde::{Deserialize, Serialize};

use super::record::RunKey;
use super::{ActivityOptions, Note, ParkReason};
use crate::failure::Timeout;
use crate::time::Millis;
use crate::{Failure, Name, ParentClose, Payload, Timestamp};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op {
    Timer { fire_at: Timestamp },
    Activity(Box<ActivityState>),
    Child(Box<ChildState>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChildState {
    pub workflow: Name,
    pub parent_close: ParentClose,
    /// Its id and key, once it exists.
    pub run: Option<(Name, RunKey)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ActivityState {
    pub name: Name,
    pub options: ActivityOptions,
    pub scheduled_at: Timestamp,
    pub phase: Phase,
    /// Attempts begun, whatever became of them.
    pub attempts: u32,
    /// Failed attempts since the last resume: what the retry policy counts.
    pub failures: u32,
    /// Attempts in a row that were under way at a crash.
    pub crashes: u32,
    pub cancel_requested: bool,
    pub progress: Option<Payload>,
    pub last_failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Phase {
    Queued {
        since: Timestamp,
    },
    Running {
        since: Timestamp,
    },
    /// Someone outside will complete the attempt that began at `since`.
    Deferred {
        since: Timestamp,
    },
    BackingOff {
        until: Timestamp,
    },
    Exhausted,
    Quarantined,
}

/// What happens when an operation's time comes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Due {
    Fire,
    Retry,
    TimeOut(Timeout, Millis),
}

impl Op {
    /// The next moment at which the worker must act on the operation. The limits on a running
    /// attempt are not among these: they end with the attempt, so its own task watches them.
    pub fn next_due(&self) -> Option<(Timestamp, Due)> {
        match self {
            Self::Timer { fire_at } => Some((*fire_at, Due::Fire)),
            Self::Activity(activity) => activity.next_due(),
            Self::Child(_) => None,
        }
    }

    pub fn as_activity(&self) -> Option<&ActivityState> {
        match self {
            Self::Activity(activity) => Some(activity),
            _ => None,
        }
    }
}

impl ActivityState {
    pub fn new(name: Name, options: ActivityOptions, at: Timestamp) -> Self {
        Self {
            name,
            options,
            scheduled_at: at,
            phase: Phase::Queued { since: at },
            attempts: 0,
            failures: 0,
            crashes: 0,
            cancel_requested: false,
            progress: None,
            last_failure: None,
        }
    }

    fn next_due(&self) -> Option<(Timestamp, Due)> {
        let timeout = |from: Timestamp, limit: Option<Millis>, which| {
            limit.map(|limit| (from + limit, Due::TimeOut(which, limit)))
        };
        let options = self.options.settings();
        let overall =
            timeout(self.scheduled_at, options.schedule_to_close_ms, Timeout::ScheduleToClose);
        let of_phase = match self.phase {
            Phase::Queued { since } => {
                timeout(since, options.schedule_to_start_ms, Timeout::ScheduleToStart)
            }
            Phase::Deferred { since } => {
                timeout(since, options.start_to_close_ms, Timeout::StartToClose)
            }
            Phase::BackingOff { until } => Some((until, Due::Retry)),
            Phase::Running { .. } | Phase::Exhausted | Phase::Quarantined => None,
        };
        overall.into_iter().chain(of_phase).min_by_key(|(at, _)| *at)
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running { .. })
    }

    /// Why the activity waits for a resume, if it does.
    pub fn park_reason(&self) -> Option<ParkReason> {
        let activity = || self.name.clone();
        match self.phase {
            Phase::Exhausted => Some(ParkReason::RetriesExhausted {
                activity: activity(),
                failure: self.last_failure.clone()?,
            }),
            Phase::Quarantined => {
                Some(ParkReason::CrashLoop { activity: activity(), crashes: self.crashes })
            }
            _ => None,
        }
    }

    pub fn apply(&mut self, note: &Note, at: Timestamp) {
        let queued = Phase::Queued { since: at };
        match note {
            Note::AttemptStarted { attempt, .. } => {
                (self.phase, self.attempts) = (Phase::Running { since: at }, *attempt);
            }
            Note::AttemptFailed { failure, retry_at, .. } => {
                self.phase = retry_at.map_or(Phase::Exhausted, |until| Phase::BackingOff { until });
                (self.failures, self.crashes) = (self.failures.saturating_add(1), 0);
                self.last_failure = Some(failure.brief());
            }
            Note::AttemptLost { crashed, .. } => {
                (self.phase, self.crashes) =
                    (queued, if *crashed { self.crashes.saturating_add(1) } else { 0 });
            }
            Note::AttemptDeferred { .. } => {
                if let Phase::Running { since } = self.phase {
                    self.phase = Phase::Deferred { since };
                }
            }
            Note::RetryDue { .. } => {
                // Only a retry of the whole run says this before any attempt. The call was copied with
                // its old time, and `schedule_to_close` must count from now.
                if self.attempts == 0 {
                    self.scheduled_at = at;
                }
                self.phase = queued;
            }
            Note::Acquitted { .. } => self.crashes = 0,
            Note::Quarantined { .. } => self.phase = Phase::Quarantined,
            Note::Heartbeat { progress, .. } => self.progress = Some(progress.clone()),
            Note::ActivitiesUnparked
                if matches!(self.phase, Phase::Exhausted | Phase::Quarantined) =>
            {
                (self.phase, self.failures, self.crashes) = (queued, 0, 0);
            }
            _ => {}
        }
    }
}
