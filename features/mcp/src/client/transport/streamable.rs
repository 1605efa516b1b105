//! Streamable HTTP: rmcp's transport, over a client that mends what it would mistake.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use reqwest::header::{HeaderName, HeaderValue};
use rmcp::ErrorData;
use rmcp::model::{ClientJsonRpcMessage, JsonRpcMessage};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::common::client_side_sse::ExponentialBackoff;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpClientTransportConfig, StreamableHttpError,
    StreamableHttpPostResponse,
};

use super::{http_client, parse_url};
use crate::McpError;
use crate::client::builder::Settings;

/// rmcp's default is to resume a broken stream for ever, and its call would hang meanwhile.
const RESUMPTIONS: usize = 3;
const FIRST_RESUMPTION_DELAY: Duration = Duration::from_millis(100);
/// A server that answers in plain JSON holds one of these for the whole of each call.
const MOST_OPEN_POSTS: usize = 1024;

type Error = StreamableHttpError<reqwest::Error>;
type Headers = HashMap<HeaderName, HeaderValue>;

pub fn streamable(
    url: &str,
    settings: &Settings,
) -> Result<StreamableHttpClientTransport<Mending>, McpError> {
    let url = parse_url(url)?;
    let mut backoff = ExponentialBackoff::default();
    (backoff.max_times, backoff.base_duration) = (Some(RESUMPTIONS), FIRST_RESUMPTION_DELAY);
    // rmcp logs the URL that it is given, and a path or a query may be a secret.
    let shown = url.origin().ascii_serialization();
    let mut config =
        StreamableHttpClientTransportConfig::with_uri(shown).reinit_on_expired_session(false);
    (config.retry_config, config.max_concurrent_requests) = (Arc::new(backoff), MOST_OPEN_POSTS);
    let client = Mending { client: http_client(&url, settings)?, url: url.as_str().into() };
    Ok(StreamableHttpClientTransport::with_client(client, config))
}

#[derive(Clone)]
pub struct Mending {
    client: reqwest::Client,
    url: Arc<str>,
}

fn without_url(error: Error) -> Error {
    match error {
        Error::Client(error) => Error::Client(error.without_url()),
        other => other,
    }
}

/// Servers after the TypeScript SDK's examples say this with a 400, where a 404 is called for.
fn is_unknown_session(error: &ErrorData) -> bool {
    let words = error.message.strip_prefix("Bad Request: ").unwrap_or_default();
    error.code.0 == -32000
        && ["No valid session ID", "Server not initialized"].iter().any(|it| words.starts_with(it))
}

impl StreamableHttpClient for Mending {
    type Error = reqwest::Error;

    async fn post_message(
        &self,
        _: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let id = if let JsonRpcMessage::Request(request) = &message {
            Some(request.id.clone())
        } else {
            None
        };
        let has_session = session.is_some();
        let posted =
            self.client.post_message(self.url.clone(), message, session, token, headers).await;
        let mut response = posted.map_err(without_url)?;
        if let StreamableHttpPostResponse::Json(JsonRpcMessage::Error(refusal), _) = &mut response {
            if has_session && is_unknown_session(&refusal.error) {
                return Err(Error::SessionExpired);
            }
            // rmcp drops an error without an id, and its request would wait in vain.
            refusal.id = refusal.id.take().or(id);
        }
        Ok(response)
    }

    async fn delete_session(
        &self,
        _: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), Error> {
        self.client
            .delete_session(self.url.clone(), session, token, headers)
            .await
            .map_err(without_url)
    }

    async fn get_stream(
        &self,
        _: Arc<str>,
        session: Option<Arc<str>>,
        last_event_id: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<BoxStream<'static, Result<sse_stream::Sse, sse_stream::Error>>, Error> {
        self.client
            .get_stream(self.url.clone(), session, last_event_id, token, headers)
            .await
            .map_err(without_url)
    }
}
