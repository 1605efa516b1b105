//! Server-sent events.

use std::convert::Infallible;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{IntoResponse, Response, Sse};
use cairnflow_engine::Cursor;
use cairnflow_runtime::Profile;
use cairnflow_runtime::events::{ChildPolicy, StreamEvent};
use futures_util::{Stream, StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::extract::{Params, Target};
use super::runs::summary_of;
use super::{App, Routes};
use crate::calls::FAILURE_EVENT;
use crate::error::ApiError;

const LAST_EVENT_ID: &str = "Last-Event-ID";

pub(super) fn add(routes: &mut Routes) {
    let (resumes, events) = (
        "Goes on after this event, in place of `after`.",
        "An event in each `data`, with its `id`",
    );
    routes
        .get(
            "/v1/runs/{run_id}/events",
            "Streams an agent run's events, stored and then live, up to its end",
            follow_run,
        )
        .query::<Audience>()
        .header(LAST_EVENT_ID, resumes)
        .respond::<StreamEvent>("200", events, "text/event-stream")
        .returns_nothing();
    routes
        .get(
            "/v1/sessions/{session_id}/events",
            "Streams the events of a session's runs, stored and then live",
            follow_session,
        )
        .query::<Audience>()
        .header(LAST_EVENT_ID, resumes)
        .respond::<StreamEvent>("200", events, "text/event-stream");
}

#[derive(Deserialize, JsonSchema)]
struct Audience {
    /// What is shown. The default is `user_chat`.
    profile: Option<ProfileName>,
    /// How child runs are shown, if not as the profile says.
    children: Option<Children>,
    /// Begins after the event with this id.
    after: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ProfileName {
    UserChat,
    AgentDebug,
    Metrics,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Children {
    Off,
    Flatten,
    Linked,
}

impl Audience {
    fn parse(self, headers: &HeaderMap) -> Result<(Profile, Cursor), ApiError> {
        let profile = match self.profile {
            None | Some(ProfileName::UserChat) => Profile::user_chat(),
            Some(ProfileName::AgentDebug) => Profile::agent_debug(),
            Some(ProfileName::Metrics) => Profile::metrics(),
        };
        let children = self.children.map(|children| match children {
            Children::Off => ChildPolicy::Off,
            Children::Flatten => ChildPolicy::Flatten,
            Children::Linked => ChildPolicy::Linked,
        });
        let last = headers
            .get(LAST_EVENT_ID)
            .map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
        let after = last
            .filter(|id| !id.is_empty())
            .or(self.after)
            .map_or(Ok(Cursor::START), |id| id.parse())?;
        Ok((children.into_iter().fold(profile, Profile::children), after))
    }
}

async fn follow_run(
    State(app): State<App>,
    run: Target,
    headers: HeaderMap,
    Params(audience): Params<Audience>,
) -> Result<Response, ApiError> {
    let ((profile, after), has_ended) =
        (audience.parse(&headers)?, summary_of(&app.client, &run.id).await?.status.is_finished());
    let mut events = app.client.attach(&run.id).events(profile, after).await?;
    let first = if has_ended { events.next().await } else { None };
    if has_ended && first.is_none() {
        // Only this keeps an EventSource from connecting again.
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(respond(&app, stream::iter(first).chain(events).map(with_id)))
}

async fn follow_session(
    State(app): State<App>,
    session: Target,
    headers: HeaderMap,
    Params(audience): Params<Audience>,
) -> Result<Response, ApiError> {
    let (profile, after) = audience.parse(&headers)?;
    Ok(respond(&app, app.client.session_events(&session.id, profile, after).await?.map(with_id)))
}

fn with_id(event: cairnflow_runtime::Result<StreamEvent>) -> Event {
    event.map_or_else(failure, |event| data(&event).id(event.id.to_string()))
}

/// Our types cannot fail to encode.
pub(super) fn data(value: &impl Serialize) -> Event {
    Event::default().data(serde_json::to_string(value).unwrap_or_default())
}

pub(super) fn failure(error: impl Into<ApiError>) -> Event {
    data(&error.into().1).event(FAILURE_EVENT)
}

pub(super) fn respond(app: &App, events: impl Stream<Item = Event> + Send + 'static) -> Response {
    let events = events.take_until(app.stop.clone().cancelled_owned()).map(Ok::<_, Infallible>);
    // The header keeps nginx from holding events back.
    ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::new())).into_response()
}
