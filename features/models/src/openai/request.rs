//! A request as a chat completion's body.

use cairnflow_runtime::model::{Effort, Part, Request, Thinking, ThinkingOptions, ToolChoice};
use serde_json::{Value, json};

use crate::provider::conversation::{
    COMPATIBLE_MARK, Conversation, file_text, parameters, text_of, unflagged_result_text,
};
use crate::provider::names::{wire_id, wire_name};
use crate::provider::settings::{Settings, widen};

pub(super) fn body(
    request: &Request,
    settings: &Settings,
    max_tokens_field: &str,
    streams: bool,
) -> Value {
    let tools = request.tools.iter().map(|tool| {
        let (name, parameters) = (wire_name(&tool.name), parameters(tool));
        let function =
            json!({"name": name, "description": tool.description, "parameters": parameters});
        json!({"type": "function", "function": function})
    });
    let tool_choice = match &request.tool_choice {
        _ if request.tools.is_empty() => Value::Null,
        ToolChoice::None => "none".into(),
        ToolChoice::Any => "required".into(),
        ToolChoice::Tool(name) => {
            json!({"type": "function", "function": {"name": wire_name(name)}})
        }
        _ => Value::Null,
    };
    settings.finish(json!({
        "model": settings.model_for(request),
        "messages": messages(request),
        "tools": Some(tools.collect::<Vec<_>>()).filter(|tools| !tools.is_empty()),
        "tool_choice": tool_choice,
        max_tokens_field: settings.max_tokens_for(request),
        // Reasoning models refuse one.
        "temperature": settings.temperature_for(request).filter(|_| request.thinking.is_none()).map(widen),
        "reasoning_effort": request.thinking.map(effort),
        "stream": streams,
        "stream_options": streams.then(|| json!({"include_usage": true})),
    }))
}

fn effort(options: ThinkingOptions) -> Effort {
    options.effort.unwrap_or(match options.budget_tokens {
        Some(..4096) => Effort::Low,
        Some(4096..=16_384) | None => Effort::Medium,
        Some(_) => Effort::High,
    })
}

fn is_ours(thinking: &Thinking) -> bool {
    let seal = thinking.signature.as_ref().or(thinking.redacted.as_ref());
    seal.is_some_and(|seal| seal.starts_with(COMPATIBLE_MARK))
}

fn messages(request: &Request) -> Vec<Value> {
    let Conversation { system, turns } = Conversation::of(request, is_ours);
    let system = joined_text(&system).map(|text| json!({"role": "system", "content": text}));
    let mut messages = Vec::from_iter(system);
    for turn in turns {
        match turn.is_assistant {
            true => messages.push(assistant(&turn.parts)),
            false => messages.extend(results(&turn.parts).chain(user(&turn.parts))),
        }
    }
    messages
}

fn joined_text(parts: &[&Part]) -> Option<String> {
    let texts: Vec<_> = parts.iter().filter_map(|part| text_of(part)).collect();
    (!texts.is_empty()).then(|| texts.join("\n\n"))
}

fn assistant(parts: &[&Part]) -> Value {
    let (mut calls, mut reasoning, mut extras) = (Vec::new(), String::new(), Vec::<Value>::new());
    for part in parts {
        match part {
            Part::ToolUse { id, name, input, .. } => {
                let function = json!({"name": wire_name(name), "arguments": input.to_string()});
                calls.push(json!({"id": wire_id(id), "type": "function", "function": function}));
            }
            Part::Thinking(Thinking { redacted: Some(data), .. }) => {
                let kept = data.strip_prefix(COMPATIBLE_MARK).unwrap_or_default();
                extras = serde_json::from_str(kept).unwrap_or_default();
            }
            Part::Thinking(thinking) => reasoning += &thinking.text,
            _ => {}
        }
    }
    let mut message =
        json!({"role": "assistant", "content": joined_text(parts).unwrap_or_default()});
    // DeepSeek and Gemini refuse a tool call that comes back without its reasoning.
    for (call, extra) in calls.iter_mut().zip(extras).filter(|(_, extra)| !extra.is_null()) {
        call["extra_content"] = extra;
    }
    if !calls.is_empty() {
        message["tool_calls"] = calls.into();
        if !reasoning.is_empty() {
            message["reasoning_content"] = reasoning.into();
        }
    }
    message
}

fn results<'a>(parts: &'a [&Part]) -> impl Iterator<Item = Value> + 'a {
    parts.iter().filter_map(|part| {
        let Part::ToolResult { tool_use_id, content, is_error, .. } = part else { return None };
        let text = unflagged_result_text(content, *is_error);
        Some(json!({"role": "tool", "tool_call_id": wire_id(tool_use_id), "content": text}))
    })
}

fn user(parts: &[&Part]) -> Option<Value> {
    let mut blocks: Vec<_> = parts.iter().filter_map(|part| user_block(part)).collect();
    if blocks.is_empty() {
        return None;
    }
    let texts: Vec<_> = blocks.iter().map_while(|block| block["text"].as_str()).collect();
    let leading = texts.len();
    let text = texts.join("\n\n");
    // Plain text is the form that every server takes.
    if leading == blocks.len() {
        return Some(json!({"role": "user", "content": text}));
    }
    // The text stays joined, as it was sent before an image or a file came after it.
    if leading > 1 {
        blocks.splice(..leading, [json!({"type": "text", "text": text})]);
    }
    Some(json!({"role": "user", "content": blocks}))
}

fn user_block(part: &Part) -> Option<Value> {
    let data_url = |media_type: &str, base64: &str| format!("data:{media_type};base64,{base64}");
    Some(match part {
        Part::Image { media_type, base64, .. } => {
            json!({"type": "image_url", "image_url": {"url": data_url(media_type, base64)}})
        }
        Part::Document { name, media_type, base64, .. } => match file_text(media_type, base64) {
            Some(text) => json!({"type": "text", "text": format!("{name}:\n{text}")}),
            None => {
                let file = json!({"filename": name, "file_data": data_url(media_type, base64)});
                json!({"type": "file", "file": file})
            }
        },
        _ => json!({"type": "text", "text": text_of(part)?}),
    })
}
