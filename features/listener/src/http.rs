//! Serving a router over HTTP/1.1.

use std::pin::pin;

use axum::Router;
use axum::extract::ConnectInfo;
use axum::middleware::from_fn;
use cairnflow_runtime::{Access, Listening, Result};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{Listener, Socket, Terms, track_requests};

/// For each connection and direction. A request's line and headers must fit.
const MAX_BUFFER_BYTES: usize = 64 << 10;

/// Serves on this address, until the result is dropped. Its URL ends in `path`. `router` is given the
/// token that then tells it to end its streams.
pub fn serve_http(
    (address, access): (&str, &Access),
    path: &'static str,
    terms: Terms,
    router: impl FnOnce(CancellationToken) -> Router,
) -> Result<Listening> {
    let stop = CancellationToken::new();
    let adopt = |socket| Listener::new(TcpListener::from_std(socket)?, terms);
    let (listening, listener) =
        Listening::bind((address, access), path, adopt, stop.clone().drop_guard())?;
    let router = router(stop.clone()).layer(from_fn(track_requests)).with_state(());
    tokio::spawn(async move {
        while let Some(socket) = stop.run_until_cancelled(listener.accept()).await {
            tokio::spawn(serve_connection(socket, router.clone(), stop.clone()));
        }
    });
    Ok(listening)
}

pub(crate) async fn serve_connection(
    socket: Socket<impl AsyncRead + AsyncWrite + Unpin>,
    router: Router,
    stop: CancellationToken,
) {
    let (connection, router) = (socket.connection().clone(), TowerToHyperService::new(router));
    let peer = connection.peer();
    let service = service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        request.extensions_mut().insert(connection.clone());
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    // The socket has the timeouts.
    builder.max_buf_size(MAX_BUFFER_BYTES).header_read_timeout(None);
    let mut serving = pin!(builder.serve_connection(TokioIo::new(socket), service));
    let served = match stop.run_until_cancelled(serving.as_mut()).await {
        Some(served) => served,
        None => {
            serving.as_mut().graceful_shutdown();
            serving.await
        }
    };
    if let Err(error) = served {
        tracing::debug!(%peer, ?error, "a connection has ended early");
    }
}
