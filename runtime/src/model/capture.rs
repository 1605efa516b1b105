//! The decorated client: it publishes a response's pieces as they pass.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::{Chunk, ChunkStream, ModelClass, ModelClient, ModelError, Request, Response, Usage};
use crate::events::{Hook, Publisher, Thought, ToolArgsDelta};
use crate::outcome::ErrorKind;

/// What has been published in one attempt of a planner call.
#[derive(Default)]
pub(crate) struct Captured {
    pub text: String,
    pub thinking_blocks: u32,
    pub usage: Usage,
}

pub(crate) struct Capturing<M> {
    pub model: M,
    pub publisher: Publisher,
    pub captured: Arc<Mutex<Captured>>,
}

#[derive(Clone)]
struct Tap {
    publisher: Publisher,
    captured: Arc<Mutex<Captured>>,
    class: ModelClass,
}

impl<M> Capturing<M> {
    /// `None` if a client further out has taken the request on.
    fn tap(&self, request: &mut Request) -> Option<Tap> {
        let (publisher, captured) = (self.publisher.clone(), self.captured.clone());
        (!std::mem::replace(&mut request.is_captured, true)).then_some(Tap {
            publisher,
            captured,
            class: request.class,
        })
    }
}

impl Tap {
    async fn publish(&self, chunk: &Chunk) -> Result<(), ModelError> {
        let Some(hook) = self.account_for(chunk) else { return Ok(()) };
        self.publisher
            .publish(hook)
            .await
            .map_err(|failure| ModelError::new(ErrorKind::Internal, failure))
    }

    fn account_for(&self, chunk: &Chunk) -> Option<Hook> {
        let mut captured = self.captured.lock();
        let index = captured.thinking_blocks;
        Some(match chunk {
            Chunk::Text(text) if !text.is_empty() => {
                captured.text += text;
                Hook::AssistantMessage { text: text.clone() }
            }
            Chunk::ThinkingDelta(text) => {
                Hook::ThinkingBlock(Thought::partial(text.clone(), index))
            }
            Chunk::Thinking(thinking) => {
                captured.thinking_blocks += 1;
                Hook::ThinkingBlock(Thought::whole(thinking.clone(), index))
            }
            Chunk::ToolCallDelta { id, name, delta } => Hook::ToolCallArgsDelta(ToolArgsDelta {
                tool_call_id: id.clone(),
                tool_name: name.clone(),
                delta: delta.clone(),
            }),
            Chunk::Usage(usage) => {
                captured.usage.add(usage);
                Hook::Usage(Usage {
                    model_class: usage.model_class.or(Some(self.class)),
                    ..usage.clone()
                })
            }
            Chunk::Text(_) | Chunk::ToolCall(_) | Chunk::Stop(_) => return None,
        })
    }
}

#[async_trait]
impl<M: ModelClient> ModelClient for Capturing<M> {
    async fn complete(&self, mut request: Request) -> Result<Response, ModelError> {
        let tap = self.tap(&mut request);
        let response = self.model.complete(request).await?;
        if let Some(tap) = tap {
            for chunk in response.clone().into_chunks() {
                tap.publish(&chunk).await?;
            }
        }
        Ok(response)
    }

    async fn stream(&self, mut request: Request) -> Result<ChunkStream, ModelError> {
        let tap = self.tap(&mut request);
        let stream = self.model.stream(request).await?;
        let Some(tap) = tap else { return Ok(stream) };
        Ok(Box::pin(stream.and_then(move |chunk| {
            let tap = tap.clone();
            async move { tap.publish(&chunk).await.map(|()| chunk) }
        })))
    }
}
