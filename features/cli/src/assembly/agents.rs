use std::collections::BTreeMap;

use cairnflow_runtime::prompt::Prompt;
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{Agent, Error, ModelPlanner, Plan, RunPolicy, Runtime, Tool, Toolset};
use schemars::JsonSchema;
use serde::Deserialize;

use super::models::Connected;
use super::patterns::{self, AGENTS, Offered};
use crate::config::schema::{self, Named, Text};
use crate::config::{Config, Source, read_text};
use crate::problem::Result;

/// An agent's tools, each with whether it needs confirmation.
pub(crate) struct Outline {
    pub name: String,
    pub tools: Vec<(String, bool)>,
}

pub(crate) fn agent_id(name: &str) -> String {
    format!("app.{name}")
}

/// Hands a task to another agent, and gives its answer.
#[derive(Deserialize, JsonSchema)]
struct Task {
    /// All that the agent needs to know, since it does not see this conversation.
    #[allow(dead_code, reason = "the template reads it")]
    task: String,
}

pub(super) fn as_tools(config: &Config) -> impl Iterator<Item = Offered> {
    config.settings.agents.iter().map(|(name, agent)| {
        let tool = Tool::agent::<Task>(name.get_ref(), &*agent_id(name.get_ref()), "{{ task }}");
        Offered {
            name: format!("{AGENTS}.{name}"),
            toolset: Toolset::new(agent_id(AGENTS)),
            tool: agent.description.iter().fold(tool, Tool::description),
        }
    })
}

pub(super) async fn prompts(Config { settings, source }: &Config) -> Result<Named<Prompt>> {
    let mut prompts = BTreeMap::new();
    for (name, prompt) in &settings.prompts {
        let template = match (&prompt.template, &prompt.file) {
            (Some(text), None) => text.clone(),
            (None, Some(file)) => read_text(&source.beside(file.get_ref()))
                .map_err(|it| source.at(file, it.message))?,
            _ => return Err(source.at(name, "a prompt has either a `template` or a `file`")),
        };
        let prompt =
            prompt.version.iter().fold(Prompt::new(name.get_ref(), template), Prompt::version);
        Runtime::builder()
            .prompt(prompt.clone())
            .in_memory()
            .await
            .map_err(|error| source.at(name, error))?;
        prompts.insert(name.clone(), prompt);
    }
    Ok(prompts)
}

pub(super) async fn planner(
    source: &Source,
    agent: &schema::Agent,
    models: &Named<Connected>,
    prompts: &Named<Prompt>,
) -> Result<ModelPlanner> {
    let planner = source.look_up("model", &agent.model, models)?.planner.clone();
    match (&agent.system, &agent.prompt) {
        (Some(_), Some(prompt)) => {
            Err(source.at(prompt, "an agent has either a `system` or a `prompt`"))
        }
        (text, None) => Ok(text.iter().fold(planner, ModelPlanner::system)),
        (None, Some(name)) => {
            let prompted = |planner: ModelPlanner| {
                planner.prompt(name.get_ref(), agent.variables.clone().into())
            };
            let rehearsal = rehearse(
                prompted(ModelPlanner::new(ScriptedModel::new().answer("."))),
                source.look_up("prompt", name, prompts)?,
            );
            rehearsal.await.map_err(|error| match error {
                Error::Failed(error) => source.at(name, error.debug_error.unwrap_or(error.message)),
                other => source.at(name, other),
            })?;
            Ok(prompted(planner))
        }
    }
}

/// A variable that a prompt lacks shows only when that is rendered.
async fn rehearse(planner: ModelPlanner, prompt: &Prompt) -> cairnflow_runtime::Result<()> {
    let runtime = Runtime::builder()
        .prompt(prompt.clone())
        .agent(Agent::new("app.rehearsal", planner))
        .in_memory()
        .await?;
    runtime.create_session("rehearsal").await?;
    runtime.agent("app.rehearsal").run("rehearsal", ".").await.map(drop)
}

pub(super) async fn build(
    source: &Source,
    name: &Text,
    settings: &schema::Agent,
    planner: ModelPlanner,
    offered: &[Offered],
) -> Result<(Agent, Outline)> {
    for list in [&settings.tools, &settings.confirm, &settings.at_most_once] {
        patterns::check(source, list, offered)?;
    }
    let (id, policy) = (agent_id(name.get_ref()), policy_of(source, &settings.policy)?);
    let with_policy = Agent::new(&*id, async |_, _| Ok(Plan::answer("."))).policy(policy.clone());
    Runtime::builder()
        .agent(with_policy)
        .in_memory()
        .await
        .map_err(|error| source.at(name, error))?;

    let (mut agent, mut tools) = (Agent::new(&*id, planner).policy(policy), Vec::new());
    for offer in offered
        .iter()
        .filter(|it| it.is_among(&settings.tools) && it.name != format!("{AGENTS}.{name}"))
    {
        let (mut tool, is_gated) = (offer.tool.clone(), offer.is_among(&settings.confirm));
        if is_gated {
            tool = tool.confirm("Allow this call?");
        }
        if offer.is_among(&settings.at_most_once) && !offer.name.starts_with(&format!("{AGENTS}."))
        {
            tool = tool.at_most_once();
        }
        agent = agent.toolset(offer.toolset.clone().tool(tool));
        tools.push((offer.name.clone(), is_gated));
    }
    Ok((agent, Outline { name: name.to_string(), tools }))
}

/// Unlike the library's default, it allows pauses, since the console offers them.
fn policy_of(source: &Source, settings: &schema::Policy) -> Result<RunPolicy> {
    let mut policy =
        RunPolicy::new().interrupts_allowed(settings.interrupts_allowed.unwrap_or(true));
    policy = settings.max_tool_calls.into_iter().fold(policy, RunPolicy::max_tool_calls);
    policy = settings
        .max_consecutive_failed_tool_calls
        .into_iter()
        .fold(policy, RunPolicy::max_consecutive_failed_tool_calls);
    policy = settings.time_budget.iter().map(|span| span.0).fold(policy, RunPolicy::time_budget);
    policy =
        settings.finalizer_grace.iter().map(|span| span.0).fold(policy, RunPolicy::finalizer_grace);
    policy =
        settings.planner_timeout.iter().map(|span| span.0).fold(policy, RunPolicy::planner_timeout);
    policy = settings.on_missing_fields.into_iter().fold(policy, RunPolicy::on_missing_fields);
    if let Some(budget) = settings.outage_budget {
        policy = policy.outage_budget(budget.0);
    }
    if let Some(count) = &settings.max_calls_per_response {
        // The library would take it for the default, where the other caps take it for no cap.
        if *count.get_ref() == 0 {
            return Err(source.at(count, "`max_calls_per_response` must be at least 1"));
        }
        policy = policy.max_calls_per_response(*count.get_ref());
    }
    if let Some(count) = settings.max_identical_turns {
        policy = policy.max_identical_turns(count);
    }
    Ok(settings.max_depth.into_iter().fold(policy, RunPolicy::max_depth))
}
