//! The little that is recorded of each model request, from which all of it can be rebuilt.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Digest, is_default};
use crate::model::{Effort, Message, ModelClass, Request, ToolChoice, ToolDefinition};

/// The kind under which the engine stores a [`RequestRecord`].
pub(crate) const REQUEST_KIND: &str = "cairnflow.request";

/// The named stream that holds a registered system prompt or list of tools, for all runs.
pub(crate) fn shared_stream(digest: Digest) -> String {
    format!("cairnflow.request-head/{digest}")
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RequestRecord {
    pub turn: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub settings: RequestSettings,
    #[serde(skip_serializing_if = "is_default")]
    pub system: Option<Digest>,
    /// Present unless a shared stream or an earlier record of the conversation has it.
    #[serde(skip_serializing_if = "is_default")]
    pub system_copy: Option<Message>,
    #[serde(skip_serializing_if = "is_default")]
    pub tools: Option<Digest>,
    #[serde(skip_serializing_if = "is_default")]
    pub tools_copy: Option<Vec<ToolDefinition>>,
    /// How many messages, asides and edits the run had by then.
    pub own: (usize, usize, usize),
    /// What follows the system prompt, unless that is the view and nothing else.
    #[serde(skip_serializing_if = "is_default")]
    pub spans: Option<Vec<Span>>,
    /// Whether it was not the last answered request with more at its end.
    #[serde(skip_serializing_if = "is_default")]
    pub breaks_prefix: bool,
    /// Of the messages that follow the system prompt.
    pub digest: Digest,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Span {
    /// So many messages of the view, from this one on.
    View(usize, usize),
    /// A reminder that was due, or a message of the planner's own.
    Message(Message),
}

/// What a request asked of its model, besides messages and tools. A client may add defaults of its own.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct RequestSettings {
    /// The provider.
    #[serde(skip_serializing_if = "is_default")]
    pub provider: Option<String>,
    /// The model's name there.
    #[serde(skip_serializing_if = "is_default")]
    pub model: Option<String>,
    /// The class of model, unless it is the default one.
    #[serde(skip_serializing_if = "is_default")]
    pub model_class: Option<ModelClass>,
    /// `none`, `any` or a tool's id, unless the model decides whether to call a tool.
    #[serde(skip_serializing_if = "is_default")]
    pub tool_choice: Option<String>,
    /// The sampling temperature.
    #[serde(skip_serializing_if = "is_default")]
    pub temperature: Option<f32>,
    /// The longest response.
    #[serde(skip_serializing_if = "is_default")]
    pub max_tokens: Option<u32>,
    /// Whether reasoning was switched on.
    #[serde(skip_serializing_if = "is_default")]
    pub thinking: bool,
    /// The most tokens for reasoning.
    #[serde(skip_serializing_if = "is_default")]
    pub thinking_budget: Option<u32>,
    /// How hard the model was to think: `low`, `medium` or `high`.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "Option<String>")]
    pub thinking_effort: Option<Effort>,
    /// Whether the provider was asked to cache.
    #[serde(skip_serializing_if = "is_default")]
    pub cache: bool,
}

impl RequestSettings {
    pub(crate) fn of(request: &Request, provider: Option<String>, model: Option<String>) -> Self {
        Self {
            provider,
            model,
            model_class: Some(request.model_class).filter(|class| !is_default(class)),
            tool_choice: match &request.tool_choice {
                ToolChoice::Auto => None,
                ToolChoice::None => Some("none".to_owned()),
                ToolChoice::Any => Some("any".to_owned()),
                ToolChoice::Tool(name) => Some(name.clone()),
            },
            temperature: request.temperature.filter(|temperature| temperature.is_finite()),
            max_tokens: request.max_tokens,
            thinking: request.thinking.is_some(),
            thinking_budget: request.thinking.and_then(|options| options.budget_tokens),
            thinking_effort: request.thinking.and_then(|options| options.effort),
            cache: request.cache.after_system || request.cache.after_tools,
        }
    }
}
