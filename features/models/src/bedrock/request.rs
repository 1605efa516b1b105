//! A request in the SDK's types.

use std::collections::BTreeSet;

use aws_sdk_bedrockruntime::error::BuildError;
use aws_sdk_bedrockruntime::types::{self as aws, ContentBlock, ReasoningContentBlock};
use aws_smithy_types::{Blob, Document};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cairnflow_runtime::model::{
    ModelError, Part, Request, Role, Thinking, ToolChoice, ToolDefinition,
};
use serde_json::json;

use super::document::from_json;
use super::ordering::broken_rule;
use crate::provider::claude::{self, INTERLEAVED_BETA, Reasoning};
use crate::provider::conversation::{
    Conversation, Turn, parameters, text_of, unflagged_result_text,
};
use crate::provider::faults::invalid;
use crate::provider::names::{used_tools, wire_id, wire_name};
use crate::provider::settings::Settings;

pub(super) struct Input {
    pub model: String,
    pub system: Option<Vec<aws::SystemContentBlock>>,
    pub messages: Vec<aws::Message>,
    pub tools: Option<aws::ToolConfiguration>,
    pub inference: aws::InferenceConfiguration,
    pub own_fields: Option<Document>,
}

impl Input {
    pub fn of(request: &Request, settings: &Settings) -> Result<Self, ModelError> {
        let model = settings.model_for(request);
        let (Conversation { system, turns }, reasoning) = claude::prepare(request, settings)?;
        if let Some(rule) = broken_rule(&turns) {
            let run = request.run_id.as_deref().unwrap_or("none");
            return Err(invalid(format_args!(
                "invalid message order (run {run}, model {model}): {rule}"
            )));
        }
        let (max_tokens, temperature, fields) = match reasoning {
            Some(Reasoning { mut fields, needs_interleaving_beta, max_tokens, .. }) => {
                fields["anthropic_beta"] =
                    json!(needs_interleaving_beta.then_some([INTERLEAVED_BETA]));
                (Some(max_tokens), None, fields)
            }
            None => {
                (settings.max_tokens_for(request), settings.temperature_for(request), json!({}))
            }
        };
        let inference = aws::InferenceConfiguration::builder()
            .set_max_tokens(max_tokens.map(|tokens| i32::try_from(tokens).unwrap_or(i32::MAX)))
            .set_temperature(temperature);
        let system = system.iter().map(|part| match text_of(part) {
            Some(text) => Ok(aws::SystemContentBlock::Text(text.to_owned())),
            None => cache_point().map(aws::SystemContentBlock::CachePoint),
        });
        let system: Vec<_> = system.collect::<Result<_, _>>().map_err(invalid)?;
        let takes_status = ["claude", "nova"].iter().any(|family| model.contains(family));
        let mut writing = Writing { takes_status, file_names: BTreeSet::new() };
        Ok(Self {
            model: model.to_owned(),
            system: Some(system).filter(|blocks| !blocks.is_empty()),
            messages: turns
                .iter()
                .map(|turn| message(turn, &mut writing))
                .collect::<Result<_, _>>()?,
            tools: tools(request).map_err(invalid)?,
            inference: inference.build(),
            own_fields: Some(settings.finish(fields))
                .filter(|it| *it != json!({}))
                .as_ref()
                .map(from_json),
        })
    }
}

struct Writing {
    /// Most models refuse a result that is flagged as an error.
    takes_status: bool,
    file_names: BTreeSet<String>,
}

fn cache_point() -> Result<aws::CachePointBlock, BuildError> {
    aws::CachePointBlock::builder().r#type(aws::CachePointType::Default).build()
}

/// Leaving the tools out forbids calls, but changes the start of the request. That is safe only
/// while no earlier response, no cache and no reasoning depends on it.
fn may_leave_out_tools(request: &Request) -> bool {
    request.tool_choice == ToolChoice::None
        && request.messages.iter().all(|message| message.role != Role::Assistant)
        && request.thinking.is_none()
        && !request.cache.after_system
        && !request.cache.after_tools
}

/// Bedrock has no way to forbid calls, and wants tools whenever the conversation has used some.
fn tools(request: &Request) -> Result<Option<aws::ToolConfiguration>, BuildError> {
    let used: BTreeSet<_> = used_tools(request).collect();
    let retired = |name: &&str| ToolDefinition::new(*name, "Not available any more.", json!({}));
    let offered = match &request.tools[..] {
        [] => &used.iter().map(retired).collect::<Vec<_>>()[..],
        _ if may_leave_out_tools(request) => &[],
        tools => tools,
    };
    if offered.is_empty() {
        return Ok(None);
    }
    let specify = |tool: &ToolDefinition| {
        let specification = aws::ToolSpecification::builder()
            .name(wire_name(&tool.name))
            .set_description(Some(tool.description.clone()).filter(|it| !it.trim().is_empty()))
            .input_schema(aws::ToolInputSchema::Json(from_json(&parameters(tool))));
        specification.build().map(aws::Tool::ToolSpec)
    };
    let cached = request.cache.after_tools.then(|| cache_point().map(aws::Tool::CachePoint));
    let tools = offered.iter().map(specify).chain(cached).collect::<Result<_, _>>()?;
    let choice = match &request.tool_choice {
        ToolChoice::Any => Some(aws::ToolChoice::Any(aws::AnyToolChoice::builder().build())),
        ToolChoice::Tool(name) => Some(aws::ToolChoice::Tool(
            aws::SpecificToolChoice::builder().name(wire_name(name)).build()?,
        )),
        _ => None,
    };
    aws::ToolConfiguration::builder()
        .set_tools(Some(tools))
        .set_tool_choice(choice)
        .build()
        .map(Some)
}

fn message(turn: &Turn<'_>, writing: &mut Writing) -> Result<aws::Message, ModelError> {
    let blocks = turn.parts.iter().filter_map(|part| block(part, writing).transpose());
    let mut blocks: Vec<_> = blocks.collect::<Result<_, _>>()?;
    // Bedrock refuses a document without text. Only what precedes the document is looked at, so
    // that text which joins the turn later does not take this away again.
    if let Some(first) = blocks.iter().position(|block| block.is_document() || block.is_text())
        && blocks[first].is_document()
    {
        blocks.insert(first + 1, ContentBlock::Text("See the attached document.".to_owned()));
    }
    let role = match turn.is_assistant {
        true => aws::ConversationRole::Assistant,
        false => aws::ConversationRole::User,
    };
    aws::Message::builder().role(role).set_content(Some(blocks)).build().map_err(invalid)
}

fn block(part: &Part, writing: &mut Writing) -> Result<Option<ContentBlock>, ModelError> {
    let block = match part {
        Part::CacheCheckpoint { .. } => cache_point().map(ContentBlock::CachePoint),
        Part::Thinking(Thinking { redacted: Some(data), .. }) => {
            let redacted =
                ReasoningContentBlock::RedactedContent(decode(data, "redacted thinking")?);
            Ok(ContentBlock::ReasoningContent(redacted))
        }
        Part::Thinking(Thinking { text, signature, .. }) => {
            let signed =
                aws::ReasoningTextBlock::builder().text(text).set_signature(signature.clone());
            signed
                .build()
                .map(ReasoningContentBlock::ReasoningText)
                .map(ContentBlock::ReasoningContent)
        }
        Part::ToolUse { id, name, input, .. } => {
            let call = aws::ToolUseBlock::builder().tool_use_id(wire_id(id)).name(wire_name(name));
            call.input(from_json(input)).build().map(ContentBlock::ToolUse)
        }
        Part::ToolResult { tool_use_id, content, is_error, .. } => aws::ToolResultBlock::builder()
            .tool_use_id(wire_id(tool_use_id))
            .content(aws::ToolResultContentBlock::Text(
                unflagged_result_text(content, *is_error).into_owned(),
            ))
            .set_status((*is_error && writing.takes_status).then_some(aws::ToolResultStatus::Error))
            .build()
            .map(ContentBlock::ToolResult),
        Part::Image { media_type, base64, .. } => aws::ImageBlock::builder()
            .format(image_format(media_type)?)
            .source(aws::ImageSource::Bytes(decode(base64, "an image")?))
            .build()
            .map(ContentBlock::Image),
        Part::Document { name, media_type, base64, .. } => aws::DocumentBlock::builder()
            .name(file_name(name, &mut writing.file_names))
            .format(document_format(media_type)?)
            .source(aws::DocumentSource::Bytes(decode(base64, "a document")?))
            .build()
            .map(ContentBlock::Document),
        _ => return Ok(text_of(part).map(|text| ContentBlock::Text(text.to_owned()))),
    };
    block.map(Some).map_err(invalid)
}

fn decode(base64: &str, what: &str) -> Result<Blob, ModelError> {
    let bytes = BASE64_STANDARD.decode(base64);
    bytes.map(Blob::new).map_err(|error| invalid(format_args!("{what} is not base64: {error}")))
}

fn image_format(media_type: &str) -> Result<aws::ImageFormat, ModelError> {
    let known =
        media_type.strip_prefix("image/").and_then(|it| aws::ImageFormat::try_parse(it).ok());
    known.ok_or_else(|| invalid(format_args!("Bedrock takes no image of the type {media_type:?}")))
}

fn document_format(media_type: &str) -> Result<aws::DocumentFormat, ModelError> {
    use aws::DocumentFormat::{Csv, Doc, Docx, Html, Md, Pdf, Txt, Xls, Xlsx};
    Ok(match media_type {
        "application/pdf" => Pdf,
        "text/csv" => Csv,
        "text/html" => Html,
        "text/markdown" => Md,
        "application/msword" => Doc,
        "application/vnd.ms-excel" => Xls,
        "application/vnd.openxmlformats-officedocument.wordprocessingml.document" => Docx,
        "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet" => Xlsx,
        text if text.starts_with("text/") || text == "application/json" => Txt,
        other => {
            return Err(invalid(format_args!("Bedrock takes no document of the type {other:?}")));
        }
    })
}

/// Bedrock allows few characters in a name, and each name once.
fn file_name(name: &str, taken: &mut BTreeSet<String>) -> String {
    let is_gap =
        |character: char| !character.is_ascii_alphanumeric() && !"-()[]".contains(character);
    let words: Vec<_> = name.split(is_gap).filter(|word| !word.is_empty()).collect();
    let mut name = if words.is_empty() { "document".to_owned() } else { words.join(" ") };
    name.truncate(150);
    while !taken.insert(name.clone()) {
        name = format!("{} ({})", name.trim_end(), taken.len() + 1);
    }
    name
}
