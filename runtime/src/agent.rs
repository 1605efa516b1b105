use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::conversation::ContextPolicy;
use crate::error::{Error, Result};
use crate::model::ToolDefinition;
use crate::names::{AgentRef, check_dotted};
use crate::planner::Planner;
use crate::policy::RunPolicy;
use crate::tool::{Confirmation, RegisteredTool, Tool, Toolset};

/// A planner, its tools and its policy, under an id of the form `service.agent`.
///
/// ```
/// # let model = cairnflow_runtime::testing::ScriptedModel::new();
/// use cairnflow_runtime::engine::time::minutes;
/// use cairnflow_runtime::{Agent, ModelPlanner, RunPolicy, Tool, Toolset};
///
/// let orders = Toolset::new("shop.orders").tool(Tool::new("count", async |_, (): ()| Ok(3)));
/// let clerk = Agent::new("shop.clerk", ModelPlanner::new(model).system("Be brief."))
///     .toolset(orders)
///     .policy(RunPolicy::new().max_tool_calls(8).time_budget(minutes(2)));
/// ```
#[must_use = "an agent does nothing until it is given to a runtime"]
pub struct Agent {
    id: String,
    planner: Arc<dyn Planner>,
    tools: Vec<Tool>,
    policy: RunPolicy,
    context: ContextPolicy,
}

impl Agent {
    /// An agent with no tools and no limits.
    pub fn new(agent: impl Into<AgentRef>, planner: impl Planner) -> Self {
        Self {
            id: agent.into().id().to_owned(),
            planner: Arc::new(planner),
            tools: Vec::new(),
            policy: RunPolicy::new(),
            context: ContextPolicy::default(),
        }
    }

    /// Gives it a tool.
    pub fn tool(mut self, tool: Tool) -> Self {
        self.tools.push(tool);
        self
    }

    /// Gives it all the tools of a toolset.
    pub fn toolset(mut self, toolset: Toolset) -> Self {
        self.tools.extend(toolset.into_tools());
        self
    }

    /// Sets its caps and budgets.
    pub fn policy(self, policy: RunPolicy) -> Self {
        Self { policy, ..self }
    }

    /// Sets how its conversations are kept within the model's context window.
    pub fn context(self, context: ContextPolicy) -> Self {
        Self { context, ..self }
    }

    pub(crate) fn register(
        self,
        confirmations: &BTreeMap<String, Confirmation>,
    ) -> Result<RegisteredAgent> {
        check_dotted("agent id", &self.id, "service.agent")?;
        if self.id.contains(':') {
            return Err(Error::invalid(format!("agent id {:?}", self.id), "it contains a colon"));
        }
        self.policy.validate()?;
        self.context.validate()?;
        let (mut tools, mut definitions) = (BTreeMap::new(), Vec::new());
        for tool in self.tools {
            let (id, confirmation) = (tool.id().to_owned(), confirmations.get(tool.id()));
            let tool = RegisteredTool::new(tool, confirmation)?;
            definitions.push(tool.definition.clone());
            if tools.insert(id.clone(), Arc::new(tool)).is_some() {
                return Err(Error::invalid(
                    format!("agent {:?}", self.id),
                    format_args!("it has the tool {id:?} twice"),
                ));
            }
        }
        Ok(RegisteredAgent {
            id: self.id,
            planner: self.planner,
            tools,
            definitions: definitions.into(),
            context: self.context,
            policy: RwLock::new(self.policy.with_defaults()),
        })
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Agent")
            .field("id", &self.id)
            .field("tools", &self.tools)
            .finish_non_exhaustive()
    }
}

pub(crate) struct RegisteredAgent {
    pub id: String,
    pub planner: Arc<dyn Planner>,
    pub tools: BTreeMap<String, Arc<RegisteredTool>>,
    /// In the order given, so that a provider's prompt cache sees the same list each time.
    pub definitions: Arc<[ToolDefinition]>,
    pub context: ContextPolicy,
    policy: RwLock<RunPolicy>,
}

impl RegisteredAgent {
    /// The policy for a run that starts now.
    pub fn policy(&self) -> RunPolicy {
        self.policy.read().clone()
    }

    pub fn override_policy(&self, changes: RunPolicy) {
        let mut policy = self.policy.write();
        *policy = changes.over(&policy);
    }
}
