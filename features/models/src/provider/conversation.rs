//! A request's messages and tools, in the shape that providers agree on: instructions first, then
//! user and assistant in turn.

use std::borrow::Cow;

use cairnflow_runtime::model::{Part, Request, Role, Thinking, ToolDefinition};
use serde_json::{Map, Value, json};

pub(crate) const COMPATIBLE_MARK: &str = Thinking::COMPATIBLE_MARK;
/// Anthropic's and Bedrock's limit.
const MOST_CHECKPOINTS: usize = 4;

static CHECKPOINT: Part = Part::cache_checkpoint();

pub(crate) struct Conversation<'a> {
    pub system: Vec<&'a Part>,
    pub turns: Vec<Turn<'a>>,
}

pub(crate) struct Turn<'a> {
    pub is_assistant: bool,
    pub parts: Vec<&'a Part>,
}

impl<'a> Conversation<'a> {
    /// A system message that is not at the start becomes user text, since many models refuse it.
    pub fn of(request: &'a Request, takes_thinking: fn(&Thinking) -> bool) -> Self {
        let mut conversation = Self { system: Vec::new(), turns: Vec::new() };
        let is_sent = |part: &&Part| match part {
            Part::Thinking(thinking) => takes_thinking(thinking),
            _ => text_of(part).is_none_or(|text| !text.trim().is_empty()),
        };
        for message in &request.messages {
            for part in message.parts.iter().filter(is_sent) {
                conversation.add(message.role, part);
            }
        }
        if request.cache.after_system {
            mark(&mut conversation.system);
        }
        // The next request then finds all of this one in the cache.
        if (request.cache.after_system || request.cache.after_tools)
            && let Some(last) = conversation.turns.last_mut()
        {
            mark(&mut last.parts);
        }
        conversation.thin_checkpoints(usize::from(request.cache.after_tools));
        conversation
    }

    fn add(&mut self, role: Role, part: &'a Part) {
        let is_assistant = role == Role::Assistant;
        match (self.turns.last_mut(), part) {
            (None, Part::CacheCheckpoint { .. }) => mark(&mut self.system),
            (Some(turn), Part::CacheCheckpoint { .. }) => mark(&mut turn.parts),
            (None, _) if role == Role::System && text_of(part).is_some() => self.system.push(part),
            (Some(turn), Part::ToolResult { .. }) if turn.is_assistant == is_assistant => {
                let is_result = |part: &&Part| matches!(part, Part::ToolResult { .. });
                let place = turn.parts.iter().rposition(is_result).map_or(0, |last| last + 1);
                turn.parts.insert(place, part);
            }
            (Some(turn), _) if turn.is_assistant == is_assistant => turn.parts.push(part),
            _ => self.turns.push(Turn { is_assistant, parts: vec![part] }),
        }
    }

    /// Keeps the instructions' last checkpoint, and the latest of the others.
    fn thin_checkpoints(&mut self, taken: usize) {
        let keep = |parts: &mut Vec<&Part>, room: &mut usize| {
            let mut excess = checkpoints(parts).saturating_sub(*room);
            parts.retain(|part| {
                let is_excess = excess > 0 && matches!(part, Part::CacheCheckpoint { .. });
                excess -= usize::from(is_excess);
                !is_excess
            });
            *room -= checkpoints(parts);
        };
        keep(&mut self.system, &mut 1);
        let mut room = MOST_CHECKPOINTS - taken - checkpoints(&self.system);
        self.turns.iter_mut().rev().for_each(|turn| keep(&mut turn.parts, &mut room));
    }
}

fn checkpoints(parts: &[&Part]) -> usize {
    parts.iter().filter(|part| matches!(part, Part::CacheCheckpoint { .. })).count()
}

/// Reasoning cannot be the end of what is cached.
fn mark(parts: &mut Vec<&Part>) {
    if !matches!(parts.last(), None | Some(Part::CacheCheckpoint { .. } | Part::Thinking(_))) {
        parts.push(&CHECKPOINT);
    }
}

pub(crate) fn text_of(part: &Part) -> Option<&str> {
    match part {
        Part::Text(text) | Part::Citations { text, .. } => Some(text),
        _ => None,
    }
}

/// A result as text, which is never blank.
pub(crate) fn result_text(content: &Value) -> Cow<'_, str> {
    match content {
        Value::String(text) if !text.trim().is_empty() => text.into(),
        other => other.to_string().into(),
    }
}

/// A result as text, where there is no flag for an error.
pub(crate) fn unflagged_result_text(content: &Value, is_error: bool) -> Cow<'_, str> {
    match is_error && content.get("error").is_none() {
        true => json!({"error": content}).to_string().into(),
        false => result_text(content),
    }
}

/// The text of a file whose media type says that it is text.
pub(crate) fn file_text(media_type: &str, base64: &str) -> Option<String> {
    use base64::Engine;
    let is_text = media_type.starts_with("text/") || media_type == "application/json";
    let bytes = is_text.then(|| base64::prelude::BASE64_STANDARD.decode(base64).ok())??;
    String::from_utf8(bytes).ok()
}

/// Providers want a plain object at the top of a schema. What they refuse there is told in words;
/// the runtime still validates against the whole.
pub(crate) fn parameters(tool: &ToolDefinition) -> Value {
    let mut schema = tool.input_schema.as_object().cloned().unwrap_or_default();
    let refused: Map<_, _> = ["oneOf", "anyOf", "allOf", "not", "enum"]
        .into_iter()
        .filter_map(|keyword| schema.remove_entry(keyword))
        .collect();
    if !refused.is_empty() {
        let own = schema.get("description").and_then(Value::as_str).unwrap_or_default();
        let told =
            format!("{own} The arguments must also fit this schema: {}", Value::from(refused));
        schema.insert("description".to_owned(), told.trim_start().into());
    }
    schema.remove("$schema");
    schema.insert("type".to_owned(), "object".into());
    schema.entry("properties").or_insert_with(|| json!({}));
    schema.into()
}
