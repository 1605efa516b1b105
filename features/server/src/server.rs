use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use cairnflow_runtime::{Access, Listening, Result, RuntimeClient};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::api::{self, App};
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
    pub fn router(self, access: Access) -> Router {
        self.router_until(access, CancellationToken::new())
    }

    fn router_until(self, access: Access, stop: CancellationToken) -> Router {
        let (guard, (public, private, document)) =
            (Arc::new(Guard { access, hosts: self.hosts }), api::routes());
        let app = App {
            client: self.client,
            prometheus: self.prometheus,
            document: document.into(),
            stop,
        };
        private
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
        let stop = CancellationToken::new();
        let (listening, listener) = Listening::bind(
            (address, &access),
            "",
            TcpListener::from_std,
            stop.clone().drop_guard(),
        )?;
        let router = self.router_until(access, stop.clone()).fallback(api::no_route);
        let listener =
            axum::serve::ListenerExt::tap_io(listener, |socket| drop(socket.set_nodelay(true)));
        let serving =
            axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>());
        tokio::spawn(serving.with_graceful_shutdown(stop.cancelled_owned()).into_future());
        Ok(listening)
    }
}
