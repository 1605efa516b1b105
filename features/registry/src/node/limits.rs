//! What clients can make a node hold: connections, calls and messages.

use std::net::SocketAddr;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::Response;
use cairnflow_listener::{
    Connection, GRPC_HEADER_BYTES, Listener, Refusal, Terms, Uploads, track_requests,
};
use cairnflow_runtime::Access;
use tonic::Status;
use tonic::service::Routes;

use crate::wire::LONGEST_MESSAGE_BYTES;

pub(super) const MAX_CALLS_PER_CONNECTION: u32 = 4096;
/// Anyone may ask for a node's health, with only the name of a service.
const MAX_HEALTH_REQUEST_BYTES: usize = 1024;

pub(super) async fn bind(address: SocketAddr) -> std::io::Result<(SocketAddr, Listener)> {
    let socket = tokio::net::TcpListener::bind(address).await?;
    let health_path = Some("/grpc.health.v1.Health/Check");
    // A client keeps its channel between calls.
    let terms = Terms { health_path, keeps_idle: true, unsent: None };
    Ok((socket.local_addr()?, Listener::new(socket, terms)?))
}

#[derive(Clone)]
pub(super) struct Limits {
    access: Access,
    health: Uploads,
    /// Apart from the others, since a call holds its share until its result has come.
    calls: Uploads,
    others: Uploads,
}

impl Limits {
    pub fn new(access: Access) -> Self {
        let messages = || Uploads::new(LONGEST_MESSAGE_BYTES + GRPC_HEADER_BYTES);
        let health = Uploads::new(MAX_HEALTH_REQUEST_BYTES);
        Self { access, health, calls: messages(), others: messages() }
    }

    pub fn around(self, routes: Routes) -> Routes {
        let router = routes.into_axum_router().layer(from_fn_with_state(self, read_message));
        router.layer(from_fn(track_requests)).into()
    }

    /// Reflection is a dialogue, which cannot be read ahead, and a stranger is refused unread.
    fn uploads_for(&self, request: &Request) -> Option<&Uploads> {
        let peer = request.extensions().get::<Connection>().map(|it| it.peer().ip());
        let authorization = request.headers().get(AUTHORIZATION).and_then(|it| it.to_str().ok());
        match request.uri().path() {
            path if path.starts_with("/grpc.health.") => Some(&self.health),
            path if path.starts_with("/grpc.reflection.") => None,
            _ if self.access.check(peer, authorization).is_err() => None,
            "/registry.Registry/CallTool" => Some(&self.calls),
            _ => Some(&self.others),
        }
    }
}

async fn read_message(State(limits): State<Limits>, request: Request, next: Next) -> Response {
    let Some(uploads) = limits.uploads_for(&request) else { return next.run(request).await };
    let (parts, body) = request.into_parts();
    match uploads.read_grpc(body).await {
        Ok(mut upload) => next.run(Request::from_parts(parts, upload.take_body().into())).await,
        Err(refusal @ Refusal::TooLarge(_)) => {
            Status::out_of_range(refusal.to_string()).into_http()
        }
        Err(refusal) => Status::unavailable(refusal.to_string()).into_http(),
    }
}
