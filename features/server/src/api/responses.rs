//! The bound on the memory of responses: few are made from a whole run at once, and large ones share a
//! budget until their clients have read them.

use std::sync::{Arc, OnceLock};

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, Request, State};
use axum::http::header::CONTENT_LENGTH;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use cairnflow_engine::Error;
use cairnflow_listener::{Budget, Share};

use super::App;
use super::extract::Target;
use super::pieces::{Origin, PIECE_BYTES, in_pieces};
use crate::error::ApiError;

const MAX_RUN_READS: u32 = 4;
const MAX_UNSENT_BYTES: u32 = 64 << 20;

/// What the responses of one server share.
#[derive(Clone)]
pub(crate) struct Responses {
    run_reads: Budget,
    pub unsent: Budget,
}

impl Default for Responses {
    fn default() -> Self {
        Self { run_reads: Budget::new(MAX_RUN_READS), unsent: Budget::new(MAX_UNSENT_BYTES) }
    }
}

/// Lets a route read a whole run. Its turn lasts until its response has room.
#[derive(Clone)]
pub(super) struct RunReader {
    run_reads: Budget,
    turn: Arc<OnceLock<Share>>,
}

impl RunReader {
    /// Waits for a turn, and does `work`.
    pub async fn read<T: Send + 'static, E: Into<ApiError> + Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, ApiError> {
        if self.turn.get().is_none() {
            let busy = || ApiError::overloaded("the server reads as many runs at once as it can");
            let turn = self.run_reads.take_soon(1).await.ok_or_else(busy)?;
            self.turn.get_or_init(|| turn);
        }
        let turn = self.turn.clone();
        // A read cannot be stopped halfway, so it keeps its turn even if its client hangs up.
        let reading = tokio::spawn(async move {
            let _turn = turn;
            work.await
        });
        reading.await.map_err(|error| Error::Internal(error.to_string()))?.map_err(Into::into)
    }
}

impl<S: Sync> FromRequestParts<S> for RunReader {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let unlimited = || Error::Internal("the route lies outside the limits".to_owned()).into();
        parts.extensions.get().cloned().ok_or_else(unlimited)
    }
}

/// Runs the route, and finds room for its response if that is large.
pub(crate) async fn limit_response(
    State(app): State<App>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let (mut parts, body) = request.into_parts();
    let reader = RunReader { run_reads: app.responses.run_reads.clone(), turn: Arc::default() };
    parts.extensions.insert(reader.clone());
    let target = Target::from_request_parts(&mut parts, &app).await.ok();
    let may_change = !matches!(parts.method, Method::GET | Method::HEAD);
    let response = next.run(Request::from_parts(parts, body)).await;

    // A stream has no length, and finds room for each of its events.
    let length = response.body().size_hint().exact().unwrap_or(0) as usize;
    if length <= PIECE_BYTES {
        return Ok(response);
    }
    let Some(share) = find_room(&app.responses, &reader, length).await else {
        return Err(no_room(may_change));
    };
    let (mut parts, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, length).await;
    let bytes = bytes.map_err(|error| Error::Internal(error.to_string()))?;
    // No answer about a session is large, so an id is a run's.
    let origin = target.filter(|it| !it.id.is_empty()).map(|run| Origin::Run(run.id));
    parts.headers.insert(CONTENT_LENGTH, length.into());
    let pieces = in_pieces(app.client.engine().clone(), origin, bytes, share);
    Ok(Response::from_parts(parts, Body::from_stream(pieces)))
}

async fn find_room(responses: &Responses, reader: &RunReader, length: usize) -> Option<Share> {
    if let Some(share) = responses.unsent.try_take(length) {
        return Some(share);
    }
    // A response is in memory while it waits, so only one with a turn may.
    let _turn = match reader.turn.get() {
        Some(_) => None,
        None => Some(responses.run_reads.try_take(1)?),
    };
    responses.unsent.take_soon(length).await
}

fn no_room(may_change: bool) -> ApiError {
    let cause = "the server holds as many large responses as it takes";
    if may_change {
        let message = format_args!("the call was made, but its answer was dropped: {cause}");
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "outcome_unknown", message)
    } else {
        ApiError::overloaded(cause)
    }
}
