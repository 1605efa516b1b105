//! Calling tools from outside any run, for servers that offer them to others.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::{Failure, FailureKind, Timeout};
use futures_util::FutureExt;
use serde_json::Value;
use tokio::time::sleep;

use super::{CallSource, DEFAULT_TIMEOUT, Kind, RegisteredTool, ToolCallMeta, ToolError, Toolset};
use crate::context::RunContext;
use crate::error::{Error, Result};
use crate::model::ToolDefinition;
use crate::names::check_dotted;

/// Whoever calls a tool through a [`Toolbox`].
#[async_trait]
pub trait Caller: Send + Sync + 'static {
    /// The call's id, which the tool also gets as its idempotency key.
    fn tool_call_id(&self) -> String;

    /// The run that the call is for, if there is one.
    fn run(&self) -> Option<RunContext> {
        None
    }

    /// Waits until the caller no longer wants the result. By default that is never.
    async fn canceled(&self) {
        std::future::pending().await
    }

    /// Takes what the tool shows while it runs. By default it is dropped.
    async fn output(&self, _stream: String, _delta: String) {}
}

/// A toolset whose tools can be called directly. Calls are validated and timed as in a run, but
/// nothing is recorded, retried or queued.
#[derive(Debug, Clone)]
pub struct Toolbox {
    id: String,
    tools: Vec<OfferedTool>,
}

impl Toolbox {
    /// Checks the tools' schemas and templates. Each tool must run a function.
    pub fn new(toolset: Toolset) -> Result<Self> {
        check_dotted("toolset id", toolset.id(), "service.toolset")?;
        let (id, mut names) = (toolset.id().to_owned(), BTreeSet::new());
        let offer = |tool| {
            let tool = RegisteredTool::new(tool, None)?;
            let name = tool.definition.name[id.len() + 1..].to_owned();
            let fault = match tool.kind {
                Kind::Native(_) if names.insert(name.clone()) => {
                    return Ok(OfferedTool { name, tool: Arc::new(tool) });
                }
                Kind::Native(_) => "it is in the toolset twice",
                _ => "only a tool that runs a function can be called from outside a run",
            };
            Err(Error::invalid(format!("tool {:?}", tool.definition.name), fault))
        };
        let tools = toolset.into_tools().map(offer).collect::<Result<_>>()?;
        Ok(Self { id, tools })
    }

    /// The toolset's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The tools, in the order given.
    pub fn tools(&self) -> &[OfferedTool] {
        &self.tools
    }

    /// The tool with this name within the toolset.
    pub fn get(&self, name: &str) -> Option<&OfferedTool> {
        self.tools.iter().find(|tool| tool.name == name)
    }
}

/// A tool in a [`Toolbox`].
#[derive(Clone)]
pub struct OfferedTool {
    name: String,
    tool: Arc<RegisteredTool>,
}

impl OfferedTool {
    /// Its name within the toolset.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its id, description, tags and input schema.
    pub fn definition(&self) -> &ToolDefinition {
        &self.tool.definition
    }

    /// The JSON Schema of its results.
    pub fn output_schema(&self) -> &Value {
        self.tool.output_schema()
    }

    /// Whether any of its calls may need a person's approval.
    pub fn has_confirmation(&self) -> bool {
        self.tool.has_confirmation()
    }

    /// Validates a call's arguments, fills in their defaults, and says whether it may run as it is.
    pub fn accept(&self, mut payload: Value) -> Result<Accepted, ToolError> {
        let gate = self.tool.vet(&mut payload)?;
        let call = ReadyCall { tool: self.clone(), payload };
        Ok(match gate {
            Some(gate) => {
                Accepted::Gated(GatedCall { title: gate.title, prompt: gate.prompt, call })
            }
            None => Accepted::Ready(call),
        })
    }
}

impl std::fmt::Debug for OfferedTool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("OfferedTool").field(&self.name).finish()
    }
}

/// A call whose arguments are valid.
#[derive(Debug)]
pub enum Accepted {
    /// It may run.
    Ready(ReadyCall),
    /// A person must approve it first.
    Gated(GatedCall),
}

/// A call that waits for a person's approval. To deny it, drop it.
#[derive(Debug)]
pub struct GatedCall {
    title: String,
    prompt: String,
    call: ReadyCall,
}

impl GatedCall {
    /// The confirmation's title.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// What to ask.
    pub fn prompt(&self) -> &str {
        &self.prompt
    }

    /// Says that a person has approved it.
    pub fn approve(self) -> ReadyCall {
        self.call
    }
}

/// A call that may run.
#[derive(Debug)]
pub struct ReadyCall {
    tool: OfferedTool,
    payload: Value,
}

impl ReadyCall {
    /// Runs the tool once, within its timeout. A panic is an error result.
    pub async fn run(self, caller: impl Caller) -> Result<Value, ToolError> {
        let (tool, caller) = (&self.tool.tool, Arc::new(caller));
        let limit = tool.execution.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let meta = ToolCallMeta {
            run: caller.run().unwrap_or_else(RunContext::none).into(),
            tool_call_id: caller.tool_call_id(),
            tool_name: tool.definition.name.clone(),
            timeout: limit,
            source: CallSource::Outside(caller.clone()),
            inherited_key: None,
        };
        let given_up = async {
            caller.canceled().await;
            sleep(tool.execution.cancel_grace.unwrap_or_default()).await;
        };
        let outcome = tokio::select! {
            biased;
            outcome = AssertUnwindSafe(tool.execute(meta, self.payload, false)).catch_unwind() => {
                outcome.unwrap_or_else(|_| Err(Failure::of(FailureKind::Panic, "the tool panicked")))
            }
            () = sleep(limit) => Err(Failure::of(
                FailureKind::Timeout(Timeout::StartToClose),
                format_args!("the tool took longer than {limit:?}"),
            )),
            () = given_up => Err(Failure::canceled()),
        };
        outcome.map_err(|failure| ToolError::of(&tool.definition.name, &failure))
    }
}
