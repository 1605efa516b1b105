use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Failure, Name, Subject};

/// Why a run is parked. Nothing is lost meanwhile: signals and results wait in its history.
///
/// For the last three reasons it takes [`RunHandle::resume`](crate::RunHandle::resume) to go on. The
/// others are tried again whenever the engine opens.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum ParkReason {
    /// The code no longer does what the history says. Steps count from 1.
    #[non_exhaustive]
    Mismatch { step: u64, expected: String, found: String },
    /// The workflow panicked.
    #[non_exhaustive]
    Panicked { step: u64, message: String },
    /// The workflow broke a rule, such as by awaiting something that is not durable.
    #[non_exhaustive]
    BrokenRule { step: u64, message: String },
    /// A recorded value does not fit the type that the code now expects.
    #[non_exhaustive]
    Undecodable { step: u64, message: String },
    /// The worker has nothing registered under a name that the run uses.
    #[non_exhaustive]
    Unregistered { kind: Subject, name: Name },
    /// The run's history, or the index, cannot be read.
    #[non_exhaustive]
    Unreadable { message: String },
    /// An activity ran out of attempts under [`Retry::park_when_exhausted`](crate::Retry).
    #[non_exhaustive]
    RetriesExhausted { activity: Name, failure: Failure },
    /// The process died again and again while an activity was running alone.
    #[non_exhaustive]
    CrashLoop { activity: Name, crashes: u32 },
    /// The run comes from a [salvage](crate::storage::salvage), and may have got further than its
    /// history says.
    Salvaged,
}

impl ParkReason {
    /// A [`ParkReason::Unregistered`].
    pub fn unregistered(kind: Subject, name: Name) -> Self {
        Self::Unregistered { kind, name }
    }

    /// A [`ParkReason::BrokenRule`].
    pub fn broken_rule(step: u64, message: impl fmt::Display) -> Self {
        Self::BrokenRule { step, message: message.to_string() }
    }

    /// A [`ParkReason::Unreadable`].
    pub fn unreadable(message: impl fmt::Display) -> Self {
        Self::Unreadable { message: message.to_string() }
    }
}

impl fmt::Display for ParkReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mismatch { step, expected, found } => {
                write!(
                    f,
                    "the code does not match the history at step {step}: expected {expected}, found {found}"
                )
            }
            Self::Panicked { step, message } => {
                write!(f, "the workflow panicked at step {step}: {message}")
            }
            Self::BrokenRule { step, message } | Self::Undecodable { step, message } => {
                write!(f, "at step {step}, {message}")
            }
            Self::Unregistered { kind, name } => write!(f, "no {kind} {name:?} is registered"),
            Self::Unreadable { message } => f.write_str(message),
            Self::Salvaged => f.write_str(
                "it was salvaged from a damaged log, and may repeat steps if it is resumed",
            ),
            Self::RetriesExhausted { activity, failure } => {
                write!(f, "the activity {activity:?} ran out of attempts: {failure}")
            }
            Self::CrashLoop { activity, crashes } => {
                write!(
                    f,
                    "the process died {crashes} times while the activity {activity:?} was running"
                )
            }
        }
    }
}
