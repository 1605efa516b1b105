//! The three ways to reach a server.

mod legacy_sse;
mod stdio;
mod streamable;
mod watched;

use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::redirect::Policy;

use super::builder::Settings;
use crate::McpError;
pub(super) use legacy_sse::LegacySse;
pub(super) use stdio::spawn;
pub(super) use streamable::streamable;
pub(super) use watched::{ProgressSink, Watched};

/// As rmcp has it for streamable HTTP.
const LONGEST_MESSAGE_BYTES: usize = 16 << 20;
const MOST_REDIRECTS: usize = 3;

fn parse_url(url: &str) -> Result<Url, McpError> {
    let parsed = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    parsed.ok_or_else(|| McpError::invalid("URL", "it is not an http:// or https:// URL"))
}

/// A client that sends the headers to this origin and no other.
fn http_client(url: &Url, settings: &Settings) -> Result<reqwest::Client, McpError> {
    let mut headers = HeaderMap::new();
    for (name, value) in &settings.headers {
        let name =
            HeaderName::try_from(name).map_err(|error| McpError::invalid("header", error))?;
        let unfit = |_| McpError::invalid(format!("header {name}"), "it has a control character");
        let mut value = HeaderValue::try_from(value).map_err(unfit)?;
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    let origin = url.origin();
    let redirects = Policy::custom(move |to| {
        let is_safe = to.url().origin() == origin && matches!(to.status().as_u16(), 307 | 308);
        if is_safe && to.previous().len() <= MOST_REDIRECTS { to.follow() } else { to.stop() }
    });
    reqwest::Client::builder()
        .default_headers(headers)
        .redirect(redirects)
        .retry(reqwest::retry::never())
        // A call on a kept connection that the server has just closed would have an unknown outcome.
        .pool_max_idle_per_host(0)
        .connect_timeout(settings.connect_timeout)
        .build()
        .map_err(|error| McpError::invalid("HTTP client", error))
}

/// Runs `work` on a task of its own, which no span is current on. Dropping this stops it.
pub(super) async fn outside_spans<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let mut task = tokio::task::JoinSet::new();
    task.spawn(work);
    match task.join_next().await {
        Some(Ok(output)) => output,
        Some(Err(error)) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop the caller too.
        _ => std::future::pending().await,
    }
}
