use cairnflow_engine::Labels;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Which run something belongs to, and what that run may still do.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunContext {
    /// The run.
    pub run_id: String,
    /// Its agent.
    pub agent_id: String,
    /// Its session.
    pub session_id: String,
    /// The turn of the conversation that it answers. Children share their parent's.
    pub turn_id: String,
    /// The tool call that started it, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<ParentCall>,
    /// Its labels, with any that the policy engine has added.
    pub labels: Labels,
    /// Its caps.
    pub caps: Caps,
}

impl RunContext {
    /// Stands in where there is no run.
    pub(crate) fn none() -> Self {
        let (run_id, agent_id, session_id, turn_id, parent, labels, caps) = Default::default();
        Self { run_id, agent_id, session_id, turn_id, parent, labels, caps }
    }
}

/// The tool call that a child run answers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ParentCall {
    /// The parent run.
    pub run_id: String,
    /// The call.
    pub tool_call_id: String,
}

/// Points from a tool result to the child run that produced it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunLink {
    /// The child run.
    pub run_id: String,
    /// Its agent.
    pub agent_id: String,
    /// The call that started it.
    pub parent: ParentCall,
}

/// A run's caps, and how much of them it has used.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Caps {
    /// The most tool calls; 0 for no limit.
    pub max_tool_calls: u32,
    /// Tool calls so far.
    pub tool_calls: u32,
    /// The most wholly failed batches in a row; 0 for no limit.
    pub max_consecutive_failed_tool_calls: u32,
    /// Wholly failed batches since the last success.
    pub consecutive_failed_tool_calls: u32,
}

impl Caps {
    /// How many tool calls are left, if there is a limit.
    pub fn remaining_tool_calls(&self) -> Option<u32> {
        (self.max_tool_calls > 0).then(|| self.max_tool_calls.saturating_sub(self.tool_calls))
    }

    /// How many more failed batches end the run, if there is a limit.
    pub fn remaining_failures(&self) -> Option<u32> {
        let (most, failed) =
            (self.max_consecutive_failed_tool_calls, self.consecutive_failed_tool_calls);
        (most > 0).then(|| most.saturating_sub(failed))
    }
}
