//! Taking a failed run on from its failed steps: the part that all engines share.
//!
//! A retry is a new run with the failed run's id. Its history is a copy of the failed run's, without
//! the steps in which the workflow learned of the failures. Those operations are then still pending,
//! and run again. Replay proves that no step which is kept depended on one that is left out.

mod family;
mod plan;
mod planner;
mod trial;

pub use family::{Retrying, retry};
pub use plan::{FailedRun, RetryPlan, Step};

/// The label that marks a [retry](crate::RunHandle::retry). Its value is the failed run's id.
pub const RETRY_LABEL: &str = "cairnflow.retry_of";
/// Tells the retries of one run from later runs with its id: the instance of the run that failed first.
const FIRST_RUN_LABEL: &str = "cairnflow.first_run";
