//! A request as the body of a call of the Messages API.

use cairnflow_runtime::model::{Part, Request, Thinking, ToolChoice};
use serde_json::{Value, json};

use crate::provider::claude::{ANSWER_TOKENS, Reasoning};
use crate::provider::conversation::{
    Conversation, Turn, file_text, parameters, result_text, text_of,
};
use crate::provider::names::{wire_id, wire_name};
use crate::provider::settings::{Settings, widen};

pub(super) fn body(
    request: &Request,
    settings: &Settings,
    conversation: Conversation<'_>,
    reasoning: Option<Reasoning>,
    streams: bool,
) -> Value {
    let Conversation { system, turns } = conversation;
    let message = |turn: &Turn<'_>| {
        let role = if turn.is_assistant { "assistant" } else { "user" };
        json!({"role": role, "content": blocks(&turn.parts)})
    };
    let tool_choice = match &request.tool_choice {
        _ if request.tools.is_empty() => Value::Null,
        ToolChoice::None => json!({"type": "none"}),
        ToolChoice::Any => json!({"type": "any"}),
        ToolChoice::Tool(name) => json!({"type": "tool", "name": wire_name(name)}),
        _ => Value::Null,
    };
    let (max_tokens, temperature, fields) = match reasoning {
        Some(reasoning) => (Some(reasoning.max_tokens), None, reasoning.fields),
        None => (settings.max_tokens_for(request), settings.temperature_for(request), Value::Null),
    };
    settings.finish(json!({
        "model": settings.model_for(request),
        "system": Some(blocks(&system)).filter(|blocks| !blocks.is_empty()),
        "messages": turns.iter().map(message).collect::<Value>(),
        "tools": Some(tools(request)).filter(|tools| !tools.is_empty()),
        "tool_choice": tool_choice,
        "max_tokens": max_tokens.unwrap_or(ANSWER_TOKENS),
        "temperature": temperature.map(widen),
        "thinking": fields["thinking"],
        "output_config": fields["output_config"],
        "stream": streams,
    }))
}

fn cache_up_to_last(items: &mut [Value]) {
    if let Some(last) = items.last_mut() {
        last["cache_control"] = json!({"type": "ephemeral"});
    }
}

fn tools(request: &Request) -> Vec<Value> {
    let tools = request.tools.iter().map(|tool| {
        let (name, schema) = (wire_name(&tool.name), parameters(tool));
        json!({"name": name, "description": tool.description, "input_schema": schema})
    });
    let mut tools: Vec<_> = tools.collect();
    if request.cache.after_tools {
        cache_up_to_last(&mut tools);
    }
    tools
}

fn blocks(parts: &[&Part]) -> Vec<Value> {
    let mut blocks = Vec::new();
    for part in parts {
        match part {
            Part::CacheCheckpoint { .. } => cache_up_to_last(&mut blocks),
            part => blocks.extend(block(part)),
        }
    }
    blocks
}

fn block(part: &Part) -> Option<Value> {
    let bytes = |media_type: &str, data: &str| json!({"type": "base64", "media_type": media_type, "data": data});
    Some(match part {
        Part::Thinking(Thinking { redacted: Some(data), .. }) => {
            json!({"type": "redacted_thinking", "data": data})
        }
        Part::Thinking(Thinking { text, signature, .. }) => {
            json!({"type": "thinking", "thinking": text, "signature": signature})
        }
        Part::ToolUse { id, name, input, .. } => {
            json!({"type": "tool_use", "id": wire_id(id), "name": wire_name(name), "input": input})
        }
        Part::ToolResult { tool_use_id, content, is_error, .. } => json!({
            "type": "tool_result",
            "tool_use_id": wire_id(tool_use_id),
            "content": result_text(content),
            "is_error": is_error,
        }),
        Part::Image { media_type, base64, .. } => {
            json!({"type": "image", "source": bytes(media_type, base64)})
        }
        Part::Document { name, media_type, base64, .. } => {
            let source = match file_text(media_type, base64) {
                Some(text) => json!({"type": "text", "media_type": "text/plain", "data": text}),
                None => bytes(media_type, base64),
            };
            json!({"type": "document", "title": Some(name).filter(|it| !it.is_empty()), "source": source})
        }
        _ => json!({"type": "text", "text": text_of(part)?}),
    })
}
