use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::Failure;

use super::Caller;
use crate::context::RunContext;
use crate::events::{Hook, Publisher, ToolOutputDelta};

/// What a tool is told about the call that it serves.
#[derive(Clone)]
pub struct ToolCallMeta {
    pub(crate) run: Arc<RunContext>,
    pub(crate) tool_call_id: String,
    pub(crate) tool_name: String,
    pub(crate) timeout: Duration,
    pub(crate) source: CallSource,
    /// That of an earlier activity, if this one repeats or checks its call.
    pub(crate) inherited_key: Option<String>,
}

#[derive(Clone)]
pub(crate) enum CallSource {
    Run(Publisher),
    Outside(Arc<dyn Caller>),
}

impl ToolCallMeta {
    /// The run, with its session, turn, parent and labels. For a call from outside any run, as an
    /// MCP client makes, all of these are empty.
    pub fn run(&self) -> &RunContext {
        &self.run
    }

    /// The call's id.
    pub fn tool_call_id(&self) -> &str {
        &self.tool_call_id
    }

    /// The tool's id.
    pub fn tool_name(&self) -> &str {
        &self.tool_name
    }

    /// The same for every attempt of this call, crashes included, and different for every other
    /// call. Give it to whatever must not act twice.
    pub fn idempotency_key(&self) -> String {
        if let Some(key) = &self.inherited_key {
            return key.clone();
        }
        match &self.source {
            CallSource::Run(publisher) => publisher.activity.idempotency_key(),
            CallSource::Outside(_) => self.tool_call_id.clone(),
        }
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        match &self.source {
            CallSource::Run(publisher) => publisher.activity.attempt(),
            CallSource::Outside(_) => 1,
        }
    }

    /// How long this attempt may take, from its beginning.
    #[doc(hidden)]
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Waits until the call is asked to stop; see [`Tool::cancel_grace`](super::Tool::cancel_grace).
    pub async fn canceled(&self) {
        match &self.source {
            CallSource::Run(publisher) => publisher.activity.canceled().await,
            CallSource::Outside(caller) => caller.canceled().await,
        }
    }

    /// Shows output while the tool runs. `stream` names where it comes from, such as `stdout`.
    pub async fn output(
        &self,
        stream: impl Into<String>,
        delta: impl Into<String>,
    ) -> Result<(), Failure> {
        let (stream, delta) = (stream.into(), delta.into());
        match &self.source {
            CallSource::Run(publisher) => {
                let (tool_call_id, tool_name) = (self.tool_call_id.clone(), self.tool_name.clone());
                let delta = ToolOutputDelta { tool_call_id, tool_name, stream, delta };
                publisher.publish(Hook::ToolOutputDelta(delta)).await
            }
            CallSource::Outside(caller) => {
                caller.output(stream, delta).await;
                Ok(())
            }
        }
    }
}

impl std::fmt::Debug for ToolCallMeta {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ToolCallMeta")
            .field("run", &self.run)
            .field("tool_call_id", &self.tool_call_id)
            .finish_non_exhaustive()
    }
}
