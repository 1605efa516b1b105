//! The engine's own calls, for the Rust client.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use cairnflow_engine::client::SubscribeRequest;
use cairnflow_engine::{Client, Cursor};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::Value;

use super::extract::{Body, Opaque};
use super::responses::RunReader;
use super::sse::{self, Frame, Frames, Resumption};
use super::{App, Routes};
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
async fn call_engine(
    State(app): State<App>,
    reader: RunReader,
    Opaque(call): Opaque<Call>,
) -> Result<Response, ApiError> {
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
        Call::Fork(request) => {
            let engine = engine.clone();
            json(reader.read(async move { engine.fork(request).await }).await?)
        }
        Call::Retry(run) => {
            let engine = engine.clone();
            json(reader.read(async move { engine.retry(&run).await }).await?)
        }
        Call::Delete(run) => json(app.client.delete_for_remote(&run).await?),
        Call::DeleteEvents { stream, first, last } => {
            json(engine.delete_events(&stream, first, last).await?)
        }
        Call::LastDeletion => json(engine.last_deletion().await?),
        Call::Describe(run) => json(engine.describe(&run).await?),
        Call::History(run) => {
            let engine = engine.clone();
            json(reader.read(async move { engine.history(&run).await }).await?)
        }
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
    let engine = app.client.engine().clone();
    let frames = engine_frames(engine.clone(), request.clone()).await?;
    let reopen =
        move |resumption| engine_frames(engine.clone(), resumed(request.clone(), resumption));
    Ok(sse::respond(&app, frames, reopen))
}

async fn engine_frames(engine: Client, request: SubscribeRequest) -> Result<Frames, ApiError> {
    let frames = engine.backend().subscribe(request).await?.map(|event| match event {
        Ok(event) => Frame::without_id(event.cursor, &event),
        Err(error) => Frame::failure(error),
    });
    Ok(frames.chain(stream::iter([Frame::named(END_EVENT, &())])).boxed())
}

fn resumed(mut request: SubscribeRequest, resumption: Resumption) -> SubscribeRequest {
    if let Some(cursor) = resumption.last_sent {
        request.after = cursor;
    } else if request.live_only {
        // Whose event lies just before is of no concern to this subscriber.
        request.skip_deleted = true;
        request.after = match resumption.first_unsent.parts() {
            (major, 0) => Cursor::new(major.saturating_sub(1), u32::MAX),
            (major, minor) => Cursor::new(major, minor - 1),
        };
    }
    request.live_only = false;
    request
}
