//! How an agent keeps its conversations within its model's window.

use cairnflow_runtime::ContextPolicy;

use super::models::Connected;
use crate::config::Source;
use crate::config::schema::{Agent, Context, Named};
use crate::problem::Result;

pub(super) fn policy(
    source: &Source,
    agent: &Agent,
    models: &Named<Connected>,
) -> Result<ContextPolicy> {
    let mut policy = match agent.context {
        Context::Summarize => ContextPolicy::summarize(),
        Context::Truncate => ContextPolicy::truncate(),
        Context::Off => ContextPolicy::off(),
    };
    for (key, value) in
        [("summary_model", &agent.summary_model), ("summary_prompt", &agent.summary_prompt)]
    {
        if let Some(value) = value
            && agent.context != Context::Summarize
        {
            return Err(source.at(value, format_args!(r#"`{key}` needs context = "summarize""#)));
        }
    }
    if let Some(name) = &agent.summary_model {
        policy = policy.summary_model(source.look_up("model", name, models)?.client.clone());
    }
    if let Some(prompt) = &agent.summary_prompt {
        if prompt.get_ref().trim().is_empty() {
            return Err(source.at(prompt, "`summary_prompt` is blank"));
        }
        policy = policy.summary_prompt(prompt.get_ref());
    }
    Ok(policy)
}
