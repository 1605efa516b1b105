//! Why a run cannot be retried.

use serde::{Deserialize, Serialize};

use super::Status;

/// Why a run cannot be [retried](crate::RunHandle::retry).
#[derive(Debug, Clone, PartialEq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RetryObstacle {
    /// It is open or has completed, or it was canceled, terminated or ended by its timeout.
    #[error("its status is {status}, and only a failed run can be retried")]
    #[non_exhaustive]
    NotFailed {
        /// Its status.
        status: Status,
    },

    /// It had been asked to cancel before it failed.
    #[error("it had been asked to cancel")]
    CancelRequested,

    /// A run that is not its retry has been started with its id.
    #[error("another run has been started with its id")]
    IdReused,

    /// The workflow's own code returned the failure, and would do so again.
    #[error("the workflow returned the failure itself, and has no failed step left to run again")]
    NoFailedStep,

    /// The workflow acted on the failure, as a saga does when it compensates.
    #[error("the workflow acted on the failure of {failed}, and may have undone earlier steps")]
    #[non_exhaustive]
    Handled {
        /// The operation that failed.
        failed: String,
    },

    /// Something that must not happen twice may have happened once.
    #[error("{operation} may or may not have had its effect, and must not be repeated")]
    #[non_exhaustive]
    OutcomeUnknown {
        /// An at-most-once activity or, on Temporal, a signal or a child that was on its way out.
        operation: String,
    },

    /// The workflow waits for a child that has neither completed nor failed. If the child is still
    /// open, the same call can succeed later.
    #[error("it needs the result of its child {run_id:?}, whose status is {status}")]
    #[non_exhaustive]
    ChildWithoutResult {
        /// The child.
        run_id: String,
        /// Its status.
        status: Status,
    },

    /// The workflow waits for a child that has been deleted.
    #[error("it needs the result of its child {run_id:?}, which has been deleted")]
    #[non_exhaustive]
    ChildDeleted {
        /// The child.
        run_id: String,
    },

    /// It is an agent's child, whose parent has been told of the failure and has gone on from that.
    #[error(
        "it is a child, whose parent has had its result; retry {root_run_id:?} if that has failed"
    )]
    #[non_exhaustive]
    IsChild {
        /// The run at the top of its tree.
        root_run_id: String,
    },

    /// It was stopped before its first step.
    #[error("it ended before its first step, so start it again")]
    NeverBegan,
}

impl RetryObstacle {
    /// A [`RetryObstacle::NotFailed`].
    pub fn not_failed(status: Status) -> Self {
        Self::NotFailed { status }
    }

    /// A [`RetryObstacle::IsChild`].
    pub fn is_child(root_run_id: &str) -> Self {
        Self::IsChild { root_run_id: root_run_id.to_owned() }
    }
}
