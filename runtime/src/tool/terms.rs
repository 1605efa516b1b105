//! The terms on which a call runs. They are recorded with its plan.

use std::time::Duration;

use cairnflow_engine::Retry;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Execution {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub at_most_once: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cancel_grace: Option<Duration>,
    /// An unknown outcome goes to the planner, and nobody is asked.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reports_unknown_outcome: bool,
}

impl Execution {
    /// Whether a call waits for an answer if its outcome is unknown, and holds back others of its tool.
    pub fn is_guarded(&self) -> bool {
        self.at_most_once && !self.reports_unknown_outcome
    }
}

/// What a call was planned under. A deploy may come before it runs.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// Of the tool's input schema, without its descriptions.
    pub schema: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_approved: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub at_most_once: bool,
}

/// A confirmation, rendered before anyone is asked.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Gate {
    pub title: String,
    pub prompt: String,
    pub denied_result: Value,
    /// The denied result is made up, so the model is told of the denial in words.
    pub explain_denial: bool,
}
