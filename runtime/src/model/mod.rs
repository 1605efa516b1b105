//! Talking to language models, whoever provides them.

mod error;
mod ledger;
mod message;
mod order;
mod refusals;
mod request;
mod stream;
mod transcript;

use std::sync::Arc;

use async_trait::async_trait;

pub use error::ModelError;
pub(crate) use ledger::is_placeholder;
pub use ledger::{Ledger, check_order};
pub use message::{Message, Part, Role, Thinking};
pub(crate) use order::{Block, BlockOrder, Piece};
pub use request::{
    Cache, Effort, ModelClass, Request, Response, StopReason, Target, ThinkingOptions, ToolChoice,
    ToolDefinition, Usage,
};
pub use stream::{Chunk, ChunkStream, drain};
pub(crate) use transcript::EarlierMessages;
pub use transcript::Transcript;

/// A client of a model provider.
///
/// It should not retry by itself: the planner call that it is part of is retried, durably.
///
/// ```
/// use cairnflow_runtime::async_trait;
/// use cairnflow_runtime::model::{Message, ModelClient, ModelError, Request, Response};
///
/// struct Parrot;
///
/// #[async_trait]
/// impl ModelClient for Parrot {
///     async fn complete(&self, request: Request) -> Result<Response, ModelError> {
///         Ok(Response::text(request.messages.last().map(Message::text).unwrap_or_default()))
///     }
/// }
/// ```
#[async_trait]
pub trait ModelClient: Send + Sync + 'static {
    /// Asks, and waits for the whole response.
    async fn complete(&self, request: Request) -> Result<Response, ModelError>;

    /// Asks, and gives the response piece by piece. By default all pieces come at the end.
    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        let chunks = self.complete(request).await?.into_chunks();
        Ok(Box::pin(futures_util::stream::iter(chunks.into_iter().map(Ok))))
    }

    /// Where the request would go, for spans and metrics. Middleware passes this on.
    fn target(&self, request: &Request) -> Target {
        Target { model: request.model.clone(), ..Target::default() }
    }
}

#[async_trait]
impl<M: ModelClient + ?Sized> ModelClient for Arc<M> {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        (**self).complete(request).await
    }

    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        (**self).stream(request).await
    }

    fn target(&self, request: &Request) -> Target {
        (**self).target(request)
    }
}
