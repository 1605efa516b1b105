//! Who gets in. A browser sends requests for any page that it shows, so being on this machine is not
//! enough: a request must also not come from another site.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, ORIGIN, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use cairnflow_runtime::Access;

use crate::error::ApiError;

/// No frame, so that no page can get a click on a button of ours, and no way for text to become markup.
const CONTENT_POLICY: &str = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

pub(crate) struct Guard {
    pub access: Access,
    pub hosts: Vec<String>,
}

impl Guard {
    /// Another site can point a name of its own at this server, but not an address or `localhost`.
    fn answers_to(&self, host: &Authority) -> bool {
        let name = host.host().trim_matches(['[', ']']).to_ascii_lowercase();
        self.access.has_token()
            || name == "localhost"
            || name.parse::<IpAddr>().is_ok()
            || self.hosts.contains(&name)
    }

    fn check(&self, request: &Request) -> Result<(), &'static str> {
        let header = |name: &str| {
            request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
        };
        let host = header(HOST.as_str())
            .map_or_else(|| request.uri().authority().cloned(), |host| host.parse().ok());
        let host = host
            .filter(|host| self.answers_to(host))
            .ok_or("this server does not answer to that host name; see `allow_host`")?;
        let is_ours = |origin: &str| {
            let origin =
                origin.split_once("://").and_then(|(_, rest)| rest.parse::<Authority>().ok());
            // A proxy may have put its own target into `Host`.
            origin.is_some_and(|origin| {
                origin == host
                    || (origin.port().is_none() && self.hosts.iter().any(|it| it == origin.host()))
            })
        };
        let is_link =
            request.method() == Method::GET && header("sec-fetch-dest") == Some("document");
        let is_foreign =
            matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")) && !is_link;
        // No page can set this header, and a proxy that rewrites `Host` leaves it alone.
        let is_vouched_for =
            header("sec-fetch-site") == Some("same-origin") && self.access.has_token();
        if is_foreign || !(is_vouched_for || header(ORIGIN.as_str()).is_none_or(is_ours)) {
            return Err("requests from the pages of other sites are refused");
        }
        Ok(())
    }
}

pub(crate) async fn check_origin(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.check(&request) {
        Ok(()) => next.run(request).await,
        Err(reason) => ApiError::new(StatusCode::FORBIDDEN, "forbidden", reason).into_response(),
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub(crate) async fn check_access(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
    let authorization = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    match guard.access.check(peer, authorization) {
        Ok(()) => next.run(request).await,
        Err(reason) if guard.access.has_token() => {
            ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", reason).into_response()
        }
        Err(reason) => ApiError::new(StatusCode::FORBIDDEN, "forbidden", reason).into_response(),
    }
}
