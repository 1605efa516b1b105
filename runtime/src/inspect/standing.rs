use cairnflow_engine::client::{RunDescription, Waiting};
use cairnflow_engine::{Failure, ParkReason};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::RunSummary;

/// A run's description, as the HTTP API and `replay-tool` both give it.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Standing {
    #[serde(flatten)]
    run: RunSummary,
    /// Whether it is open, and has been asked to cancel.
    cancel_requested: bool,
    /// What it waits for.
    waiting: Vec<Wait>,
    /// Why it is parked, if it is.
    parked: Option<Parking>,
    /// Why it failed, or while it is open its last failure. It has a `kind` and a `message`.
    #[schemars(with = "Option<Value>")]
    last_failure: Option<Failure>,
}

/// Something that a run waits for.
#[derive(Debug, Serialize, JsonSchema)]
struct Wait {
    message: String,
    /// The same for programs.
    #[schemars(with = "Value")]
    reason: Waiting,
}

/// Why a run is parked.
#[derive(Debug, Serialize, JsonSchema)]
struct Parking {
    message: String,
    likely_cause: &'static str,
    remedy: &'static str,
    /// The same for programs.
    #[schemars(with = "Value")]
    reason: ParkReason,
}

impl From<RunDescription> for Standing {
    fn from(run: RunDescription) -> Self {
        let wait = |reason: Waiting| Wait { message: reason.to_string(), reason };
        let parking = |reason: ParkReason| Parking {
            message: reason.to_string(),
            likely_cause: reason.likely_cause(),
            remedy: reason.remedy(),
            reason,
        };
        Self {
            run: RunSummary::of(run.info),
            cancel_requested: run.cancel_requested,
            waiting: run.waiting.into_iter().map(wait).collect(),
            parked: run.parked.map(parking),
            last_failure: run.last_failure.filter(|failure| !failure.is_canceled()),
        }
    }
}
