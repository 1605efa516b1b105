//! What a strict provider refuses, and in which words. It shares no code with the runtime's checks.

use cairnflow_runtime::model::{Message, ModelError, Part, Request, Role, Thinking};
use crc32fast::Hasher;
use serde_json::Value;

use crate::Dice;

/// The first three give numbers in a refusal for length.
#[derive(Debug, Clone, Copy)]
pub enum Dialect {
    Anthropic,
    DeepSeek,
    Gemini,
    OpenAi,
    Ollama,
    Bedrock,
}

#[derive(Debug, Clone, Copy)]
pub struct Provider {
    pub dialect: Dialect,
    pub window_tokens: u64,
    bytes_per_token: u64,
}

pub enum Refusal {
    TooLong(ModelError),
    /// No client should ever cause one.
    Malformed(String),
    Thinking(String),
}

impl Provider {
    pub fn of(seed: u64) -> Self {
        use Dialect::*;
        let dialects = [Anthropic, OpenAi, DeepSeek, Ollama, Gemini, Bedrock];
        let mut dice = Dice::new(&[seed, 2]);
        Self {
            dialect: dialects[(seed % 6) as usize],
            window_tokens: dice.pick(&[16_000, 24_000, 32_000]),
            bytes_per_token: dice.pick(&[3, 4]),
        }
    }

    pub fn window_bytes(&self) -> u64 {
        self.window_tokens * self.bytes_per_token
    }

    /// The request's tokens, and the seal for its response.
    pub fn admit(&self, request: &Request) -> Result<(u64, Seal), Refusal> {
        check_pairs(&request.messages).map_err(Refusal::Malformed)?;
        let seal = Seal::over(request).map_err(Refusal::Thinking)?;
        let tokens = seal.bytes / self.bytes_per_token;
        let with_answer = tokens + u64::from(request.max_tokens.unwrap_or(0));
        if with_answer > self.window_tokens {
            return Err(Refusal::TooLong(ModelError::http(400, self.too_long(with_answer))));
        }
        Ok((tokens, seal))
    }

    fn too_long(&self, tokens: u64) -> String {
        let window = self.window_tokens;
        match self.dialect {
            Dialect::Anthropic => format!("prompt is too long: {tokens} tokens > {window} maximum"),
            Dialect::DeepSeek => format!(
                "This model's maximum context length is {window} tokens. However, you requested \
                 {tokens} tokens ({tokens} in the messages, 0 in the completion). Please reduce \
                 the length of the messages or completion."
            ),
            Dialect::Gemini => format!(
                "The input token count ({tokens}) exceeds the maximum number of tokens allowed \
                 ({window})."
            ),
            Dialect::OpenAi => "Your input exceeds the context window of this model. Please \
                adjust your input and try again."
                .to_owned(),
            Dialect::Ollama => format!(
                "prompt too long; exceeded max context length by {} tokens",
                tokens - window
            ),
            Dialect::Bedrock => "Input is too long for requested model.".to_owned(),
        }
    }
}

/// Each call has its result in the very next message, and no message is empty.
fn check_pairs(messages: &[Message]) -> Result<(), String> {
    let mut open_calls = Vec::new();
    for (place, message) in messages.iter().enumerate() {
        let is_blank = |part: &Part| matches!(part, Part::Text(text) if text.trim().is_empty());
        if message.parts.is_empty() || message.parts.iter().any(is_blank) {
            return Err(format!("messages.{place}: all messages must have non-empty content"));
        }
        let mut unanswered = std::mem::take(&mut open_calls);
        for part in &message.parts {
            match part {
                Part::ToolUse { id, .. } => open_calls.push(id),
                Part::ToolResult { tool_use_id, .. } => {
                    let Some(call) = unanswered.iter().position(|id| *id == tool_use_id) else {
                        return Err(format!(
                            "messages.{place}: unexpected `tool_use_id` found in `tool_result` \
                             blocks: {tool_use_id}"
                        ));
                    };
                    unanswered.remove(call);
                }
                _ => {}
            }
        }
        if !unanswered.is_empty() {
            return Err(without_results(&unanswered));
        }
    }
    if !open_calls.is_empty() {
        return Err(without_results(&open_calls));
    }
    if messages.last().is_none_or(|last| last.role == Role::Assistant) {
        return Err("The conversation must end with a user message.".to_owned());
    }
    Ok(())
}

fn without_results(ids: &[&String]) -> String {
    format!("`tool_use` ids were found without `tool_result` blocks immediately after: {ids:?}")
}

/// Binds a thinking block to the system text, the tools, all else that comes before it, and the
/// thinking block before it.
#[derive(Default)]
pub struct Seal {
    all_but_thinking: Hasher,
    last_block: Option<u32>,
    bytes: u64,
}

impl Seal {
    /// Checks each signature on its way through the request.
    fn over(request: &Request) -> Result<Self, String> {
        let mut seal = Self::default();
        for tool in &request.tools {
            seal.add_text(&tool.name);
            seal.add_text(&tool.description);
            seal.add_value(&tool.input_schema);
        }
        for (place, message) in request.messages.iter().enumerate() {
            seal.begin_message(message.role);
            for (index, part) in message.parts.iter().enumerate() {
                match part {
                    Part::Thinking(block) if !seal.accepts(block) => {
                        return Err(format!(
                            "messages.{place}.content.{index}: Invalid `signature` in `thinking` \
                             block"
                        ));
                    }
                    Part::Text(text) => seal.add_text(text),
                    Part::ToolUse { name, input, .. } => seal.add_call(name, input),
                    Part::ToolResult { tool_use_id, content, .. } => {
                        seal.add_text(tool_use_id);
                        seal.add_value(content);
                    }
                    _ => {}
                }
            }
        }
        seal.begin_message(Role::Assistant);
        Ok(seal)
    }

    fn begin_message(&mut self, role: Role) {
        self.add_text(&format!("<{role:?}>"));
    }

    pub fn add_text(&mut self, text: &str) {
        self.all_but_thinking.update(text.as_bytes());
        self.bytes += text.len() as u64;
    }

    fn add_value(&mut self, value: &Value) {
        match value {
            Value::String(text) => self.add_text(text),
            other => self.add_text(&other.to_string()),
        }
    }

    /// The runtime chooses a call's id, so that is bound only with its result.
    pub fn add_call(&mut self, name: &str, input: &Value) {
        self.add_text(name);
        self.add_value(input);
    }

    fn digest_of(&self, thought: &str) -> u32 {
        let mut hasher = self.all_but_thinking.clone();
        hasher.update(thought.as_bytes());
        hasher.finalize()
    }

    pub fn sign(&mut self, thought: String) -> Thinking {
        let digest = self.digest_of(&thought);
        let signature = format!("{digest}.{}", self.last_block.unwrap_or(0));
        self.last_block = Some(digest);
        Thinking::signed(thought, signature)
    }

    /// Blocks may be gone from the start, so the first one's predecessor is not asked for.
    fn accepts(&mut self, block: &Thinking) -> bool {
        let signature = block.signature.as_deref().unwrap_or_default();
        let Some((own, before)) = signature.split_once('.') else { return false };
        let digest = self.digest_of(&block.text);
        let follows = self.last_block.is_none_or(|last| before.parse() == Ok(last));
        self.last_block = Some(digest);
        self.bytes += block.text.len() as u64;
        follows && own.parse() == Ok(digest)
    }
}
