//! Changing a run's course.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use cairnflow_engine::client::RepeatedEffect;
use cairnflow_engine::history::Uid;
use cairnflow_engine::{Error, Payload};
use cairnflow_runtime::awaits::Resume;
use cairnflow_runtime::inspect::RunSummary;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::extract::{Body, Key, Opaque, Target};
use super::responses::RunReader;
use super::runs::{Said, summary_of};
use super::{App, Routes};
use crate::error::{Answer, ApiError};

pub(super) type Done = Result<StatusCode, ApiError>;

pub(super) fn done(outcome: Result<(), impl Into<ApiError>>) -> Done {
    outcome.map(|()| StatusCode::NO_CONTENT).map_err(Into::into)
}

pub(super) fn add(routes: &mut Routes) {
    let once = "A second message with this key is not delivered.";
    routes.post("/v1/runs/{run_id}/cancel", "Asks a run to cancel", cancel_run).returns_nothing();
    routes
        .post("/v1/runs/{run_id}/terminate", "Ends a run at once", terminate_run)
        .body::<Termination>()
        .returns_nothing();
    routes
        .post("/v1/runs/{run_id}/unpark", "Lets a parked run try again", unpark_run)
        .returns_nothing();
    routes
        .post("/v1/runs/{run_id}/pause", "Pauses an agent run whose policy allows it", pause_run)
        .body::<Pause>()
        .returns_nothing();
    routes
        .post("/v1/runs/{run_id}/resume", "Ends a pause", resume_run)
        .body::<Resumption>()
        .returns_nothing();
    routes
        .post(
            "/v1/runs/{run_id}/fork",
            "Starts a run from a copy of this one's first steps",
            fork_run,
        )
        .header(Key::HEADER, "The new run's id. A second fork with it gives the first one's run.")
        .body::<Fork>()
        .respond::<Forked>("201", "The new run", "application/json")
        .respond::<Forked>("200", "It had been forked before", "application/json");
    routes
        .post(
            "/v1/runs/{run_id}/retry",
            "Takes a failed run on from its last good step, in a new run",
            retry_run,
        )
        .respond::<RunSummary>("201", "The new run", "application/json")
        .respond::<RunSummary>("200", "It had been retried before", "application/json");
    routes
        .post("/v1/runs/{run_id}/signals/{name}", "Sends a signal", signal_run)
        .header(Key::HEADER, once)
        .body::<Value>()
        .returns_nothing();
    routes
        .post("/v1/runs/{run_id}/queries/{name}", "Asks a query", query_run)
        .body::<Value>()
        .returns::<Value>();
    routes
        .post(
            "/v1/runs/{run_id}/updates/{name}",
            "Sends an update, and waits for its reply",
            update_run,
        )
        .header(Key::HEADER, once)
        .body::<Value>()
        .returns::<Value>();
}

async fn cancel_run(State(app): State<App>, run: Target) -> Done {
    done(app.client.engine().attach(run.id).cancel().await)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Termination {
    reason: String,
}

async fn terminate_run(State(app): State<App>, run: Target, Body(body): Body<Termination>) -> Done {
    done(app.client.engine().attach(run.id).terminate(&body.reason).await)
}

async fn unpark_run(State(app): State<App>, run: Target) -> Done {
    done(app.client.engine().attach(run.id).unpark().await)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Pause {
    reason: String,
    /// Who asks for it.
    by: String,
}

async fn pause_run(State(app): State<App>, run: Target, Body(pause): Body<Pause>) -> Done {
    done(app.client.attach(&run.id).pause(pause.reason, &*pause.by).await)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Resumption {
    /// Who asks for it.
    by: String,
    notes: Option<String>,
    /// What the planner sees on its next turn.
    #[serde(default)]
    messages: Vec<Said>,
}

async fn resume_run(State(app): State<App>, run: Target, Body(body): Body<Resumption>) -> Done {
    let resume = body.notes.into_iter().fold(Resume::by(&*body.by), Resume::notes);
    done(
        app.client
            .attach(&run.id)
            .resume(body.messages.into_iter().fold(resume, Resume::message))
            .await,
    )
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fork {
    /// The last step to copy; 0 to begin again.
    step: u64,
    /// The new run's id.
    run_id: Option<String>,
}

/// A fork, and what it may do a second time.
#[derive(Serialize, JsonSchema)]
struct Forked {
    #[serde(flatten)]
    run: RunSummary,
    /// The first 1,000 at-most-once activities that the original began after the step.
    repeats: Vec<Repeat>,
    /// How many more there are.
    omitted_repeats: u64,
    /// Children of the original that have been deleted, whose activities are not known.
    unread_children: Vec<String>,
}

/// An at-most-once activity that a fork may run again.
#[derive(Serialize, JsonSchema)]
struct Repeat {
    /// The run that called it: the original, or a run below it.
    run_id: String,
    /// The step of that run which called it.
    step: u64,
    /// Its name. That of an agent's tool is `AGENT:TOOL`.
    activity: String,
    /// Its input. That of an agent's tool has `tool_call_id`, and the arguments in `payload`.
    #[schemars(with = "Value")]
    input: Payload,
}

impl From<RepeatedEffect> for Repeat {
    fn from(effect: RepeatedEffect) -> Self {
        let RepeatedEffect { run_id, step, activity, input, .. } = effect;
        Self { run_id: run_id.to_string(), step, activity: activity.to_string(), input }
    }
}

async fn fork_run(
    State(app): State<App>,
    run: Target,
    key: Key,
    reader: RunReader,
    Body(fork): Body<Fork>,
) -> Result<(StatusCode, Json<Forked>), ApiError> {
    reader.read(make_fork(app, run, key, fork)).await
}

async fn make_fork(
    app: App,
    run: Target,
    key: Key,
    fork: Fork,
) -> Result<(StatusCode, Json<Forked>), ApiError> {
    let (engine, may_repeat) = (app.client.engine(), key.0.is_some());
    let id = key
        .as_run_id(fork.run_id)?
        .map_or_else(|| Uid::random().map(|uid| format!("fork-{uid}")), Ok)?;
    // Read first, so that an error here leaves no fork behind.
    let repeats = engine.attach(&*run.id).repeats_after(fork.step).await?;
    let status = match engine.attach(&*run.id).fork(fork.step, &*id).await {
        Err(taken @ Error::AlreadyExists { .. }) if may_repeat => {
            let history = engine.attach(&*id).history().await?;
            let origin = history.opening().forked_from.as_ref();
            origin
                .filter(|origin| origin.run_id == *run.id && origin.step == fork.step)
                .ok_or(taken)?;
            StatusCode::OK
        }
        forked => forked.map(|_| StatusCode::CREATED)?,
    };
    let forked = Forked {
        run: summary_of(&app.client, &id).await?,
        repeats: repeats.effects.into_iter().map(Repeat::from).collect(),
        omitted_repeats: repeats.omitted,
        unread_children: repeats.unread_children.iter().map(ToString::to_string).collect(),
    };
    Ok((status, Json(forked)))
}

async fn retry_run(
    State(app): State<App>,
    run: Target,
    reader: RunReader,
) -> Result<(StatusCode, Json<RunSummary>), ApiError> {
    let client = app.client.clone();
    // The failed run is replayed, so this counts as a read of it.
    let retry = reader.read(async move { client.retry(&run.id).await }).await?;
    let status = if retry.is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(summary_of(&app.client, &retry.run_id).await?)))
}

async fn signal_run(
    State(app): State<App>,
    run: Target,
    Key(key): Key,
    Opaque(payload): Opaque<Payload>,
) -> Done {
    let signal = app.client.engine().attach(run.id).signal(&*run.name, &payload);
    done(key.into_iter().fold(signal, |signal, key| signal.key(key)).await)
}

async fn query_run(
    State(app): State<App>,
    run: Target,
    Opaque(input): Opaque<Payload>,
) -> Answer<Payload> {
    Ok(Json(app.client.engine().attach(run.id).query(&*run.name, &input).await?))
}

async fn update_run(
    State(app): State<App>,
    run: Target,
    Key(key): Key,
    Opaque(input): Opaque<Payload>,
) -> Answer<Payload> {
    let update = app.client.engine().attach(run.id).update(&*run.name, &input);
    Ok(Json(key.into_iter().fold(update, |update, key| update.key(key)).await?))
}
