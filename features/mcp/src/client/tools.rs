//! Between the protocol's tools and results, and the runtime's.

use std::collections::BTreeSet;

use cairnflow_runtime::tool::Toolbox;
use cairnflow_runtime::{Tool, Toolset};
use rmcp::model::{CallToolResult, ContentBlock, ResourceContents};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::McpError;

/// A tool, as its server describes it. What it says of its effects is only the server's word.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ToolInfo {
    /// Its name on the server.
    pub name: String,
    /// What it is for.
    pub description: String,
    /// The JSON Schema of its arguments.
    pub input_schema: Value,
    /// The JSON Schema of its structured results, if it has one.
    pub output_schema: Option<Value>,
    /// It changes nothing.
    pub is_read_only: bool,
    /// It may delete or overwrite. A tool that does not say is taken to.
    pub is_destructive: bool,
    /// Calling it twice does no more than calling it once.
    pub is_idempotent: bool,
    /// It may reach beyond the server. A tool that does not say is taken to.
    pub is_open_world: bool,
}

impl ToolInfo {
    pub(super) fn of(listed: &Value) -> Option<Self> {
        let left_out =
            |error: &_| tracing::warn!(name = ?listed["name"], ?error, "an MCP tool is left out");
        let tool = rmcp::model::Tool::deserialize(listed).inspect_err(left_out).ok()?;
        let hints = tool.annotations.unwrap_or_default();
        let is_read_only = hints.read_only_hint == Some(true);
        Some(Self {
            name: tool.name.into_owned(),
            description: tool.description.map(Into::into).or(tool.title).unwrap_or_default(),
            input_schema: json!(tool.input_schema),
            output_schema: tool.output_schema.map(|schema| json!(schema)),
            is_read_only,
            is_destructive: !is_read_only && hints.destructive_hint != Some(false),
            is_idempotent: is_read_only || hints.idempotent_hint == Some(true),
            is_open_world: hints.open_world_hint != Some(false),
        })
    }

    fn describe(&self, tool: Tool) -> Tool {
        let tags = [
            ("mcp", true),
            ("read_only", self.is_read_only),
            ("destructive", self.is_destructive),
            ("idempotent", self.is_idempotent),
            ("open_world", self.is_open_world),
        ];
        let tags = tags.into_iter().filter_map(|(tag, applies)| applies.then_some(tag));
        let tool = tags.fold(tool.description(&self.description), Tool::tag);
        self.output_schema.clone().into_iter().fold(tool, Tool::output_schema)
    }
}

pub(super) fn toolset(
    id: String,
    listed: &[ToolInfo],
    tool_of: impl Fn(&ToolInfo) -> Tool,
) -> Result<Toolset, McpError> {
    let (empty, mut names) = (Toolset::new(id), BTreeSet::new());
    Toolbox::new(empty.clone())?;
    // One bad tool must not keep a worker from opening.
    let is_usable = |tool: &Tool| {
        let checked = Toolbox::new(empty.clone().tool(tool.clone()));
        checked.inspect_err(|error| tracing::warn!(?error, "an MCP tool is left out")).is_ok()
    };
    let tools = listed.iter().filter(|info| names.insert(&info.name));
    Ok(tools
        .map(|info| info.describe(tool_of(info)))
        .filter(is_usable)
        .fold(empty.clone(), Toolset::tool))
}

pub(super) fn value_of(result: CallToolResult) -> Result<Value, McpError> {
    let texts: Vec<_> = result.content.iter().filter_map(text_of).collect();
    if result.is_error == Some(true) {
        let text = Some(texts.join("\n")).filter(|text| !text.trim().is_empty());
        let text = text.or(result.structured_content.map(|content| content.to_string()));
        return Err(McpError::Tool {
            message: text.unwrap_or_else(|| "the tool failed, and did not say why".to_owned()),
        });
    }
    let is_all_text = result.content.iter().all(|block| matches!(block, ContentBlock::Text(_)));
    Ok(match result.structured_content {
        Some(structured) => structured,
        None if is_all_text => texts.join("\n").into(),
        None => json!({"content": result.content}),
    })
}

fn text_of(block: &ContentBlock) -> Option<&str> {
    match block {
        ContentBlock::Text(block) => Some(&block.text),
        ContentBlock::Resource(block) => match &block.resource {
            ResourceContents::TextResourceContents { text, .. } => Some(text),
            _ => None,
        },
        _ => None,
    }
}
