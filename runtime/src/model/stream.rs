use std::pin::Pin;

use futures_util::{Stream, TryStreamExt};

use super::{Block, ModelError, Piece, Response, StopReason, Thinking, Usage};
use crate::outcome::ErrorKind;
use crate::tool::ToolCall;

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
}

/// Reads a stream to its end and puts the response together. It publishes nothing, so it can be
/// used on any stream. One that ends without a stop is an error.
pub async fn drain(mut stream: ChunkStream) -> Result<Response, ModelError> {
    let (mut response, mut has_stopped) = (Response::default(), false);
    while let Some(chunk) = stream.try_next().await? {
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
