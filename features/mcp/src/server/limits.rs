//! What clients over HTTP can make the server hold: bodies, calls and sessions.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use cairnflow_listener::{
    Budget, MAX_JSON_VALUES, Refusal, Share, Uploads, count_json_values, hold_until_sent,
};
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use serde::Deserialize;
use serde_json::value::RawValue;

/// A call can outlive its connection, so the bound on connections does not bound calls.
const MAX_CALLS: u32 = 1024;
const MAX_SESSIONS: usize = 1024;
/// rmcp makes several trees of one message, as it tries each kind in turn.
const MAX_MESSAGE_VALUES: usize = MAX_JSON_VALUES / 4;

#[derive(Clone)]
pub(super) struct Limits {
    uploads: Uploads,
    calls: Budget,
    sessions: Arc<LocalSessionManager>,
}

#[derive(Deserialize)]
struct Envelope {
    method: String,
}

impl Limits {
    pub fn new(max_body_bytes: usize, sessions: Arc<LocalSessionManager>) -> Self {
        Self { uploads: Uploads::new(max_body_bytes), calls: Budget::new(MAX_CALLS), sessions }
    }
}

pub(super) async fn enforce(
    State(limits): State<Limits>,
    request: Request,
    next: Next,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let mut upload = match limits.uploads.read_json(body).await {
        Ok(upload) => upload,
        Err(refusal @ Refusal::NoRoom) => return overloaded(refusal.to_string()),
        Err(refusal) => return (refusal.status(), refusal.to_string()).into_response(),
    };
    let body = upload.take_body();
    let values = count_json_values(&body);
    if values > MAX_MESSAGE_VALUES && values > MAX_MESSAGE_VALUES + values_in_arguments(&body) {
        return too_large(format!("the message has more than {MAX_MESSAGE_VALUES} JSON values"));
    }
    let method = serde_json::from_slice::<Envelope>(&body).map(|it| it.method).unwrap_or_default();
    let mut call = Share::default();
    if method == "initialize" {
        // A session keeps what its client says here.
        if !upload.is_small() {
            return too_large("`initialize` is over 64 KiB or 2,048 JSON values".to_owned());
        }
        if limits.sessions.sessions.read().await.len() >= MAX_SESSIONS {
            return overloaded(format!("the server has {MAX_SESSIONS} sessions"));
        }
    } else if method == "tools/call" {
        let Some(share) = limits.calls.try_take(1) else {
            return overloaded(format!("the server has {MAX_CALLS} calls under way"));
        };
        call = share;
    }
    // rmcp hands the extensions to the call, which so keeps its shares if its client hangs up.
    let held = Arc::new((upload, call));
    parts.extensions.insert(held.clone());
    hold_until_sent(next.run(Request::from_parts(parts, body.into())).await, held)
}

/// A tool's arguments may have any number of values. The upload's share makes such calls take turns.
fn values_in_arguments(body: &[u8]) -> usize {
    #[derive(Deserialize)]
    struct Call<'a> {
        #[serde(borrow)]
        params: Params<'a>,
    }
    #[derive(Deserialize)]
    struct Params<'a> {
        #[serde(borrow)]
        arguments: &'a RawValue,
    }
    let call = serde_json::from_slice::<Call<'_>>(body);
    call.map_or(0, |call| count_json_values(call.params.arguments.get().as_bytes()))
}

fn too_large(reason: String) -> Response {
    (StatusCode::PAYLOAD_TOO_LARGE, reason).into_response()
}

fn overloaded(reason: String) -> Response {
    (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")], reason).into_response()
}
