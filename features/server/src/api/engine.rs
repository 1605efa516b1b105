//! The engine's own calls, for the Rust client.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use cairnflow_engine::client::SubscribeRequest;
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::Value;

use super::extract::Body;
use super::{App, Routes, streams};
use crate::calls::{Abilities, Call, END_EVENT, Ending};
use crate::error::ApiError;

/// Proxies give up on a request that is silent for much longer.
const RESULT_WAIT: Duration = Duration::from_secs(25);

pub(super) fn add(routes: &mut Routes) {
    routes
        .post(
            "/v1/engine",
            "Makes any call of the engine; it is meant for the Rust client",
            call_engine,
        )
        .body::<Value>()
        .returns::<Value>();
    routes
        .post(
            "/v1/engine/events",
            "Streams the engine's own events; it is meant for the Rust client",
            follow_engine,
        )
        .body::<Value>()
        .respond::<Value>("200", "An event in each `data`", "text/event-stream");
}

fn json(value: impl Serialize) -> Response {
    Json(value).into_response()
}

#[allow(clippy::unit_arg, reason = "a call that returns nothing is answered with null")]
async fn call_engine(State(app): State<App>, Body(call): Body<Call>) -> Result<Response, ApiError> {
    let (client, engine) = (app.client.engine(), app.client.engine().backend());
    Ok(match call {
        Call::Abilities => json(Abilities {
            limits: engine.limits(),
            keeps_log: engine.keeps_log(),
            is_read_only: engine.is_read_only(),
        }),
        Call::Start(request) => json(engine.start(*request).await?),
        Call::Result(run) => {
            let outcome = app
                .stop
                .run_until_cancelled(tokio::time::timeout(RESULT_WAIT, engine.result(&run)))
                .await;
            json(outcome.and_then(Result::ok).transpose()?.map(Ending::from))
        }
        Call::Signal { run, message } => json(engine.signal(&run, message).await?),
        Call::Query { run, message } => json(engine.query(&run, message).await?),
        Call::Update { run, message } => json(Ending::from(engine.update(&run, message).await?)),
        Call::Cancel(run) => json(engine.cancel(&run).await?),
        Call::Terminate { run, reason } => json(engine.terminate(&run, &reason).await?),
        Call::Unpark(run) => json(engine.unpark(&run).await?),
        Call::Fork(request) => json(engine.fork(request).await?),
        Call::Delete(run) => json(engine.delete(&run).await?),
        Call::DeleteEvents { stream, first, last } => {
            json(engine.delete_events(&stream, first, last).await?)
        }
        Call::LastDeletion => json(engine.last_deletion().await?),
        Call::Describe(run) => json(engine.describe(&run).await?),
        Call::History(run) => json(engine.history(&run).await?),
        Call::List { filter, after, limit } => {
            json(client.list(&filter, after.as_deref(), limit).await?)
        }
        Call::Count(filter) => json(engine.count(&filter).await?),
        Call::Publish { stream, event } => json(engine.publish(&stream, event).await?),
        Call::Latest(stream) => json(engine.latest(&stream).await?),
        Call::CompleteActivity { token, outcome } => {
            json(engine.complete_activity(&token, outcome.into()).await?)
        }
        Call::SetSchedule(schedule) => json(engine.set_schedule(*schedule).await?),
        Call::SteerSchedule { id, action } => json(engine.steer_schedule(&id, action).await?),
        Call::Schedules(id) => json(engine.schedules(id.as_deref()).await?),
    })
}

async fn follow_engine(
    State(app): State<App>,
    Body(request): Body<SubscribeRequest>,
) -> Result<Response, ApiError> {
    let events = app.client.engine().backend().subscribe(request).await?;
    let events =
        events.map(|event| event.map_or_else(streams::failure, |event| streams::data(&event)));
    Ok(streams::respond(
        &app,
        events.chain(stream::iter([Event::default().event(END_EVENT).data("null")])),
    ))
}
