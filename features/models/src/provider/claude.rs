//! How Claude models are asked to think, at Anthropic and on Bedrock alike.

use cairnflow_runtime::model::{Effort, ModelError, Part, Request, Thinking};
use serde_json::{Value, json};

use super::conversation::{COMPATIBLE_MARK, Conversation, Turn};
use super::faults::invalid;
use super::settings::Settings;

pub(crate) const INTERLEAVED_BETA: &str = "interleaved-thinking-2025-05-14";
pub(crate) const ANSWER_TOKENS: u32 = 8192;
const DEFAULT_BUDGET: u32 = 16_384;
const LEAST_BUDGET: u32 = 1024;
/// The models from before adaptive thinking. No more will be added.
const BUDGET_ONLY: [&str; 5] = ["claude-3", "-4-0", "-4-1", "-4-5", "-4-2025"];

pub(crate) struct Reasoning {
    /// The request's `thinking` and `output_config`.
    pub fields: Value,
    /// False if the model decides for itself whether to think.
    has_budget: bool,
    pub needs_interleaving_beta: bool,
    pub max_tokens: u32,
}

impl Reasoning {
    fn of(request: &Request, settings: &Settings) -> Result<Option<Self>, ModelError> {
        let Some(options) = request.thinking else { return Ok(None) };
        let model = settings.model_for(request);
        let is_budget_only = BUDGET_ONLY.iter().any(|old| model.contains(old));
        let usual = match options.effort {
            Some(Effort::Low) => 2048,
            Some(Effort::Medium) => 8192,
            _ => DEFAULT_BUDGET,
        };
        let room_for_both = options.budget_tokens.unwrap_or(usual).saturating_add(ANSWER_TOKENS);
        let max_tokens = settings.max_tokens_for(request).unwrap_or(room_for_both);
        let fitting = usual.min(max_tokens - max_tokens / 4).max(LEAST_BUDGET);
        let budget = options.budget_tokens.or(is_budget_only.then_some(fitting));
        let mut fields = match budget {
            Some(budget @ ..LEAST_BUDGET) => Err(invalid(format_args!(
                "the thinking budget is {budget} tokens, and the least is {LEAST_BUDGET}"
            )))?,
            Some(budget) if budget >= max_tokens && !options.interleaved => {
                Err(invalid(format_args!(
                    "max_tokens is {max_tokens}, and must exceed the thinking budget of {budget}"
                )))?
            }
            Some(budget) => json!({"thinking": {"type": "enabled", "budget_tokens": budget}}),
            None => json!({"thinking": {"type": "adaptive", "display": "summarized"}}),
        };
        if let Some(effort) = options.effort.filter(|_| budget.is_none()) {
            fields["output_config"] = json!({"effort": effort});
        }
        let has_budget = budget.is_some();
        let needs_interleaving_beta = has_budget && options.interleaved;
        Ok(Some(Self { fields, has_budget, needs_interleaving_beta, max_tokens }))
    }
}

/// The conversation as Claude takes it, and how Claude is asked to think about it.
pub(crate) fn prepare<'a>(
    request: &'a Request,
    settings: &Settings,
) -> Result<(Conversation<'a>, Option<Reasoning>), ModelError> {
    let mut conversation = Conversation::of(request, takes_back);
    let mut reasoning = Reasoning::of(request, settings)?;
    let tool_loop = open_tool_loop(&mut conversation.turns);
    let is_thinking = |part: &&Part| matches!(part, Part::Thinking(_));
    // With a budget, Claude refuses a tool loop that does not begin with thinking, as when that has
    // been dropped. The loop then goes on without any, and the next prompt turns thinking on again.
    if let Some(reasoning) = &mut reasoning
        && reasoning.has_budget
        && tool_loop.first().is_some_and(|turn| !turn.parts.first().is_some_and(is_thinking))
    {
        reasoning.fields = json!({});
        reasoning.needs_interleaving_beta = false;
        for turn in tool_loop {
            turn.parts.retain(|part| !is_thinking(part));
        }
    }
    Ok((conversation, reasoning))
}

/// The calls and results that the conversation ends with, from the first assistant turn on.
fn open_tool_loop<'t, 'a>(turns: &'t mut [Turn<'a>]) -> &'t mut [Turn<'a>] {
    let has_results =
        |turn: &Turn<'_>| turn.parts.iter().any(|part| matches!(part, Part::ToolResult { .. }));
    let mut start = turns.len();
    while start >= 2 && has_results(&turns[start - 1]) {
        start -= 2;
    }
    &mut turns[start..]
}

/// Whether the block is signed or redacted, and not by a server of another kind.
fn takes_back(thinking: &Thinking) -> bool {
    let seal = thinking.signature.as_ref().or(thinking.redacted.as_ref());
    seal.is_some_and(|seal| !seal.starts_with(COMPATIBLE_MARK))
}
