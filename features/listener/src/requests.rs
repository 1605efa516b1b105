//! Telling a connection when it has a request under way.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONNECTION, CONTENT_TYPE, RETRY_AFTER};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http_body::{Frame, SizeHint};

use crate::Connection;

const CAUSE: &str = "the server has as many requests under way as it takes";
const GRPC: &str = "application/grpc";
const UNAVAILABLE: &str = "14";

/// The middleware that must be outermost on the sockets of a [`Listener`](crate::Listener).
pub async fn track_requests(request: Request, next: Next) -> Response {
    let connection = request.extensions().get::<Connection>();
    match connection.and_then(|it| it.begin_request(request.method(), request.uri().path())) {
        Some(active) => hold_until_sent(next.run(request).await, active),
        None if is_grpc(&request) => {
            let headers =
                [("content-type", GRPC), ("grpc-status", UNAVAILABLE), ("grpc-message", CAUSE)];
            headers.into_response()
        }
        None => {
            let problem = format!(r#"{{"code":"overloaded","message":"{CAUSE}"}}"#);
            let headers =
                [(CONTENT_TYPE, "application/json"), (RETRY_AFTER, "1"), (CONNECTION, "close")];
            (StatusCode::TOO_MANY_REQUESTS, headers, problem).into_response()
        }
    }
}

fn is_grpc(request: &Request) -> bool {
    request.headers().get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(GRPC.as_bytes()))
}

/// Keeps `held` until the response has been handed to its connection, or given up.
pub fn hold_until_sent(response: Response, held: impl Send + Unpin + 'static) -> Response {
    response.map(|body| Body::new(Holding { body, _held: held }))
}

struct Holding<T> {
    body: Body,
    _held: T,
}

impl<T: Unpin> http_body::Body for Holding<T> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(task)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
