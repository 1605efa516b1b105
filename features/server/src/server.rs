use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use cairnflow_listener::{Terms, Uploads, serve_http};
use cairnflow_runtime::{Access, Listening, Result, RuntimeClient};
use tokio_util::sync::CancellationToken;

use crate::api::{self, App, Responses};
use crate::guard::{self, Guard};
use crate::{Prometheus, console};

/// What a request may have around its largest value.
const ENVELOPE_BYTES: usize = 64 << 10;

/// The API and the console of one runtime.
#[derive(Debug, Clone)]
#[must_use = "a server does nothing until it listens or is mounted"]
pub struct Server {
    client: RuntimeClient,
    hosts: Vec<String>,
    body_limit: usize,
    prometheus: Option<Prometheus>,
}

impl Server {
    /// A server through which whoever gets in can do all that `client` can.
    pub fn new(client: RuntimeClient) -> Self {
        let largest_value = client.engine().backend().limits().most_payload_bytes();
        let body_limit =
            usize::try_from(largest_value).unwrap_or(usize::MAX).saturating_add(ENVELOPE_BYTES);
        Self { client, hosts: Vec::new(), body_limit, prometheus: None }
    }

    /// Also answers to this host name, such as a proxy's. A server with a token answers to any.
    pub fn allow_host(mut self, name: impl Into<String>) -> Self {
        self.hosts.push(name.into().to_ascii_lowercase());
        self
    }

    /// The size of the largest request. The default has room for the engine's largest value.
    pub fn body_limit(self, bytes: usize) -> Self {
        Self { body_limit: bytes, ..self }
    }

    /// Serves these metrics at `/metrics`.
    pub fn metrics(self, prometheus: Prometheus) -> Self {
        Self { prometheus: Some(prometheus), ..self }
    }

    /// The routes, to nest under any path of a server of your own.
    ///
    /// With loopback access, serve them with `into_make_service_with_connect_info::<SocketAddr>`, so
    /// that they can tell who connects. Streams end when the runtime shuts down.
    ///
    /// They bound the memory of bodies and responses. Bounding connections, and closing those that are
    /// silent in their headers or read nothing, is up to your server.
    pub fn router(self, access: Access) -> Router {
        self.router_until(access, Responses::default(), CancellationToken::new())
    }

    fn router_until(self, access: Access, responses: Responses, stop: CancellationToken) -> Router {
        let (guard, (public, private, document)) =
            (Arc::new(Guard { access, hosts: self.hosts }), api::routes());
        let app = App {
            client: self.client,
            prometheus: self.prometheus,
            document: document.into(),
            responses,
            stop,
        };
        private
            .route_layer(from_fn_with_state(app.clone(), api::limit_response))
            .route_layer(from_fn_with_state(Uploads::new(self.body_limit), api::read_body))
            .route_layer(from_fn_with_state(guard.clone(), guard::check_access))
            .merge(public)
            .merge(console::routes())
            .method_not_allowed_fallback(api::wrong_method)
            .route_layer(from_fn_with_state(guard, guard::check_origin))
            .layer(DefaultBodyLimit::max(self.body_limit))
            .with_state(app)
    }

    /// Serves on this [address](Access), until the result is dropped.
    pub async fn listen(self, address: &str, access: Access) -> Result<Listening> {
        let responses = Responses::default();
        let unsent = Some(responses.unsent.clone());
        let terms = Terms { health_path: Some("/health"), keeps_idle: false, unsent };
        let router =
            |stop| self.router_until(access.clone(), responses, stop).fallback(api::no_route);
        serve_http((address, &access), "", terms, router)
    }
}
