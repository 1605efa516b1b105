//! Following runs and sessions.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use cairnflow_engine::Cursor;
use cairnflow_runtime::Profile;
use cairnflow_runtime::events::{ChildPolicy, StreamEvent};
use futures_util::{Stream, StreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::{Params, Target};
use super::runs::summary_of;
use super::sse::{self, Frame, Frames};
use super::{App, Routes};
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
    let run = app.client.attach(&run.id);
    let mut events = run.events(profile.clone(), after).await?;
    let first = if has_ended { events.next().await } else { None };
    if has_ended && first.is_none() {
        // Only this keeps an EventSource from connecting again.
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(sse::respond(&app, frames_of(stream::iter(first).chain(events)), move |resumption| {
        let (run, profile) = (run.clone(), profile.clone());
        let after = resumption.last_sent.unwrap_or(after);
        async move { Ok(frames_of(run.events(profile, after).await?)) }
    }))
}

async fn follow_session(
    State(app): State<App>,
    session: Target,
    headers: HeaderMap,
    Params(audience): Params<Audience>,
) -> Result<Response, ApiError> {
    let (profile, after) = audience.parse(&headers)?;
    let client = app.client.clone();
    let open = move |after| {
        let (client, id, profile) = (client.clone(), session.id.clone(), profile.clone());
        async move { Ok(frames_of(client.session_events(&id, profile, after).await?)) }
    };
    let frames = open(after).await?;
    Ok(sse::respond(&app, frames, move |resumption| open(resumption.last_sent.unwrap_or(after))))
}

fn frames_of(
    events: impl Stream<Item = cairnflow_runtime::Result<StreamEvent>> + Send + 'static,
) -> Frames {
    let frames = events.map(|event| match event {
        Ok(event) => Frame::with_id(event.id, &event),
        Err(error) => Frame::failure(error),
    });
    frames.boxed()
}
