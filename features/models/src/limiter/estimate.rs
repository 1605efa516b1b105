use cairnflow_runtime::model::{Part, Request};
use serde_json::Value;

const BYTES_PER_TOKEN: u64 = 3;
/// For the response, and the provider's own framing.
const ALLOWANCE_TOKENS: u64 = 500;
/// About what providers count for a large image.
const IMAGE_TOKENS: u64 = 1600;
/// A file's bytes are mostly not text.
const FILE_BYTES_PER_TOKEN: u64 = 30;

/// Guesses what a request will use: a token for every 3 bytes of its text, calls, results and tool
/// definitions, 1,600 for an image, one for every 30 bytes of a document, and 500 more.
pub fn estimate_tokens(request: &Request) -> u64 {
    let json = |value: &Value| value.as_str().map_or_else(|| value.to_string().len(), str::len);
    let (mut bytes, mut tokens) = (0, ALLOWANCE_TOKENS);
    for tool in &request.tools {
        bytes += tool.name.len() + tool.description.len() + json(&tool.input_schema);
    }
    for part in request.messages.iter().flat_map(|message| &message.parts) {
        match part {
            Part::Text(text) | Part::Citations { text, .. } => bytes += text.len(),
            Part::Thinking(thinking) => bytes += thinking.text.len(),
            Part::ToolUse { name, input, .. } => bytes += name.len() + json(input),
            Part::ToolResult { content, .. } => bytes += json(content),
            Part::Image { .. } => tokens += IMAGE_TOKENS,
            Part::Document { base64, .. } => {
                tokens += base64.len() as u64 * 3 / 4 / FILE_BYTES_PER_TOKEN
            }
            _ => {}
        }
    }
    tokens + bytes as u64 / BYTES_PER_TOKEN
}
