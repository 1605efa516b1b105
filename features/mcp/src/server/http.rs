//! Serving over streamable HTTP.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use cairnflow_listener::{Terms, serve_http};
use cairnflow_runtime::{Access, Listening};
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use tokio_util::sync::CancellationToken;

use super::McpServer;
use super::limits::{self, Limits};
use crate::McpError;

impl McpServer {
    /// A router that serves streamable HTTP at `/mcp`, to mount in a server of your own.
    ///
    /// It refuses every request from a web page. With loopback access it also refuses any `Host`
    /// but this machine's, and must be served with `into_make_service_with_connect_info::<SocketAddr>`
    /// so that it can tell who connects.
    ///
    /// It bounds bodies, calls and sessions. Bounding connections, and closing those that are silent
    /// in their headers or read nothing, is up to your server.
    pub fn router(self, access: Access) -> Router {
        self.router_until(access, CancellationToken::new())
    }

    fn router_until(self, access: Access, stop: CancellationToken) -> Router {
        let config = StreamableHttpServerConfig::default()
            .enforce_origin_validation()
            .with_cancellation_token(stop);
        let config = if access.is_loopback() { config } else { config.disable_allowed_hosts() };
        let sessions = Arc::new(LocalSessionManager::default());
        let limits = Limits::new(config.max_request_body_bytes, sessions.clone());
        let service = StreamableHttpService::new(move || Ok(self.0.clone()), sessions, config);
        Router::new()
            .route_service("/mcp", service)
            .route_layer(from_fn_with_state(limits, limits::enforce))
            .route_layer(from_fn_with_state(access, admit))
    }

    /// Serves streamable HTTP at `/mcp` on this [address](Access), until the result is dropped.
    pub async fn listen(self, address: &str, access: Access) -> Result<Listening, McpError> {
        let router = |stop| self.router_until(access.clone(), stop);
        Ok(serve_http((address, &access), "/mcp", Terms::default(), router)?)
    }
}

async fn admit(State(access): State<Access>, request: Request, next: Next) -> Response {
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
    let authorization = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    match access.check(peer, authorization) {
        Ok(()) => next.run(request).await,
        Err(reason) if access.is_loopback() => (StatusCode::FORBIDDEN, reason).into_response(),
        Err(reason) => {
            (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], reason).into_response()
        }
    }
}
