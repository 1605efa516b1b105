//! Bounds on one response of a model, applied as its pieces arrive.

use std::collections::HashSet;

use crate::conversation::Measure;
use crate::model::{Chunk, ModelError};
use crate::outcome::ErrorKind;

/// Each event costs about 250 bytes of log. So a piece is held back until it amounts to this part of
/// the response so far, and the longest response takes about 20,000 events.
const SMALLEST_SHARE: u64 = 2048;
/// Stands for the event of a piece that is published however short it is.
const EVENT_BYTES: u64 = 128;

pub(crate) fn too_many_calls(max_calls: usize) -> ModelError {
    let message = format_args!(
        "the model's response has more than {max_calls} tool calls, so none of them has run; \
         the limit is the policy's `max_calls_per_response`"
    );
    ModelError::new(ErrorKind::InvalidRequest, message)
}

pub(super) struct Pieces {
    max_bytes: u64,
    max_calls: usize,
    /// A block comes piece by piece and then whole, so the two forms are counted apart.
    delta_bytes: u64,
    whole_bytes: u64,
    whole_calls: usize,
    call_ids: HashSet<String>,
    /// Pieces of one block that have not been published yet.
    held: Option<Chunk>,
    held_bytes: u64,
}

impl Pieces {
    pub fn new(max_bytes: u64, max_calls: usize) -> Self {
        Self {
            max_bytes,
            max_calls,
            delta_bytes: 0,
            whole_bytes: 0,
            whole_calls: 0,
            call_ids: HashSet::new(),
            held: None,
            held_bytes: 0,
        }
    }

    /// Fails once the response has passed a bound.
    pub fn count(&mut self, chunk: &Chunk) -> Result<(), ModelError> {
        match chunk {
            Chunk::Text(text) => {
                self.delta_bytes += size_of_text(text);
                self.whole_bytes += size_of_text(text);
            }
            Chunk::ThinkingDelta(text) => self.delta_bytes += size_of_text(text),
            Chunk::ToolCallDelta { id, delta, .. } => {
                self.delta_bytes += size_of_text(delta);
                if !self.call_ids.contains(id) {
                    self.call_ids.insert(id.clone());
                }
            }
            Chunk::Thinking(thinking) => {
                let seals = thinking.signature.iter().chain(&thinking.redacted);
                self.whole_bytes += EVENT_BYTES + size_of_text(&thinking.text);
                self.whole_bytes += seals.map(|seal| seal.len() as u64).sum::<u64>();
            }
            Chunk::ToolCall(call) => {
                self.whole_bytes += Measure::of_value(&call.payload).bytes;
                self.whole_calls += 1;
            }
            Chunk::Usage(_) | Chunk::Stop(_) => self.whole_bytes += EVENT_BYTES,
        }
        if self.call_ids.len().max(self.whole_calls) > self.max_calls {
            return Err(too_many_calls(self.max_calls));
        }
        if self.delta_bytes.max(self.whole_bytes) > self.max_bytes {
            let message = format_args!(
                "the model's response was stopped at {} bytes, which is the most that can be recorded",
                self.max_bytes
            );
            return Err(ModelError::new(ErrorKind::InvalidRequest, message));
        }
        Ok(())
    }

    /// What is to be published now, in order.
    pub fn gather(&mut self, chunk: &Chunk) -> [Option<Chunk>; 2] {
        let more = match chunk {
            Chunk::Text(text) | Chunk::ThinkingDelta(text) => text,
            Chunk::ToolCallDelta { delta, .. } => delta,
            Chunk::Thinking(_) | Chunk::Usage(_) => return [self.flush(), Some(chunk.clone())],
            Chunk::ToolCall(_) | Chunk::Stop(_) => return [self.flush(), None],
        };
        let mut earlier = None;
        match (&mut self.held, chunk) {
            (Some(Chunk::Text(text)), Chunk::Text(_))
            | (Some(Chunk::ThinkingDelta(text)), Chunk::ThinkingDelta(_)) => *text += more,
            (
                Some(Chunk::ToolCallDelta { id, delta, .. }),
                Chunk::ToolCallDelta { id: next, .. },
            ) if id == next => *delta += more,
            _ => {
                earlier = self.flush();
                self.held = Some(chunk.clone());
                // Pieces of blocks that take turns cannot be gathered, so each pays for its event.
                if earlier.is_some() {
                    self.delta_bytes += EVENT_BYTES;
                }
            }
        }
        self.held_bytes += size_of_text(more);
        if self.held_bytes < self.delta_bytes / SMALLEST_SHARE {
            return [earlier, None];
        }
        [earlier, self.flush()]
    }

    pub fn flush(&mut self) -> Option<Chunk> {
        self.held_bytes = 0;
        self.held.take()
    }
}

/// An empty piece counts too, or a stream of them would have no end.
fn size_of_text(text: &str) -> u64 {
    text.len().max(1) as u64
}
