use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Who a message is from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// The application's instructions.
    System,
    /// The person, and the results of tools.
    User,
    /// The model.
    Assistant,
}

/// One message of a conversation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Message {
    /// Who it is from.
    pub role: Role,
    /// What it says.
    pub parts: Vec<Part>,
    /// The application's own data. No provider gets it.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub meta: Map<String, Value>,
}

impl Message {
    /// A message of these parts.
    pub fn new(role: Role, parts: Vec<Part>) -> Self {
        Self { role, parts, meta: Map::new() }
    }

    /// A system message of this text.
    pub fn system(text: impl Into<String>) -> Self {
        Self::new(Role::System, vec![Part::Text(text.into())])
    }

    /// A user message of this text.
    pub fn user(text: impl Into<String>) -> Self {
        Self::new(Role::User, vec![Part::Text(text.into())])
    }

    /// An assistant message of this text.
    pub fn assistant(text: impl Into<String>) -> Self {
        Self::new(Role::Assistant, vec![Part::Text(text.into())])
    }

    /// Its text parts, joined.
    pub fn text(&self) -> String {
        self.parts
            .iter()
            .filter_map(|part| if let Part::Text(text) = part { Some(text.as_str()) } else { None })
            .collect()
    }

    pub(crate) fn tool_use_ids(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| {
            if let Part::ToolUse { id, .. } = part { Some(id.as_str()) } else { None }
        })
    }

    pub(crate) fn tool_result_ids(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| {
            if let Part::ToolResult { tool_use_id, .. } = part {
                Some(tool_use_id.as_str())
            } else {
                None
            }
        })
    }
}

/// Text converts into a user message.
impl From<&str> for Message {
    fn from(text: &str) -> Self {
        Self::user(text)
    }
}

/// Text converts into a user message.
impl From<String> for Message {
    fn from(text: String) -> Self {
        Self::user(text)
    }
}

/// A piece of a message.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Part {
    /// Text.
    Text(String),
    /// The model's reasoning.
    Thinking(Thinking),
    /// The model's call of a tool.
    #[non_exhaustive]
    ToolUse {
        /// The call's id.
        id: String,
        /// The tool.
        name: String,
        /// The call's payload.
        input: Value,
    },
    /// The result of a call.
    #[non_exhaustive]
    ToolResult {
        /// The id of the call.
        tool_use_id: String,
        /// The result, or what went wrong.
        content: Value,
        /// Whether the call failed.
        is_error: bool,
    },
    /// An image.
    #[non_exhaustive]
    Image {
        /// Its type, such as `image/png`.
        media_type: String,
        /// Its bytes.
        base64: String,
    },
    /// A document.
    #[non_exhaustive]
    Document {
        /// What the model is to call it.
        name: String,
        /// Its type, such as `application/pdf`.
        media_type: String,
        /// Its bytes.
        base64: String,
    },
    /// Text with the sources that the provider gave for it, in the provider's form.
    #[non_exhaustive]
    Citations {
        /// The text.
        text: String,
        /// The sources.
        citations: Vec<Value>,
    },
    /// The provider may cache all that comes before.
    #[non_exhaustive]
    CacheCheckpoint {},
}

impl Part {
    /// A [`Part::ToolUse`].
    pub fn tool_use(id: impl Into<String>, name: impl Into<String>, input: Value) -> Self {
        Self::ToolUse { id: id.into(), name: name.into(), input }
    }

    /// The [`Part::ToolResult`] of a call that succeeded.
    pub fn tool_result(tool_use_id: impl Into<String>, content: Value) -> Self {
        Self::ToolResult { tool_use_id: tool_use_id.into(), content, is_error: false }
    }

    /// The [`Part::ToolResult`] of a call that failed.
    pub fn tool_error(tool_use_id: impl Into<String>, content: Value) -> Self {
        Self::ToolResult { tool_use_id: tool_use_id.into(), content, is_error: true }
    }

    /// A [`Part::Image`].
    pub fn image(media_type: impl Into<String>, base64: impl Into<String>) -> Self {
        Self::Image { media_type: media_type.into(), base64: base64.into() }
    }

    /// A [`Part::Document`].
    pub fn document(
        name: impl Into<String>,
        media_type: impl Into<String>,
        base64: impl Into<String>,
    ) -> Self {
        Self::Document { name: name.into(), media_type: media_type.into(), base64: base64.into() }
    }

    /// A [`Part::CacheCheckpoint`].
    pub const fn cache_checkpoint() -> Self {
        Self::CacheCheckpoint {}
    }

    /// A [`Part::Citations`].
    pub fn citations(text: impl Into<String>, citations: Vec<Value>) -> Self {
        Self::Citations { text: text.into(), citations }
    }
}

/// A block of reasoning. Providers want signed and redacted ones back exactly as they sent them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Thinking {
    /// The reasoning, which may be empty.
    pub text: String,
    /// The provider's signature.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
    /// Reasoning that only the provider can read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redacted: Option<String>,
}

impl Thinking {
    /// Begins the signature or the redacted data of what only an OpenAI-compatible server wants back.
    #[doc(hidden)]
    pub const COMPATIBLE_MARK: &'static str = "openai-compatible:";

    /// Reasoning without a signature. It is shown, but not sent back to the model.
    pub fn plain(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    /// Signed reasoning.
    pub fn signed(text: impl Into<String>, signature: impl Into<String>) -> Self {
        Self { signature: Some(signature.into()), ..Self::plain(text) }
    }

    /// Redacted reasoning.
    pub fn redacted(data: impl Into<String>) -> Self {
        Self { redacted: Some(data.into()), ..Self::default() }
    }
}
