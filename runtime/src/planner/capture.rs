//! The decorated client: it publishes a response's pieces as they pass.

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use tracing::Instrument;

use super::PlannerContext;
use crate::events::{Hook, Thought, ToolArgsDelta};
use crate::model::{
    Chunk, ChunkStream, ModelClass, ModelClient, ModelError, Request, Response, Target, Usage,
};
use crate::outcome::ErrorKind;
use crate::telemetry::ModelCall;

/// What has been published in one attempt of a planner call.
#[derive(Default)]
pub(crate) struct Captured {
    pub text: String,
    pub thinking_blocks: u32,
    pub usage: Usage,
}

pub(crate) struct Capturing<M> {
    pub model: M,
    pub planner: PlannerContext,
    /// Only usage is published.
    pub is_quiet: bool,
}

struct Tap {
    planner: PlannerContext,
    class: ModelClass,
    is_quiet: bool,
    call: ModelCall,
}

impl<M: ModelClient> Capturing<M> {
    /// `None` if a client further out has taken the request on.
    fn tap(&self, request: &mut Request) -> Option<Tap> {
        if std::mem::replace(&mut request.is_captured, true) {
            return None;
        }
        let (planner, target) = (self.planner.clone(), self.model.target(request));
        let with_content = planner.resources.trace_content;
        let call = ModelCall::begin(target, request, &planner.run.session_id, with_content);
        Some(Tap { planner, class: request.model_class, is_quiet: self.is_quiet, call })
    }
}

impl Tap {
    async fn watch<T>(
        &mut self,
        work: impl Future<Output = Result<T, ModelError>>,
    ) -> Result<T, ModelError> {
        work.instrument(self.call.span.clone()).await.inspect_err(|error| self.call.fail(error))
    }

    async fn publish(&mut self, chunk: Chunk) -> Result<Chunk, ModelError> {
        self.call.see(&chunk);
        if let Some(hook) = self.account_for(&chunk) {
            let published = self.planner.publisher.publish(hook).await;
            published.map_err(|failure| ModelError::new(ErrorKind::Internal, failure))?;
        }
        Ok(chunk)
    }

    fn account_for(&self, chunk: &Chunk) -> Option<Hook> {
        if self.is_quiet && !matches!(chunk, Chunk::Usage(_)) {
            return None;
        }
        let mut captured = self.planner.captured.lock();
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
        let Some(mut tap) = self.tap(&mut request) else {
            return self.model.complete(request).await;
        };
        let response = tap.watch(self.model.complete(request)).await?;
        for chunk in response.clone().into_chunks() {
            tap.publish(chunk).await?;
        }
        Ok(response)
    }

    async fn stream(&self, mut request: Request) -> Result<ChunkStream, ModelError> {
        let Some(mut tap) = self.tap(&mut request) else { return self.model.stream(request).await };
        let chunks = tap.watch(self.model.stream(request)).await?;
        let tapped = stream::unfold((chunks, tap), async |(mut chunks, mut tap)| {
            let next = match tap.watch(async { chunks.next().await.transpose() }).await {
                Ok(chunk) => tap.publish(chunk?).await,
                Err(error) => Err(error),
            };
            Some((next, (chunks, tap)))
        });
        Ok(Box::pin(tapped.fuse()))
    }

    fn target(&self, request: &Request) -> Target {
        self.model.target(request)
    }
}
