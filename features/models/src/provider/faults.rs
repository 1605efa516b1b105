//! What providers' errors mean, and keeping keys out of them.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::model::{ChunkStream, ModelError};
use futures_util::TryStreamExt;
use serde_json::Value;

const LONGEST_MESSAGE_CHARS: usize = 2000;
const LONGEST_CODE_CHARS: usize = 100;
/// A longer wait is more likely a wrong clock than a wish.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// Providers quote the ends of a key that they refuse. So much of one is taken for a quotation.
const SHORTEST_QUOTE: usize = 8;

pub(crate) fn invalid(message: impl Display) -> ModelError {
    ModelError::new(ErrorKind::InvalidRequest, message)
}

pub(crate) fn unavailable(message: impl Display) -> ModelError {
    ModelError::new(ErrorKind::Unavailable, message)
}

/// Fails with a timeout if `work` takes longer than `limit`.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, ModelError>>,
) -> Result<T, ModelError> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let message = format_args!("the provider was silent for {limit:?}");
        Err(ModelError::new(ErrorKind::Timeout, message))
    })
}

/// An error with its causes, which say what really happened.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

fn kind_of(code: &str) -> Option<ErrorKind> {
    let code = code.to_ascii_lowercase();
    Some(match code.trim_end_matches("exception").trim_end_matches("_error") {
        // These come as 429, but waiting does not help.
        "insufficient_quota" | "credit_balance_exhausted" | "billing" => ErrorKind::Auth,
        code if code.contains("spend_limit") => ErrorKind::Auth,
        "rate_limit" | "rate_limit_exceeded" | "throttling" => ErrorKind::RateLimited,
        "overloaded" | "api" | "server" | "internalserver" | "serviceunavailable" => {
            ErrorKind::Unavailable
        }
        "modelnotready" | "modelstreamerror" => ErrorKind::Unavailable,
        "timeout" | "modeltimeout" => ErrorKind::Timeout,
        "authentication" | "permission" | "accessdenied" | "invalid_api_key" => ErrorKind::Auth,
        "context_length_exceeded" | "exceed_context_size" | "validation" => {
            ErrorKind::InvalidRequest
        }
        _ => return None,
    })
}

/// `codes` begins with the most specific. Without a status, the error came in mid-stream.
pub(crate) fn classify(status: Option<u16>, codes: &[&str], message: impl Display) -> ModelError {
    let mut error = match status {
        Some(409) => {
            let mut busy = ModelError::http(409, message);
            busy.kind = ErrorKind::Unavailable;
            busy
        }
        Some(status) => ModelError::http(status, message),
        None if codes.contains(&"invalid_request_error") => invalid(message),
        None => unavailable(message),
    };
    let by_code = codes.iter().find_map(|code| kind_of(code));
    // Proxies put a general code, such as `api_error`, on any status.
    let status_wins = by_code == Some(ErrorKind::Unavailable)
        && status.is_some_and(|status| status < 500 && !matches!(status, 424 | 429));
    error.kind = by_code.filter(|_| !status_wins).unwrap_or(error.kind);
    error.code = codes.first().map(|code| (*code).to_owned());
    error
}

/// The error in a JSON body or event, in any of the shapes that servers give it.
pub(crate) fn error_in(body: &Value, status: Option<u16>) -> Option<ModelError> {
    let body = body.get(0).unwrap_or(body);
    let is_flat = body["object"] == "error" || (status.is_some() && body["message"].is_string());
    let nested = body.get("error").filter(|error| error.is_string() || error.is_object());
    let error = nested.or(is_flat.then_some(body))?;
    let message = error.as_str().or(error["message"].as_str());
    let codes = [&error["details"]["error_code"], &error["code"], &error["type"]];
    let codes: Vec<_> = codes.into_iter().filter_map(Value::as_str).collect();
    let quoted_status = error["code"].as_u64().filter(|code| (400..600).contains(code));
    let status = status.or(quoted_status.map(|code| code as u16));
    let mut message = message.map_or_else(|| error.to_string(), str::to_owned);
    // OpenRouter says only that the provider failed, and gives the provider's words here.
    if let Some(cause) = error["metadata"]["raw"].as_str() {
        message = format!("{message}: {cause}");
    }
    let mut known = classify(status, &codes, message);
    if codes.contains(&"exceed_context_size_error") {
        let tokens = |field: &str| error[field].as_u64().filter(|tokens| *tokens > 0);
        known.context_window = tokens("n_ctx");
        known.requested_tokens = tokens("n_prompt_tokens");
    }
    Some(known)
}

/// The wait that a response's headers ask for.
pub(crate) fn retry_after<'a>(header: impl Fn(&str) -> Option<&'a str>) -> Option<Duration> {
    let seconds = |name, scale: f64| {
        Duration::try_from_secs_f64(header(name)?.trim().parse::<f64>().ok()? / scale).ok()
    };
    let until_date = || {
        let date = |name| httpdate::parse_http_date(header(name)?).ok();
        date("retry-after")?.duration_since(date("date").unwrap_or_else(SystemTime::now)).ok()
    };
    let wait =
        seconds("retry-after-ms", 1000.0).or(seconds("retry-after", 1.0)).or_else(until_date);
    wait.filter(|wait| !wait.is_zero()).map(|wait| wait.min(LONGEST_RETRY_AFTER))
}

/// Finishes the errors of one operation: recognizes them, says where they come from, and takes
/// keys out.
#[derive(Clone)]
pub(crate) struct Blame {
    pub provider: &'static str,
    pub operation: &'static str,
    pub secrets: Secrets,
}

impl Blame {
    pub fn finish(&self, error: ModelError) -> ModelError {
        // First, since scrubbing cuts the message and may blank words of it.
        let mut error = error.recognized();
        error.message = self.secrets.scrub(&error.message, LONGEST_MESSAGE_CHARS);
        error.code = error.code.map(|code| self.secrets.scrub(&code, LONGEST_CODE_CHARS));
        error.provider = Some(self.provider.to_owned());
        error.operation = Some(self.operation.to_owned());
        error
    }

    pub fn over(self, opened: Result<ChunkStream, ModelError>) -> Result<ChunkStream, ModelError> {
        let chunks = opened.map_err(|error| self.finish(error))?;
        Ok(Box::pin(chunks.map_err(move |error| self.finish(error))))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Secrets(Arc<[String]>);

impl Secrets {
    pub fn new(secrets: impl IntoIterator<Item = String>) -> Self {
        Self(secrets.into_iter().filter(|secret| !secret.is_empty()).collect())
    }

    /// Cuts `text` to length, and blanks each secret in it and each long piece of one.
    fn scrub(&self, text: &str, longest_chars: usize) -> String {
        let text: Vec<char> = text.chars().take(longest_chars + SHORTEST_QUOTE).collect();
        let mut is_secret = vec![false; text.len()];
        for secret in self.0.iter() {
            let width = secret.chars().count().min(SHORTEST_QUOTE);
            for (start, window) in text.windows(width).enumerate() {
                // A short one, such as a local server's dummy key, counts only as a whole word.
                let is_in_word = |at: Option<usize>| {
                    width < SHORTEST_QUOTE
                        && at.and_then(|at| text.get(at)).is_some_and(|it| it.is_alphanumeric())
                };
                if !is_in_word(start.checked_sub(1))
                    && !is_in_word(Some(start + width))
                    && secret.contains(&window.iter().collect::<String>())
                {
                    is_secret[start..start + width].fill(true);
                }
            }
        }
        let mut clean = String::new();
        for (place, character) in text.iter().enumerate().take(longest_chars) {
            match is_secret[place] {
                true if place > 0 && is_secret[place - 1] => {}
                true => clean += "[redacted]",
                false => clean.push(*character),
            }
        }
        clean
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[redacted]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_blanked_whole_in_part_and_where_the_message_is_cut() {
        let secrets = Secrets::new(["sk-0123456789abcdef".to_owned(), "no".to_owned()]);
        let scrub = |text, longest| secrets.scrub(text, longest);
        assert_eq!(scrub("bad sk-0123456789abcdef.", 99), "bad [redacted].");
        assert_eq!(scrub("bad sk-01234****cdef", 99), "bad [redacted]****cdef");
        assert_eq!(scrub("bad sk-0123456789abcdef", 8), "bad [redacted]");
        assert_eq!(scrub("not known: no", 99), "not known: [redacted]");
    }

    #[test]
    fn each_form_of_retry_after_is_read_and_nonsense_is_not() {
        let wait = |headers: &[(&str, &'static str)]| {
            let header = |name: &str| Some(headers.iter().find(|it| it.0 == name)?.1);
            retry_after(header).map(|wait| wait.as_millis())
        };
        assert_eq!(wait(&[("retry-after", "2"), ("retry-after-ms", "1500")]), Some(1500));
        assert_eq!(wait(&[("retry-after", "0.25")]), Some(250));
        assert_eq!(wait(&[("retry-after", "99999999")]), Some(3_600_000));
        let (now, then) = ("Sun, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:49:44 GMT");
        assert_eq!(wait(&[("date", now), ("retry-after", then)]), Some(7000));
        for nonsense in ["-1", "NaN", "inf", "soon", "0", now] {
            assert_eq!(wait(&[("retry-after", nonsense)]), None, "{nonsense}");
        }
    }
}
