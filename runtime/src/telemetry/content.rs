//! Messages in the JSON form that the GenAI conventions give them.

use serde_json::{Value, json};

use crate::model::{Message, Part, Response};

pub(super) fn input(messages: &[Message]) -> Value {
    let convert = |message: &Message| {
        let parts: Vec<_> = message.parts.iter().filter_map(part).collect();
        json!({"role": message.role, "parts": parts})
    };
    messages.iter().map(convert).collect()
}

pub(super) fn output(response: &Response, finish_reason: &str) -> Value {
    let thinking = response.thinking.iter().cloned().map(Part::Thinking);
    let text = (!response.text.is_empty()).then(|| Part::Text(response.text.clone()));
    let calls = response.tool_calls.iter().map(|call| Part::ToolUse {
        id: call.id.clone().unwrap_or_default(),
        name: call.name.clone(),
        input: call.payload.clone(),
    });
    let parts: Vec<_> = thinking.chain(text).chain(calls).filter_map(|it| part(&it)).collect();
    json!([{"role": "assistant", "parts": parts, "finish_reason": finish_reason}])
}

/// A file's bytes would make the span too large for most collectors.
fn part(part: &Part) -> Option<Value> {
    Some(match part {
        Part::Text(text) | Part::Citations { text, .. } => json!({"type": "text", "content": text}),
        Part::Thinking(thinking) => json!({"type": "reasoning", "content": thinking.text}),
        Part::ToolUse { id, name, input } => {
            json!({"type": "tool_call", "id": id, "name": name, "arguments": input})
        }
        Part::ToolResult { tool_use_id, content, .. } => {
            json!({"type": "tool_call_response", "id": tool_use_id, "response": content})
        }
        Part::Image { media_type, .. } | Part::Document { media_type, .. } => {
            json!({"type": "attachment", "mime_type": media_type})
        }
        Part::CacheCheckpoint { .. } => return None,
    })
}
