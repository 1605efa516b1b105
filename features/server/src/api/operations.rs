//! Routes about the server itself.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::{App, Routes};
use crate::error::{Answer, ApiError};

const METRICS_TYPE: &str = "text/plain; version=0.0.4";

pub(super) fn add_public(routes: &mut Routes) {
    routes
        .get("/health", "Says whether the engine answers; it needs no token", health)
        .returns::<Health>();
    routes.get("/v1/openapi.json", "This document; it needs no token", openapi).returns::<Value>();
}

pub(super) fn add(routes: &mut Routes) {
    routes.get("/v1/info", "Says what this server can do", info).returns::<Info>();
    routes.get("/metrics", "Metrics for Prometheus", metrics).respond::<String>(
        "200",
        "The metrics",
        METRICS_TYPE,
    );
}

#[derive(Serialize, JsonSchema)]
struct Health {
    status: &'static str,
}

async fn health(State(app): State<App>) -> Answer<Health> {
    // The cause may name files, and anyone can ask.
    let down = |_| {
        ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "the engine or its index is down",
        )
    };
    app.client.engine().check_health().await.map_err(down)?;
    Ok(Json(Health { status: "ok" }))
}

async fn openapi(State(app): State<App>) -> impl IntoResponse {
    Json(app.document)
}

#[derive(Serialize, JsonSchema)]
struct Info {
    version: &'static str,
    /// Whether it only reads a log.
    read_only: bool,
    /// The agents that its process runs.
    agent_ids: Vec<String>,
}

async fn info(State(app): State<App>) -> Json<Info> {
    let agent_ids = app.client.agent_ids().map(str::to_owned).collect();
    Json(Info {
        version: env!("CARGO_PKG_VERSION"),
        read_only: app.client.engine().backend().is_read_only(),
        agent_ids,
    })
}

async fn metrics(State(app): State<App>) -> Result<impl IntoResponse, ApiError> {
    let absent = || {
        ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            "unsupported",
            "this server was not given `Server::metrics`",
        )
    };
    Ok(([(CONTENT_TYPE, METRICS_TYPE)], app.prometheus.ok_or_else(absent)?.0.render()))
}
