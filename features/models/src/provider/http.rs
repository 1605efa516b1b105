//! One POST to a provider, and its answer as events.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::model::ModelError;
use cairnflow_runtime::open_files::Sockets;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Response, Url};
use serde_json::Value;
use sse_stream::SseStream;

use super::bounds::{MAX_CONTENT_BYTES, MAX_STREAM_BYTES, too_large};
use super::faults::{Secrets, classify, error_in, retry_after, unavailable, with_causes, within};
use super::settings::Settings;
use super::sockets;
use crate::SetupError;

const LONGEST_ERROR_BYTES: usize = 64 << 10;
/// Connections that are kept for later calls are open files too.
const MAX_IDLE_CONNECTIONS: usize = 16;

pub(crate) enum Event {
    /// The data of one server-sent event.
    Piece(Value),
    /// A response that was not streamed.
    Whole(Value),
    /// OpenAI's `[DONE]`.
    Done,
}

pub(crate) type Events = BoxStream<'static, Result<Event, ModelError>>;

/// Where a provider is, as the builder was told.
#[derive(Clone, Default)]
pub(crate) struct Address {
    pub base_url: Option<String>,
    pub api_key: Option<String>,
    pub headers: Vec<(String, String)>,
}

impl std::fmt::Debug for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Address").finish_non_exhaustive()
    }
}

/// An environment variable that is set to something.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty())
}

impl Address {
    /// The base URL, and whether it is the one that the environment's credentials are meant for.
    pub fn resolve(&self, url_variable: &str, default: &str) -> Result<(Url, bool), SetupError> {
        let usual = variable(url_variable).unwrap_or_else(|| default.to_owned());
        let url = Url::parse(self.base_url.as_ref().unwrap_or(&usual))
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| {
                SetupError::invalid("base URL", "it is not an http:// or https:// URL")
            })?;
        let is_usual = Url::parse(&usual).is_ok_and(|usual| usual.origin() == url.origin());
        Ok((url, is_usual))
    }
}

/// Gives a builder a setter for each part of its `address`.
macro_rules! address_setters {
    () => {
        /// The server's address, in place of the environment's. The environment's key is sent only
        /// to the server that it is meant for.
        pub fn base_url(mut self, url: impl Into<String>) -> Self {
            self.address.base_url = Some(url.into());
            self
        }

        /// The key, in place of the environment's.
        pub fn api_key(mut self, key: impl Into<String>) -> Self {
            self.address.api_key = Some(key.into().trim().to_owned());
            self
        }

        /// Adds a header to every request. Its value is kept as secret as a key.
        pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
            self.address.headers.push((name.into(), value.into()));
            self
        }
    };
}

pub(crate) use address_setters;

#[derive(Clone)]
pub(crate) struct Endpoint {
    client: reqwest::Client,
    url: Url,
    headers: HeaderMap,
    sockets: Sockets,
    pub secrets: Secrets,
}

impl Endpoint {
    /// `path` goes after the base URL's own, and before its query. Later headers win.
    pub fn new(
        mut url: Url,
        path: &str,
        secret_headers: Vec<(String, String)>,
        settings: &Settings,
    ) -> Result<Self, SetupError> {
        url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
        let mut headers = HeaderMap::new();
        for (name, value) in &secret_headers {
            let name =
                HeaderName::try_from(name).map_err(|it| SetupError::invalid("header", it))?;
            let unfit =
                |_| SetupError::invalid(format!("header {name}"), "it has a control character");
            let mut value = HeaderValue::try_from(value).map_err(unfit)?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let in_headers = secret_headers
            .iter()
            .filter(|(name, _)| !is_public(name))
            .map(|(_, it)| it.trim_start_matches("Bearer ").to_owned());
        let in_query = url
            .query_pairs()
            .filter(|(name, _)| !is_public(name))
            .map(|(_, value)| value.into_owned());
        let secrets =
            Secrets::new(in_headers.chain(in_query).chain(url.password().map(str::to_owned)));
        // A redirect would take the key to another server.
        let client = reqwest::Client::builder()
            .connect_timeout(settings.connect_timeout)
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .user_agent(concat!("cairnflow/", env!("CARGO_PKG_VERSION")))
            .build()
            .map_err(|error| SetupError::invalid("HTTP client", with_causes(&error)))?;
        Ok(Self { client, url, headers, sockets: Sockets::for_model(), secrets })
    }

    /// `own_headers` are the protocol's, and are added to any of the same name.
    pub async fn post(
        &self,
        body: &Value,
        own_headers: &[(&'static str, &'static str)],
        settings: &Settings,
    ) -> Result<Events, ModelError> {
        let socket = sockets::reserve(&self.sockets).await;
        let request = self.client.post(self.url.clone()).headers(self.headers.clone());
        let request =
            own_headers.iter().fold(request, |it, (name, value)| it.header(*name, *value));
        let request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
        let patience = settings.patience(body["stream"] == true);
        let response = within(patience, async { request.send().await.map_err(broken) }).await?;
        if !response.status().is_success() {
            return Err(refusal(response, settings.idle_timeout).await);
        }
        // Some servers stream or not whatever they are asked.
        let media_type = response.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let is_streamed = match media_type.unwrap_or_default() {
            known if known.contains("event-stream") => true,
            known if known.contains("json") => false,
            _ => body["stream"] == true,
        };
        if is_streamed {
            let bytes = bytes_of(response, patience, MAX_STREAM_BYTES);
            return Ok(sockets::holding(events_of(bytes), socket).boxed());
        }
        let bytes = bytes_of(response, patience, MAX_CONTENT_BYTES);
        let whole = within(settings.response_timeout, read_all(bytes)).await?;
        Ok(stream::iter([parse(&whole).map(Event::Whole)]).boxed())
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Endpoint").field(&self.url.origin().ascii_serialization()).finish()
    }
}

/// Their values are words that an error may well hold.
fn is_public(name: &str) -> bool {
    ["anthropic-beta", "anthropic-version", "api-version"]
        .iter()
        .any(|it| name.eq_ignore_ascii_case(it))
}

fn broken(error: reqwest::Error) -> ModelError {
    let kind = if error.is_timeout() { ErrorKind::Timeout } else { ErrorKind::Unavailable };
    ModelError::new(kind, with_causes(&error.without_url()))
}

async fn refusal(response: Response, patience: Duration) -> ModelError {
    let (status, headers) = (response.status(), response.headers().clone());
    let body = start_of(response, patience).await;
    let code = Some(status.as_u16());
    let known = serde_json::from_slice(&body).ok().and_then(|body| error_in(&body, code));
    let mut error = known.unwrap_or_else(|| {
        classify(code, &[], format!("HTTP {status} {}", String::from_utf8_lossy(&body)).trim_end())
    });
    error.retry_after = retry_after(|name| headers.get(name)?.to_str().ok());
    error
}

/// As much of an error's body as comes in time and fits. Its start says what is wrong.
async fn start_of(mut response: Response, patience: Duration) -> Vec<u8> {
    let mut body = Vec::new();
    let read = async {
        while body.len() < LONGEST_ERROR_BYTES
            && let Ok(Some(bytes)) = response.chunk().await
        {
            body.extend_from_slice(&bytes);
        }
    };
    // The status is an answer even if the body never ends.
    _ = tokio::time::timeout(patience, read).await;
    body
}

fn bytes_of(
    response: Response,
    idle: Duration,
    longest: usize,
) -> impl Stream<Item = Result<Bytes, ModelError>> {
    stream::try_unfold((response, 0), move |(mut response, seen)| async move {
        match within(idle, async { response.chunk().await.map_err(broken) }).await? {
            Some(bytes) if seen + bytes.len() > longest => Err(too_large(longest, "bytes")),
            bytes => Ok(bytes.map(|bytes| (bytes.clone(), (response, seen + bytes.len())))),
        }
    })
}

async fn read_all(
    bytes: impl Stream<Item = Result<Bytes, ModelError>>,
) -> Result<Vec<u8>, ModelError> {
    bytes.map_ok(Vec::from).try_concat().await
}

/// Carries a [`ModelError`] through the SSE parser, which wants a standard error.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Carried(ModelError);

fn events_of(
    bytes: impl Stream<Item = Result<Bytes, ModelError>>,
) -> impl Stream<Item = Result<Event, ModelError>> {
    let unpack = |error: sse_stream::Error| {
        let carried = std::error::Error::source(&error).and_then(|it| it.downcast_ref::<Carried>());
        let malformed = || unavailable(format_args!("the event stream is malformed: {error}"));
        carried.map_or_else(malformed, |carried| carried.0.clone())
    };
    // The parser buffers an event until it ends, however long that takes.
    let unparsed = Arc::new(AtomicUsize::new(0));
    let counter = unparsed.clone();
    let bytes = bytes.map(move |bytes| {
        let bytes = bytes?;
        if counter.fetch_add(bytes.len(), Ordering::Relaxed) > MAX_CONTENT_BYTES {
            return Err(too_large(MAX_CONTENT_BYTES, "bytes in one event"));
        }
        Ok(bytes)
    });
    let events = SseStream::from_bytes_stream(bytes.map_err(Carried))
        .map_err(unpack)
        .inspect_ok(move |_| unparsed.store(0, Ordering::Relaxed));
    events.try_filter_map(async |event| match event.data.as_deref().map(str::trim) {
        None | Some("") => Ok(None),
        Some("[DONE]") => Ok(Some(Event::Done)),
        Some(data) => match parse(data.as_bytes()) {
            Ok(_) if event.event.as_deref() == Some("error") => Err(unavailable(data)),
            parsed => parsed.map(|piece| Some(Event::Piece(piece))),
        },
    })
}

fn parse(bytes: &[u8]) -> Result<Value, ModelError> {
    let value = serde_json::from_slice(bytes)
        .map_err(|error| unavailable(format_args!("the response is not JSON: {error}")))?;
    error_in(&value, None).map_or(Ok(value), Err)
}

/// A string, or the empty one for anything else.
pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// An array's items, or none for anything else.
pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
