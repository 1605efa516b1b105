//! How much room messages and tools take, and whether two of them are the same.

use std::hash::Hasher;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use siphasher::sip::SipHasher13;

use crate::model::{Message, Part, ToolDefinition};

/// For the role and the markers that a provider puts around a message, a call or a tool.
const FRAME_BYTES: u64 = 16;
/// Providers scale an image down, so that it costs about as much as this much text.
const IMAGE_BYTES: u64 = 6000;
/// Most of a document's bytes are not text.
const DOCUMENT_BYTES_PER_TEXT_BYTE: u64 = 4;

/// It is recorded. A release that computed it differently would cost each conversation its
/// reasoning once, and could not show what earlier requests were.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Digest(u64);

impl Digest {
    pub fn of_all(digests: impl IntoIterator<Item = Self>) -> Self {
        let mut hasher = SipHasher13::new();
        for digest in digests {
            hasher.write(&digest.0.to_le_bytes());
        }
        Self(hasher.finish())
    }
}

impl std::fmt::Display for Digest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Measure {
    /// The size of a text that would take about as many tokens.
    pub bytes: u64,
    /// Of all that a provider gets.
    pub digest: Digest,
}

impl Measure {
    pub fn of_message(message: &Message) -> Self {
        let mut scale = Scale::default();
        scale.frame(message.role as u8);
        for part in &message.parts {
            scale.part(part);
        }
        scale.finish()
    }

    pub fn of_tools(tools: &[ToolDefinition]) -> Self {
        let mut scale = Scale::default();
        for tool in tools {
            scale.frame(0);
            scale.text(&tool.name);
            scale.text(&tool.description);
            scale.value(&tool.input_schema);
        }
        scale.finish()
    }

    pub fn of_value(value: &Value) -> Self {
        let mut scale = Scale::default();
        scale.value(value);
        scale.finish()
    }

    pub fn of_text(text: &str) -> Self {
        let mut scale = Scale::default();
        scale.text(text);
        scale.finish()
    }
}

#[derive(Default)]
struct Scale {
    bytes: u64,
    hasher: SipHasher13,
}

impl Scale {
    fn finish(self) -> Measure {
        Measure { bytes: self.bytes, digest: Digest(self.hasher.finish()) }
    }

    fn frame(&mut self, kind: u8) {
        self.hasher.write(&[kind]);
        self.bytes += FRAME_BYTES;
    }

    /// For what is sent, but is not read as text.
    fn opaque(&mut self, text: &str) {
        self.hasher.write(text.as_bytes());
        // No UTF-8 text holds this byte, so it keeps neighbours apart.
        self.hasher.write(&[0xff]);
    }

    fn text(&mut self, text: &str) {
        self.opaque(text);
        self.bytes += text.len() as u64;
    }

    fn part(&mut self, part: &Part) {
        match part {
            Part::Text(text) | Part::Citations { text, .. } => self.text(text),
            Part::Thinking(thinking) => {
                self.frame(b't');
                self.text(&thinking.text);
                self.opaque(thinking.signature.as_deref().unwrap_or_default());
                self.text(thinking.redacted.as_deref().unwrap_or_default());
            }
            Part::ToolUse { id, name, input } => {
                self.frame(b'u');
                self.text(id);
                self.text(name);
                self.value(input);
            }
            Part::ToolResult { tool_use_id, content, is_error } => {
                self.frame(if *is_error { b'e' } else { b'r' });
                self.text(tool_use_id);
                self.value(content);
            }
            Part::Image { base64, .. } => {
                self.opaque(base64);
                self.bytes += IMAGE_BYTES;
            }
            Part::Document { name, base64, .. } => {
                self.text(name);
                self.opaque(base64);
                self.bytes += base64.len() as u64 / DOCUMENT_BYTES_PER_TEXT_BYTE;
            }
            // A checkpoint may move without changing what is cached.
            Part::CacheCheckpoint {} => {}
        }
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::Null => self.text("null"),
            Value::Bool(truth) => self.text(if *truth { "true" } else { "false" }),
            Value::Number(number) => self.text(&number.to_string()),
            Value::String(text) => {
                self.text("\"\"");
                self.text(text);
            }
            Value::Array(items) => {
                self.text("[");
                for item in items {
                    self.value(item);
                    self.bytes += 1;
                }
                self.text("]");
            }
            Value::Object(fields) => {
                self.text("{");
                for (name, item) in fields {
                    self.text(name);
                    self.value(item);
                    self.bytes += 4;
                }
                self.text("}");
            }
        }
    }
}
