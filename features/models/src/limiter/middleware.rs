use async_trait::async_trait;
use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::engine::activity::off_the_clock;
use cairnflow_runtime::model::{
    Chunk, ChunkStream, ModelClient, ModelError, Request, Response, Target, Usage,
};
use futures_util::{StreamExt, stream};

use super::{Outcome, RateLimiter, Ticket, estimate_tokens};

/// A client behind a [`RateLimiter`].
#[derive(Debug, Clone)]
pub struct Limited<M> {
    pub(super) limiter: RateLimiter,
    pub(super) model: M,
}

/// A call under way, which the limiter hears of once.
struct Call {
    limiter: RateLimiter,
    ticket: Option<Ticket>,
    usage: Usage,
}

impl Call {
    async fn admit(limiter: &RateLimiter, request: &Request) -> Self {
        let ticket = Some(off_the_clock(limiter.admit(estimate_tokens(request))).await);
        Self { limiter: limiter.clone(), ticket, usage: Usage::default() }
    }

    async fn end(&mut self, error: Option<&ModelError>) {
        // Providers count little or nothing for what they read from their cache.
        let used = self.usage.total_tokens.saturating_sub(self.usage.cache_read_tokens);
        let outcome = match error {
            None => Some(Outcome::Answered(Some(used).filter(|used| *used > 0))),
            Some(error) if error.kind == ErrorKind::RateLimited => {
                Some(Outcome::Throttled(error.retry_after.unwrap_or_default()))
            }
            Some(_) => None,
        };
        if let Some((ticket, outcome)) = self.ticket.take().zip(outcome) {
            self.limiter.settle(ticket, outcome).await;
        }
    }
}

#[async_trait]
impl<M: ModelClient> ModelClient for Limited<M> {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        let mut call = Call::admit(&self.limiter, &request).await;
        let response = self.model.complete(request).await;
        response.iter().for_each(|response| call.usage.add(&response.usage));
        call.end(response.as_ref().err()).await;
        response
    }

    /// A stream is judged by how it ends, since throttling can come half-way.
    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        let mut call = Call::admit(&self.limiter, &request).await;
        let opened = self.model.stream(request).await;
        if let Err(error) = &opened {
            call.end(Some(error)).await;
        }
        let watched = stream::unfold((opened?, call), async |(mut chunks, mut call)| {
            let next = chunks.next().await?;
            match &next {
                Ok(Chunk::Usage(usage)) => call.usage.add(usage),
                Ok(Chunk::Stop(_)) => call.end(None).await,
                Ok(_) => {}
                Err(error) => call.end(Some(error)).await,
            }
            Some((next, (chunks, call)))
        });
        Ok(Box::pin(watched.fuse()))
    }

    fn target(&self, request: &Request) -> Target {
        self.model.target(request)
    }
}
