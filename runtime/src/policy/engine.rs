use std::collections::BTreeSet;

use async_trait::async_trait;
use cairnflow_engine::{Failure, Labels};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::context::RunContext;
use crate::model::ToolDefinition;
use crate::tool::RetryHint;

/// Decides, after each plan, which of the tools that it asks for may run.
///
/// It runs in a recorded step, so it may do I/O. If it keeps failing, no tool runs and the run
/// fails.
#[async_trait]
pub trait PolicyEngine: Send + Sync + 'static {
    /// Decides on one turn's tools.
    async fn decide(&self, input: &PolicyInput) -> Result<PolicyDecision, Failure>;
}

/// What a [`PolicyEngine`] decides on.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PolicyInput {
    /// The run, with its labels and caps.
    pub run: RunContext,
    /// The tools that the plan asks for, each once.
    pub tools: Vec<ToolDefinition>,
    /// The plan's hint or, failing that, the first from the last batch's failures.
    pub retry_hint: Option<RetryHint>,
}

/// What a [`PolicyEngine`] has decided. The default allows nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct PolicyDecision {
    /// The tools that may run. Calls of any other get an error result.
    pub allowed_tools: BTreeSet<String>,
    /// Refuses all the calls, and asks the planner for a final answer.
    pub disable_tools: bool,
    /// Replaces the run's cap on tool calls, unless it is 0.
    pub max_tool_calls: u32,
    /// Replaces its cap on failed batches, unless it is 0.
    pub max_consecutive_failed_tool_calls: u32,
    /// Labels to add to the run.
    pub labels: Labels,
    /// Anything to have on record with the decision.
    pub metadata: Map<String, Value>,
}

impl PolicyDecision {
    /// Allows these tools.
    pub fn allow(tools: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { allowed_tools: tools.into_iter().map(Into::into).collect(), ..Self::default() }
    }
}
