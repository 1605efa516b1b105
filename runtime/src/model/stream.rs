use std::pin::Pin;

use futures_util::{Stream, TryStreamExt};

use super::{Block, ModelError, Piece, Response, StopReason, Thinking, Usage};
use crate::outcome::ErrorKind;
use crate::tool::ToolCall;

const MAX_DRAINED_BYTES: usize = 64 << 20;
/// Counted for each chunk, so that an endless stream of empty ones ends too.
const CHUNK_OVERHEAD_BYTES: usize = 64;

/// A response, piece by piece. A whole one has a [`Chunk::Stop`].
pub type ChunkStream = Pin<Box<dyn Stream<Item = Result<Chunk, ModelError>> + Send>>;

/// A piece of a response.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Chunk {
    /// More text.
    Text(String),
    /// More of the reasoning block that the next [`Chunk::Thinking`] gives whole. For show only.
    ThinkingDelta(String),
    /// A whole block of reasoning.
    Thinking(Thinking),
    /// More of a call's arguments, under the provider's id for the call. For show only.
    #[non_exhaustive]
    ToolCallDelta {
        /// The provider's id for the call.
        id: String,
        /// The tool.
        name: String,
        /// More of the JSON text.
        delta: String,
    },
    /// A whole tool call. One that was cut short must never be sent as this.
    ToolCall(ToolCall),
    /// Tokens, to be added to any that came before.
    Usage(Usage),
    /// The model has stopped.
    Stop(StopReason),
}

impl Chunk {
    /// A [`Chunk::ToolCallDelta`].
    pub fn tool_call_delta(
        id: impl Into<String>,
        name: impl Into<String>,
        delta: impl Into<String>,
    ) -> Self {
        Self::ToolCallDelta { id: id.into(), name: name.into(), delta: delta.into() }
    }

    /// About how many bytes it adds to a response.
    fn content_bytes(&self) -> usize {
        let optional = |text: &Option<String>| text.as_ref().map_or(0, String::len);
        match self {
            Self::Text(text) | Self::ThinkingDelta(text) => text.len(),
            Self::ToolCallDelta { delta, .. } => delta.len(),
            Self::Thinking(Thinking { text, signature, redacted }) => {
                text.len() + optional(signature) + optional(redacted)
            }
            Self::ToolCall(ToolCall { name, payload, id, display_hint }) => {
                name.len() + payload.to_string().len() + optional(id) + optional(display_hint)
            }
            Self::Usage(_) | Self::Stop(_) => 0,
        }
    }
}

/// Reads a stream to its end and puts the response together. It publishes nothing, so it can be
/// used on any stream. One that ends without a stop is an error. So is one that passes 64 MiB,
/// with each chunk counted as 64 bytes more than its content; that error is not retried.
pub async fn drain(mut stream: ChunkStream) -> Result<Response, ModelError> {
    let (mut response, mut has_stopped) = (Response::default(), false);
    let mut bytes = 0;
    while let Some(chunk) = stream.try_next().await? {
        bytes += CHUNK_OVERHEAD_BYTES + chunk.content_bytes();
        if bytes > MAX_DRAINED_BYTES {
            let message = format_args!("the response has more than {MAX_DRAINED_BYTES} bytes");
            return Err(ModelError::new(ErrorKind::Unknown, message));
        }
        has_stopped |= matches!(chunk, Chunk::Stop(_));
        response.absorb(chunk);
    }
    response.order.forget_if_usual();
    let cut_short =
        || ModelError::new(ErrorKind::Unavailable, "the stream ended before the model had stopped");
    has_stopped.then_some(response).ok_or_else(cut_short)
}

impl Response {
    pub(crate) fn absorb(&mut self, chunk: Chunk) {
        match chunk {
            Chunk::Text(text) => {
                self.order.push(Block::Text(text.len()));
                self.text += &text;
            }
            Chunk::Thinking(thinking) => {
                self.order.push(Block::Thinking);
                self.thinking.push(thinking);
            }
            Chunk::ToolCall(call) => {
                self.order.push(Block::Call);
                self.tool_calls.push(call);
            }
            Chunk::Usage(usage) => {
                self.usage.add(&usage);
                self.usage.model = usage.model.or(self.usage.model.take());
                self.usage.model_class = usage.model_class.or(self.usage.model_class);
            }
            Chunk::Stop(reason) => self.stop_reason = reason,
            Chunk::ThinkingDelta(_) | Chunk::ToolCallDelta { .. } => {}
        }
    }

    /// The chunks that [`drain`] makes this response of.
    pub fn into_chunks(self) -> Vec<Chunk> {
        let as_chunk = |piece| match piece {
            Piece::Thinking(thinking) => Chunk::Thinking(thinking),
            Piece::Text(text) => Chunk::Text(text),
            Piece::Call(call) => Chunk::ToolCall(call),
        };
        let pieces = self.order.arrange(self.thinking, self.text, self.tool_calls);
        let mut chunks: Vec<_> = pieces.into_iter().map(as_chunk).collect();
        chunks.extend((!self.usage.is_zero()).then_some(Chunk::Usage(self.usage)));
        chunks.push(Chunk::Stop(self.stop_reason));
        chunks
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test]
    async fn an_endless_stream_of_any_chunk_fails_for_good() {
        let long = "x".repeat(1 << 16);
        for chunk in [
            Chunk::Text(String::new()),
            Chunk::Text(long.clone()),
            Chunk::ThinkingDelta(long.clone()),
            Chunk::Thinking(Thinking::redacted(long.clone())),
            Chunk::tool_call_delta("id", "a.b.c", long.clone()),
            Chunk::ToolCall(ToolCall::new(long, ())),
            Chunk::Stop(StopReason::EndTurn),
        ] {
            let error = drain(Box::pin(stream::repeat(Ok(chunk)))).await.unwrap_err();
            assert!(error.message.contains("more than 67108864 bytes"), "{error}");
            assert!(!error.kind.is_retryable());
        }
    }
}
