//! The routes. One table makes both the router and the OpenAPI document.

mod answers;
mod engine;
mod extract;
mod history;
mod openapi;
mod operations;
mod pieces;
mod requests;
mod responses;
mod runs;
mod sessions;
mod sse;
mod steering;
mod streams;
mod uploads;

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode};
use axum::routing::any;
use cairnflow_runtime::RuntimeClient;
use cairnflow_runtime::store::Page;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use self::openapi::Routes;
pub(crate) use self::responses::{Responses, limit_response};
pub(crate) use self::uploads::read_body;
use crate::Prometheus;
use crate::error::ApiError;

#[derive(Clone)]
pub(crate) struct App {
    pub client: RuntimeClient,
    pub prometheus: Option<Prometheus>,
    pub document: Arc<Value>,
    pub responses: Responses,
    /// Ends the streams.
    pub stop: CancellationToken,
}

/// A part of a list.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
struct Listing<T> {
    items: Vec<T>,
    /// Pass this as `after` to get the next page. It is null on the last.
    next: Option<String>,
}

impl<T> From<Page<T>> for Listing<T> {
    fn from(page: Page<T>) -> Self {
        Self { items: page.items, next: page.next }
    }
}

/// The routes that need no token, those that do, and the document of both.
pub(crate) fn routes() -> (Router<App>, Router<App>, Value) {
    let mut routes = Routes::new();
    operations::add_public(&mut routes);
    let public = routes.take_router();
    for add in [
        operations::add,
        sessions::add,
        runs::add,
        history::add,
        requests::add,
        steering::add,
        answers::add,
        streams::add,
        engine::add,
    ] {
        add(&mut routes);
    }
    (public, routes.take_router().route("/v1/{*rest}", any(no_route)), routes.into_document())
}

pub(crate) async fn no_route() -> ApiError {
    ApiError::new(
        StatusCode::NOT_FOUND,
        "no_route",
        "there is no such route; /v1/openapi.json lists them",
    )
}

pub(crate) async fn wrong_method(method: Method) -> ApiError {
    ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "wrong_method",
        format_args!("this route does not take {method}"),
    )
}
