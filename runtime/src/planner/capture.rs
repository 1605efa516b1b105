//! The decorated client: it publishes a response's pieces as they pass.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use tracing::Instrument;

use super::PlannerContext;
use super::outgoing::Ticket;
use super::pieces::Pieces;
use crate::events::{Hook, Thought, ToolArgsDelta};
use crate::model::{
    Chunk, ChunkStream, ModelClass, ModelClient, ModelError, Request, Response, Target, Usage,
};
use crate::names::with_headroom;
use crate::outcome::ErrorKind;
use crate::telemetry::ModelCall;

/// What has been published in one attempt of a planner call.
#[derive(Default)]
pub(crate) struct Captured {
    pub text: String,
    pub thinking_blocks: u32,
    pub usage: Usage,
    pub has_shown_anything: bool,
}

pub(crate) struct Capturing {
    pub model: Arc<dyn ModelClient>,
    pub planner: PlannerContext,
    /// Only usage is published.
    pub is_quiet: bool,
}

pub(crate) fn quietly(planner: &PlannerContext, model: Arc<dyn ModelClient>) -> Capturing {
    Capturing { model, planner: planner.clone(), is_quiet: true }
}

struct Tap {
    planner: PlannerContext,
    class: ModelClass,
    is_quiet: bool,
    call: ModelCall,
    pieces: Pieces,
    /// Present if the request was made from the conversation's view.
    ticket: Option<Ticket>,
}

impl Capturing {
    /// `None` if a client further out has taken the request on.
    async fn tap(&self, request: &mut Request) -> Result<Option<Tap>, ModelError> {
        if request.is_captured {
            return Ok(None);
        }
        request.is_captured = true;
        let planner = self.planner.clone();
        let target = self.model.target(request);
        let mut ticket = None;
        if let Some(outgoing) = &planner.outgoing
            && request.is_of_view
        {
            ticket = Some(outgoing.prepare(self, request, target.clone()).await?);
        }
        let with_content = planner.resources.trace_content;
        let max_bytes = with_headroom(planner.publisher.activity.limits()).most_payload_bytes();
        Ok(Some(Tap {
            call: ModelCall::begin(target, request, &planner.run.session_id, with_content),
            pieces: Pieces::new(max_bytes, planner.max_calls_per_response),
            class: request.model_class,
            is_quiet: self.is_quiet,
            planner,
            ticket,
        }))
    }
}

impl Tap {
    async fn watch<T>(
        &mut self,
        work: impl Future<Output = Result<T, ModelError>>,
    ) -> Result<T, ModelError> {
        let outcome = work.instrument(self.call.span.clone()).await;
        outcome.map_err(|error| self.fail(error.recognized()))
    }

    fn fail(&mut self, error: ModelError) -> ModelError {
        self.call.fail(&error);
        if let Some(ticket) = self.ticket.take() {
            ticket.fail(&error);
        }
        error
    }

    async fn pass(&mut self, chunk: Chunk) -> Result<Chunk, ModelError> {
        self.pieces.count(&chunk).map_err(|error| self.fail(error))?;
        self.call.see(&chunk);
        if let Some(ticket) = &mut self.ticket {
            ticket.see(&chunk);
        }
        for gathered in self.pieces.gather(&chunk) {
            self.publish(gathered).await?;
        }
        Ok(chunk)
    }

    async fn publish(&mut self, chunk: Option<Chunk>) -> Result<(), ModelError> {
        if let Some(hook) = chunk.and_then(|chunk| self.account_for(chunk)) {
            let published = self.planner.publisher.publish(hook).await;
            published.map_err(|failure| ModelError::new(ErrorKind::Internal, failure))?;
        }
        Ok(())
    }

    async fn next(&mut self, chunks: &mut ChunkStream) -> Result<Option<Chunk>, ModelError> {
        match self.watch(async { chunks.next().await.transpose() }).await? {
            Some(chunk) => self.pass(chunk).await.map(Some),
            None => {
                let held = self.pieces.flush();
                self.publish(held).await.map(|()| None)
            }
        }
    }

    fn account_for(&self, chunk: Chunk) -> Option<Hook> {
        if self.is_quiet && !matches!(chunk, Chunk::Usage(_)) {
            return None;
        }
        let mut captured = self.planner.captured.lock();
        captured.has_shown_anything |= !matches!(chunk, Chunk::Usage(_));
        let index = captured.thinking_blocks;
        Some(match chunk {
            Chunk::Text(text) if !text.is_empty() => {
                captured.text += &text;
                Hook::AssistantMessage { text }
            }
            Chunk::ThinkingDelta(text) => Hook::ThinkingBlock(Thought::partial(text, index)),
            Chunk::Thinking(thinking) => {
                captured.thinking_blocks += 1;
                Hook::ThinkingBlock(Thought::whole(thinking, index))
            }
            Chunk::ToolCallDelta { id, name, delta } => {
                Hook::ToolCallArgsDelta(ToolArgsDelta { tool_call_id: id, tool_name: name, delta })
            }
            Chunk::Usage(usage) => {
                captured.usage.add(&usage);
                Hook::Usage(Usage { model_class: usage.model_class.or(Some(self.class)), ..usage })
            }
            Chunk::Text(_) | Chunk::ToolCall(_) | Chunk::Stop(_) => return None,
        })
    }
}

#[async_trait]
impl ModelClient for Capturing {
    async fn complete(&self, mut request: Request) -> Result<Response, ModelError> {
        let Some(mut tap) = self.tap(&mut request).await? else {
            return self.model.complete(request).await;
        };
        let response = tap.watch(self.model.complete(request)).await?;
        for chunk in response.clone().into_chunks() {
            tap.pass(chunk).await?;
        }
        Ok(response)
    }

    async fn stream(&self, mut request: Request) -> Result<ChunkStream, ModelError> {
        let Some(mut tap) = self.tap(&mut request).await? else {
            return self.model.stream(request).await;
        };
        let chunks = tap.watch(self.model.stream(request)).await?;
        // It ends at its first error, so that nobody reads on past a bound.
        let tapped = stream::try_unfold((chunks, tap), async |(mut chunks, mut tap)| {
            let next = tap.next(&mut chunks).await?;
            Ok(next.map(|chunk| (chunk, (chunks, tap))))
        });
        Ok(Box::pin(tapped.fuse()))
    }

    fn target(&self, request: &Request) -> Target {
        self.model.target(request)
    }
}
