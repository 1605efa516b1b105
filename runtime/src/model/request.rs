use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{BlockOrder, Message, Thinking};
use crate::prompt::PromptRef;
use crate::tool::ToolCall;

/// What to ask a model.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Request {
    /// The run that asks.
    pub run_id: Option<String>,
    /// A model by name. It wins over the class.
    pub model: Option<String>,
    /// A model by what it is good for.
    pub model_class: ModelClass,
    /// The prompts that went into the messages. No provider gets these.
    pub prompt_refs: Vec<PromptRef>,
    /// The conversation.
    pub messages: Vec<Message>,
    /// The tools that the model may call.
    pub tools: Vec<ToolDefinition>,
    /// Whether it must.
    pub tool_choice: ToolChoice,
    /// The sampling temperature.
    pub temperature: Option<f32>,
    /// The longest response.
    pub max_tokens: Option<u32>,
    /// Switches reasoning on.
    pub thinking: Option<ThinkingOptions>,
    /// What the provider may cache.
    pub cache: Cache,
    /// A client further out publishes this request's events already.
    pub(crate) is_captured: bool,
    /// It was made from the conversation's view, so editing that can make it fit.
    pub(crate) is_of_view: bool,
}

impl Request {
    /// A request of these messages, with no tools.
    pub fn new(messages: Vec<Message>) -> Self {
        Self { messages, ..Self::default() }
    }
}

/// Who answers a request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// The provider, such as `anthropic`.
    pub provider: Option<String>,
    /// The model's name there.
    pub model: Option<String>,
    /// The model's context window in tokens, if the client has been told. A conversation is then
    /// shortened before it overflows.
    pub context_window: Option<u64>,
}

impl Target {
    /// This model of this provider.
    pub fn new(provider: impl Into<String>, model: impl Into<String>) -> Self {
        Self { provider: Some(provider.into()), model: Some(model.into()), context_window: None }
    }

    /// Sets [`Target::context_window`].
    #[must_use]
    pub fn with_context_window(self, tokens: u64) -> Self {
        Self { context_window: Some(tokens), ..self }
    }
}

/// A kind of model, which each client maps to a name.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ModelClass {
    /// The usual one.
    #[default]
    Default,
    /// The most capable.
    HighReasoning,
    /// The quickest and cheapest.
    Small,
}

/// A tool, as a planner, a policy engine or a model sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolDefinition {
    /// Its id: `service.toolset.tool`.
    pub name: String,
    /// What it is for.
    pub description: String,
    /// Its own tags, and its toolset's.
    pub tags: Vec<String>,
    /// The JSON Schema of its arguments.
    pub input_schema: Value,
}

impl ToolDefinition {
    /// A definition without tags.
    pub fn new(
        name: impl Into<String>,
        description: impl Into<String>,
        input_schema: Value,
    ) -> Self {
        Self { name: name.into(), description: description.into(), tags: Vec::new(), input_schema }
    }
}

/// Whether a model must call a tool.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ToolChoice {
    /// It decides.
    #[default]
    Auto,
    /// It must not.
    None,
    /// It must call some tool.
    Any,
    /// It must call this one.
    Tool(String),
}

/// How a model reasons.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ThinkingOptions {
    /// The most tokens to spend on it, for models that take a budget.
    pub budget_tokens: Option<u32>,
    /// How hard to think, for models that decide on their own budget.
    pub effort: Option<Effort>,
    /// Whether it may reason between tool calls.
    pub interleaved: bool,
}

impl ThinkingOptions {
    /// Reasoning of up to so many tokens.
    pub fn budget(tokens: u32) -> Self {
        Self { budget_tokens: Some(tokens), ..Self::default() }
    }

    /// Reasoning with this effort.
    pub fn effort(effort: Effort) -> Self {
        Self { effort: Some(effort), ..Self::default() }
    }
}

/// How hard a model thinks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Effort {
    /// Briefly.
    Low,
    /// In moderation.
    Medium,
    /// At length.
    High,
}

/// Where a provider may set cache checkpoints.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cache {
    /// After the system messages.
    pub after_system: bool,
    /// After the tool definitions.
    pub after_tools: bool,
}

/// What a model answered.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Response {
    /// Its reasoning, in order.
    pub thinking: Vec<Thinking>,
    /// Its text.
    pub text: String,
    /// Its tool calls.
    pub tool_calls: Vec<ToolCall>,
    /// What it cost.
    pub usage: Usage,
    /// Why it stopped.
    pub stop_reason: StopReason,
    pub(crate) order: BlockOrder,
}

impl Response {
    /// A response of this text.
    pub fn text(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    /// A response of these tool calls.
    pub fn calls(calls: impl IntoIterator<Item = ToolCall>) -> Self {
        Self {
            tool_calls: calls.into_iter().collect(),
            stop_reason: StopReason::ToolUse,
            ..Self::default()
        }
    }
}

/// Why a model stopped.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StopReason {
    /// It had said all.
    #[default]
    EndTurn,
    /// It wants the results of its calls.
    ToolUse,
    /// It reached the token limit.
    MaxTokens,
    /// It, or the provider's filter, declined to go on.
    Refused,
    /// Another reason, in the provider's words.
    Other(String),
}

/// Token counts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Usage {
    /// The model that counted them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The class that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model_class: Option<ModelClass>,
    /// Tokens read, those from and to the cache included.
    pub input_tokens: u64,
    /// Tokens written.
    pub output_tokens: u64,
    /// All tokens.
    pub total_tokens: u64,
    /// Tokens read from the provider's cache.
    pub cache_read_tokens: u64,
    /// Tokens written to it.
    pub cache_write_tokens: u64,
}

impl Usage {
    /// So many tokens in and out.
    pub fn new(input_tokens: u64, output_tokens: u64) -> Self {
        Self {
            input_tokens,
            output_tokens,
            total_tokens: input_tokens.saturating_add(output_tokens),
            ..Self::default()
        }
    }

    /// Adds the counts of `more`, and leaves the model as it is.
    pub fn add(&mut self, more: &Self) {
        self.input_tokens = self.input_tokens.saturating_add(more.input_tokens);
        self.output_tokens = self.output_tokens.saturating_add(more.output_tokens);
        self.total_tokens = self.total_tokens.saturating_add(more.total_tokens);
        self.cache_read_tokens = self.cache_read_tokens.saturating_add(more.cache_read_tokens);
        self.cache_write_tokens = self.cache_write_tokens.saturating_add(more.cache_write_tokens);
    }

    pub(crate) fn is_zero(&self) -> bool {
        *self == Self::default()
    }
}
