pub use std::time::Duration;

pub use cairnflow_mcp::*;
use cairnflow_runtime::events::{StreamPayload, ToolEnd};
use cairnflow_runtime::testing::ScriptedModel;
pub use cairnflow_runtime::*;
pub use cairnflow_testbed::{
    Ending, Logs, Received, Reply as HttpReply, Server, StandIn, example, node, node_package,
};
pub use futures_util::TryStreamExt;
pub use serde_json::{Value, json};

pub const EVERYTHING: &str = "@modelcontextprotocol/server-everything/dist/index.js";
pub const SLOW: &str = "trigger-long-running-operation";

/// An agent that makes these calls in one turn, and then answers.
pub fn calling(toolset: Toolset, calls: &[(&str, Value)]) -> Agent {
    let calls = calls
        .iter()
        .map(|(name, arguments)| ToolCall::new(format!("{}.{name}", toolset.id()), arguments));
    let model = ScriptedModel::new().reply(model::Response::calls(calls)).answer("Done.");
    Agent::new("test.chat", ModelPlanner::new(model)).toolset(toolset)
}

pub async fn start(builder: RuntimeBuilder) -> (Runtime, AgentRun) {
    let runtime = builder.in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    let run = runtime.agent("test.chat").start("s", "Go.").await.unwrap();
    (runtime, run)
}

pub async fn events_of(run: &AgentRun) -> Vec<StreamPayload> {
    let events = run.events(Profile::agent_debug(), Cursor::START).await.unwrap();
    events.map_ok(|event| event.payload).try_collect().await.unwrap()
}

/// In the order of the calls.
pub fn ends(events: Vec<StreamPayload>) -> Vec<ToolEnd> {
    let end = |event| if let StreamPayload::ToolEnd(end) = event { Some(end) } else { None };
    let mut ends: Vec<_> = events.into_iter().filter_map(end).collect();
    ends.sort_by(|a, b| a.tool_call_id.cmp(&b.tool_call_id));
    ends
}

/// Waits until a tool of the run has shown some output.
pub async fn until_output(run: &AgentRun) {
    let mut events = run.events(Profile::agent_debug(), Cursor::START).await.unwrap();
    while !matches!(
        events.next().await.unwrap().unwrap().payload,
        StreamPayload::ToolOutputDelta(_)
    ) {}
}
