//! The HTTP+SSE transport of the 2024-11-05 protocol: one event stream from the server, whose first
//! event says where to post.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use reqwest::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER};
use reqwest::{RequestBuilder, Response, Url};
use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use sse_stream::{Sse, SseStream};

use super::{LONGEST_MESSAGE_BYTES, http_client, parse_url};
use crate::McpError;
use crate::client::builder::Settings;
use crate::client::faults::{Fault, of_http_client, of_status};

pub struct LegacySse {
    client: reqwest::Client,
    endpoint: Url,
    events: BoxStream<'static, Result<Sse, sse_stream::Error>>,
}

impl LegacySse {
    pub async fn open(url: &str, settings: &Settings) -> Result<Self, McpError> {
        let url = parse_url(url)?;
        let client = http_client(&url, settings)?;
        let mut events =
            events_of(send(client.get(url.clone()).header(ACCEPT, "text/event-stream")).await?);
        let malformed = |reason: &str| McpError::Malformed(reason.to_owned());
        let endpoint = loop {
            match events.next().await {
                Some(Ok(Sse { event: Some(name), data: Some(data), .. })) if name == "endpoint" => {
                    break data;
                }
                Some(Ok(_)) => {}
                _ => return Err(malformed("it is not an event stream that names an endpoint")),
            }
        };
        // The headers would go along to wherever the server points.
        let endpoint = url.join(endpoint.trim()).ok().filter(|it| it.origin() == url.origin());
        let endpoint =
            endpoint.ok_or_else(|| malformed("the endpoint that it names is on another origin"))?;
        Ok(Self { client, endpoint, events })
    }
}

async fn send(request: RequestBuilder) -> Result<Response, McpError> {
    let response = request.send().await.map_err(|error| of_http_client(&error.without_url()))?;
    if response.status().is_success() {
        return Ok(response);
    }
    let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    Err(of_status(response.status().as_u16(), retry_after))
}

fn events_of(response: Response) -> BoxStream<'static, Result<Sse, sse_stream::Error>> {
    let since_last_event = Arc::new(AtomicUsize::new(0));
    let counter = since_last_event.clone();
    let bytes = response.bytes_stream().map(move |bytes| {
        let bytes = bytes.map_err(|error| std::io::Error::other(error.without_url()))?;
        match counter.fetch_add(bytes.len(), Ordering::Relaxed) > LONGEST_MESSAGE_BYTES {
            true => Err(std::io::Error::other("an event is too long")),
            false => Ok(bytes),
        }
    });
    SseStream::from_bytes_stream(bytes)
        .inspect_ok(move |_| since_last_event.store(0, Ordering::Relaxed))
        .boxed()
}

impl Transport<RoleClient> for LegacySse {
    type Error = Fault;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Fault>> + Send + 'static {
        let request =
            self.client.post(self.endpoint.clone()).header(CONTENT_TYPE, "application/json");
        let request = request.body(serde_json::json!(message).to_string());
        async move {
            match send(request).await {
                Ok(_) => Ok(()),
                Err(McpError::Http { status: 404, .. }) => Err(Fault::SessionGone),
                Err(error) => Err(Fault::Other(error)),
            }
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let event = self.events.next().await?;
            let event = event
                .inspect_err(|error| tracing::debug!(%error, "the event stream broke"))
                .ok()?;
            let data =
                event.data.filter(|_| matches!(event.event.as_deref(), None | Some("message")));
            match data.as_deref().map(serde_json::from_str) {
                Some(Ok(message)) => return Some(message),
                Some(Err(error)) => tracing::debug!(%error, "an event is not a JSON-RPC message"),
                None => {}
            }
        }
    }

    async fn close(&mut self) -> Result<(), Fault> {
        self.events = futures_util::stream::empty().boxed();
        Ok(())
    }
}
