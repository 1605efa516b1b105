use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use cairnflow_runtime::Error;
use cairnflow_runtime::store::Session;
use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::{Body, Paging, Params, Target};
use super::{App, Listing, Routes};
use crate::error::{Answer, ApiError};

pub(super) fn add(routes: &mut Routes) {
    routes
        .post("/v1/sessions", "Creates a session, unless it exists", create_session)
        .body::<NewSession>()
        .returns::<Session>();
    routes
        .get("/v1/sessions", "Lists sessions, oldest first", list_sessions)
        .query::<Paging>()
        .returns::<Listing<Session>>();
    routes.get("/v1/sessions/{session_id}", "Gives a session", get_session).returns::<Session>();
    routes
        .post(
            "/v1/sessions/{session_id}/end",
            "Ends a session, and cancels its open runs",
            end_session,
        )
        .returns::<Session>();
    routes
        .delete("/v1/sessions/{session_id}", "Deletes a session with all its runs", delete_session)
        .returns_nothing();
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewSession {
    id: String,
}

async fn create_session(State(app): State<App>, Body(new): Body<NewSession>) -> Answer<Session> {
    Ok(Json(app.client.create_session(&new.id).await?))
}

async fn list_sessions(
    State(app): State<App>,
    Params(paging): Params<Paging>,
) -> Answer<Listing<Session>> {
    Ok(Json(
        app.client.stores().sessions.list(paging.after.as_deref(), paging.limit()?).await?.into(),
    ))
}

async fn get_session(State(app): State<App>, session: Target) -> Answer<Session> {
    Ok(Json(
        app.client
            .stores()
            .sessions
            .get(&session.id)
            .await?
            .ok_or(Error::SessionNotFound(session.id))?,
    ))
}

async fn end_session(State(app): State<App>, session: Target) -> Answer<Session> {
    Ok(Json(app.client.end_session(&session.id).await?))
}

async fn delete_session(State(app): State<App>, session: Target) -> Result<StatusCode, ApiError> {
    app.client.delete_session(&session.id).await?;
    Ok(StatusCode::NO_CONTENT)
}
