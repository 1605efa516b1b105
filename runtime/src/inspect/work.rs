//! What a timeline is made of.

use cairnflow_engine::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::Usage;

/// Something that a run spent time on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TimelineItem {
    /// What kind of thing it is.
    pub kind: WorkKind,
    /// The tool, activity or workflow, the planner's turn, or the kind of wait.
    pub name: String,
    /// The start of its input or its question.
    pub detail: String,
    /// How it stands.
    pub status: WorkStatus,
    /// The step that began it.
    pub step: u64,
    /// When it began.
    #[schemars(with = "u64")]
    pub started_at: Timestamp,
    /// When it ended, if it has.
    #[schemars(with = "Option<u64>")]
    pub ended_at: Option<Timestamp>,
    /// Its attempts. A fork has none for what it has copied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attempts: Vec<TimelineAttempt>,
    /// How it failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The tokens of all its attempts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
    /// The run that did the work, if another did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub child_run_id: Option<String>,
}

/// One attempt at a [`TimelineItem`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TimelineAttempt {
    /// When it began.
    #[schemars(with = "u64")]
    pub started_at: Timestamp,
    /// When it ended, if it has.
    #[schemars(with = "Option<u64>")]
    pub ended_at: Option<Timestamp>,
    /// Why another attempt followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// The kind of a [`TimelineItem`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WorkKind {
    /// A planner call.
    Planner,
    /// A tool call.
    Tool,
    /// Any other activity.
    Activity,
    /// A plain workflow's child.
    Child,
    /// A plain workflow's timer.
    Timer,
    /// A signal or an update that a plain workflow got.
    Message,
    /// A wait for a person: an await, or a manual pause.
    Wait,
    /// A time in which the run was parked.
    Parked,
}

/// How a [`TimelineItem`] stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WorkStatus {
    /// It has not ended.
    Running,
    /// It is tried again once the run is unparked.
    Parked,
    /// It has ended well.
    Completed,
    /// It has failed.
    Failed,
    /// It was canceled, or its run has ended.
    Canceled,
    /// A person has denied it.
    Denied,
}
