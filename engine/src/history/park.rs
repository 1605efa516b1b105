use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Failure, Name, Subject};

/// Why a run is parked. Nothing is lost meanwhile: signals and results wait in its history.
///
/// For the last four reasons it takes [`RunHandle::unpark`](crate::RunHandle::unpark) to go on. The
/// others are tried again whenever the engine opens.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ParkReason {
    /// The code no longer does what the history says. Steps count from 1.
    #[non_exhaustive]
    Mismatch {
        /// The step at which it happened.
        step: u64,
        /// What the history has there.
        expected: String,
        /// What the code did.
        found: String,
        /// How the two differ.
        difference: Difference,
    },
    /// The workflow panicked.
    #[non_exhaustive]
    Panicked {
        /// The step at which it happened.
        step: u64,
        /// The cause.
        message: String,
    },
    /// The workflow broke a rule, such as by awaiting something that is not durable.
    #[non_exhaustive]
    BrokenRule {
        /// The step at which it happened.
        step: u64,
        /// The cause.
        message: String,
    },
    /// A recorded value does not fit the type that the code now expects.
    #[non_exhaustive]
    Undecodable {
        /// The step at which it happened.
        step: u64,
        /// The cause.
        message: String,
    },
    /// The worker has nothing registered under a name that the run uses.
    #[non_exhaustive]
    Unregistered {
        /// What kind of thing is missing.
        kind: Subject,
        /// Its name.
        name: Name,
    },
    /// The run's history, or the index, cannot be read.
    #[non_exhaustive]
    Unreadable {
        /// The cause.
        message: String,
    },
    /// An activity ran out of attempts under [`Retry::park_when_exhausted`](crate::Retry).
    #[non_exhaustive]
    RetriesExhausted {
        /// The activity.
        activity: Name,
        /// How its last attempt failed.
        failure: Failure,
    },
    /// The process died again and again while an activity was running alone.
    #[non_exhaustive]
    CrashLoop {
        /// The activity.
        activity: Name,
        /// How many crashes it was under way at.
        crashes: u32,
    },
    /// The run comes from a [salvage](crate::storage::salvage), and may have got further than its
    /// history says.
    Salvaged,
    /// The run was [imported](crate::storage::import) while it was open, and its original may be going on.
    Imported,
}

/// How what the code asks for differs from what the history holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Difference {
    /// It asks for more.
    Added,
    /// It leaves something out.
    Removed,
    /// It asks for the same things in another order.
    Reordered,
    /// It asks for the same thing with another value.
    Value,
    /// It asks for something else.
    Replaced,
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

    /// What has probably gone wrong, in a sentence.
    pub fn likely_cause(&self) -> &'static str {
        match self {
            Self::Mismatch { difference, .. } => difference.likely_cause(),
            Self::Panicked { .. } | Self::BrokenRule { .. } => "The workflow's code has a fault.",
            Self::Undecodable { .. } => "A type has changed since the value was recorded.",
            Self::Unregistered { .. } => {
                "Something that the run uses was renamed or taken out of the worker."
            }
            Self::Unreadable { .. } => "The log is damaged, or was written by a newer release.",
            Self::RetriesExhausted { .. } => "What the activity depends on kept failing.",
            Self::CrashLoop { .. } => "The activity aborts the process, or uses up its memory.",
            Self::Salvaged => "Some of its records were lost to damage.",
            Self::Imported => "The run that it is a copy of may still be at work.",
        }
    }

    /// What lets the run go on, in a sentence.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Mismatch { .. } => {
                "Restore the old code, or put the change behind `ctx.patched`, and restart the worker."
            }
            Self::Panicked { .. } | Self::BrokenRule { .. } | Self::Undecodable { .. } => {
                "Mend the code, and restart the worker."
            }
            Self::Unregistered { .. } => "Put it back, and restart the worker.",
            Self::Unreadable { .. } => "Run `replay-tool verify`, or upgrade the worker.",
            Self::RetriesExhausted { .. } | Self::CrashLoop { .. } => {
                "Mend the cause, and unpark the run."
            }
            Self::Salvaged | Self::Imported => {
                "Unpark the run if its next steps are safe to repeat, and else terminate it."
            }
        }
    }

    /// Whether opening the engine leaves the run as it is.
    pub(crate) fn needs_a_person(&self) -> bool {
        matches!(self, Self::Salvaged | Self::Imported)
    }
}

impl Difference {
    fn likely_cause(self) -> &'static str {
        match self {
            Self::Added => "A call was added to the workflow after this run had passed that point.",
            Self::Removed => "A call was taken out of the workflow after this run had made it.",
            Self::Reordered => {
                "Calls were reordered, or their order depends on a `HashMap` or on `select!`."
            }
            Self::Value => {
                "A value is built differently now, or depends on a clock, randomness or a `HashSet`."
            }
            Self::Replaced => {
                "A call was renamed or replaced, or a branch depends on something that is not recorded."
            }
        }
    }
}

impl fmt::Display for ParkReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mismatch { step, expected, found, .. } => {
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
                "it was salvaged from a damaged log, and may repeat steps if it is unparked",
            ),
            Self::Imported => f.write_str("it was imported while it was open"),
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
