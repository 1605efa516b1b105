//! Starting, finding and describing runs.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use cairnflow_engine::{Labels, Payload, Status, Timestamp};
use cairnflow_runtime::awaits::PendingAwait;
use cairnflow_runtime::inspect::{RunSummary, Standing, full_agent_id};
use cairnflow_runtime::model::Message;
use cairnflow_runtime::store::{RunFilter, RunStatus};
use cairnflow_runtime::{AgentRef, Error, RunError, RuntimeClient};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::extract::{JsonText, Key, Paged, Paging, Params, Target};
use super::responses::RunReader;
use super::{App, Listing, Routes};
use crate::error::{Answer, ApiError};

const LONGEST_WAIT_SECONDS: u64 = 60;

pub(super) fn add(routes: &mut Routes) {
    routes
        .post("/v1/runs", "Starts a run of an agent or of a workflow", start_run)
        .header(Key::HEADER, "The run's id. A second start with it gives the first one's run.")
        .body::<NewRun>()
        .respond::<RunSummary>("201", "It has been started", "application/json")
        .respond::<RunSummary>("200", "It had been started before", "application/json");
    routes
        .get("/v1/runs", "Lists runs, newest first", list_runs)
        .query::<Conditions>()
        .query::<Paging>()
        .returns::<Listing<RunSummary>>();
    routes
        .get("/v1/runs/{run_id}", "Describes a run", describe_run)
        .query::<Patience>()
        .returns::<RunDescription>();
    routes
        .get("/v1/runs/{run_id}/tree", "Lists a run's family, parents first", get_tree)
        .returns::<Vec<RunSummary>>();
    routes
        .delete(
            "/v1/runs/{run_id}",
            "Deletes a finished run, and an agent's with all below it",
            delete_run,
        )
        .returns_nothing();
}

/// Either `agent_id`, `session_id` and `message`, or `workflow` and `input`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewRun {
    /// The run's id, which makes the start safe to repeat.
    run_id: Option<String>,
    #[serde(default)]
    labels: Labels,
    /// The engine's queue in which it waits for its turn.
    queue: Option<String>,
    /// The part after the first dot will do, if only one agent has it.
    agent_id: Option<String>,
    session_id: Option<String>,
    message: Option<Said>,
    /// Messages that come before it.
    #[serde(default)]
    after_messages: Vec<Message>,
    /// Goes on from the conversation of the session's latest finished run.
    #[serde(default)]
    continue_session: bool,
    /// The same, but only among this agent's own runs.
    #[serde(default)]
    continue_agent: bool,
    /// Goes on from the conversation of this finished run.
    continue_run: Option<String>,
    turn_id: Option<String>,
    workflow: Option<String>,
    #[schemars(with = "Option<Value>")]
    input: Option<Payload>,
}

impl NewRun {
    fn of(json: JsonText) -> Result<Self, ApiError> {
        /// A workflow's input stays text, so it may have any number of values.
        #[derive(Deserialize)]
        struct Unparsed<'a> {
            #[serde(borrow)]
            input: Option<&'a RawValue>,
        }
        if json.check_values(&[]).is_err() {
            let input = json.parse::<Unparsed<'_>>()?.input;
            json.check_values(input.as_slice())?;
        }
        json.parse()
    }
}

/// A user's text, or a whole message.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a message is text, or an object with a role and parts")]
pub(super) enum Said {
    Text(String),
    Whole(Message),
}

impl From<Said> for Message {
    fn from(said: Said) -> Self {
        match said {
            Said::Text(text) => text.into(),
            Said::Whole(message) => message,
        }
    }
}

pub(super) async fn summary_of(
    client: &RuntimeClient,
    run_id: &str,
) -> Result<RunSummary, ApiError> {
    Ok(RunSummary::of(client.engine().attach(run_id).describe().await?.info))
}

async fn start_run(
    State(app): State<App>,
    key: Key,
    json: JsonText,
) -> Result<(StatusCode, Json<RunSummary>), ApiError> {
    let mut new = NewRun::of(json)?;
    new.run_id = key.as_run_id(new.run_id)?;
    let (run_id, is_new) = match new.workflow.take() {
        Some(workflow) => start_workflow(&app.client, &workflow, new).await?,
        None => start_agent(&app.client, new).await?,
    };
    Ok((
        if is_new { StatusCode::CREATED } else { StatusCode::OK },
        Json(summary_of(&app.client, &run_id).await?),
    ))
}

async fn start_workflow(
    client: &RuntimeClient,
    workflow: &str,
    new: NewRun,
) -> Result<(String, bool), ApiError> {
    let names_agent = [&new.agent_id, &new.session_id, &new.continue_run, &new.turn_id]
        .iter()
        .any(|field| field.is_some());
    if names_agent
        || new.message.is_some()
        || new.continue_session
        || new.continue_agent
        || !new.after_messages.is_empty()
    {
        return Err(ApiError::invalid(
            "a run of a workflow takes only `input`, `run_id`, `labels` and `queue`",
        ));
    }
    let start = client.engine().start::<_, Value>(workflow, &new.input);
    let start = new.queue.into_iter().fold(start, |start, queue| start.queue(queue));
    let start = new.labels.into_iter().fold(start, |start, (name, value)| start.label(name, value));
    let run = new.run_id.into_iter().fold(start, |start, id| start.id(id)).await?;
    Ok((run.id().to_owned(), run.is_new()))
}

async fn start_agent(client: &RuntimeClient, new: NewRun) -> Result<(String, bool), ApiError> {
    let (Some(agent_id), Some(session_id), Some(message), None) =
        (new.agent_id, new.session_id, new.message, new.input)
    else {
        return Err(ApiError::invalid(
            "give `agent_id`, `session_id` and `message`, or else `workflow` and `input`",
        ));
    };
    let agent =
        new.queue.into_iter().fold(AgentRef::from(full_id(client, &agent_id)), AgentRef::queue);
    let mut start =
        client.agent(agent).start(&session_id, message).after_messages(new.after_messages);
    start = new.labels.into_iter().fold(start, |start, (name, value)| start.label(name, value));
    start = new.turn_id.into_iter().fold(start, |start, id| start.turn_id(id));
    start = match (new.continue_session, new.continue_agent, new.continue_run) {
        (false, false, None) => start,
        (true, false, None) => start.continue_session(),
        (false, true, None) => start.continue_agent(),
        (false, false, Some(earlier)) => start.continue_run(earlier),
        _ => {
            return Err(ApiError::invalid(
                "give only one of `continue_session`, `continue_agent` and `continue_run`",
            ));
        }
    };
    let run = new.run_id.into_iter().fold(start, |start, id| start.id(id)).await?;
    Ok((run.id().to_owned(), run.is_new()))
}

pub(super) fn full_id<'a>(client: &'a RuntimeClient, id: &'a str) -> &'a str {
    full_agent_id(id, client.agent_ids())
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Conditions {
    /// The run has this status.
    status: Option<RunStatus>,
    /// It is of this agent.
    agent_id: Option<String>,
    /// It is in this session.
    session_id: Option<String>,
    /// It is of this workflow.
    workflow: Option<String>,
    /// It has all these labels, given as a JSON object.
    labels: Option<String>,
    /// It has this text, in any case, in its id, workflow, agent, session or a label's value.
    text: Option<String>,
    /// It was started at this time or later.
    started_from: Option<u64>,
    /// It was started before this time.
    started_before: Option<u64>,
}

impl Conditions {
    pub fn parse(self, client: &RuntimeClient) -> Result<RunFilter, ApiError> {
        let mut filter = RunFilter::new();
        (filter.statuses, filter.agent_id, filter.session_id) = (
            Vec::from_iter(self.status),
            self.agent_id.map(|id| full_id(client, &id).to_owned()),
            self.session_id,
        );
        let labels = self.labels.as_deref().map_or(Ok(Labels::new()), serde_json::from_str);
        filter.labels = labels
            .map_err(|_| ApiError::invalid(r#"`labels` is not of the form {"name": "value"}"#))?;
        (filter.workflow, filter.text) = (self.workflow, self.text);
        filter.started_from = self.started_from.map(Timestamp::from_millis);
        filter.started_before = self.started_before.map(Timestamp::from_millis);
        Ok(filter)
    }
}

async fn list_runs(
    State(app): State<App>,
    Paged(filter, paging): Paged<Conditions>,
) -> Answer<Listing<RunSummary>> {
    Ok(Json(
        app.client
            .list_runs(&filter.parse(&app.client)?, paging.after.as_deref(), paging.limit()?)
            .await?
            .into(),
    ))
}

#[derive(Deserialize, JsonSchema)]
struct Patience {
    /// First waits up to so many seconds, 60 at most, until the run has ended or needs someone.
    wait: Option<u64>,
}

/// A run in detail.
#[derive(Serialize, JsonSchema)]
struct RunDescription {
    #[serde(flatten)]
    standing: Standing,
    /// What it and the runs below it have asked people.
    awaits: Vec<PendingAwait>,
    /// The output of a completed run. An agent's has `text`, `limit`, `tool_calls` and `usage`.
    #[schemars(with = "Option<Value>")]
    output: Option<Payload>,
    /// Why an agent's run has failed.
    error: Option<Box<RunError>>,
}

async fn describe_run(
    State(app): State<App>,
    target: Target,
    Params(patience): Params<Patience>,
) -> Answer<RunDescription> {
    let (run, agent_run) = (
        app.client.engine().attach(&*target.id).returning::<Payload>(),
        app.client.attach(&target.id),
    );
    let mut description = run.describe().await?;
    let is_agent = RunSummary::of(description.info.clone()).agent_id.is_some();
    if let Some(seconds) = patience.wait.filter(|_| !description.info.status.is_finished()) {
        let stop = async {
            if is_agent { drop(agent_run.next_stop().await) } else { drop(run.result().await) }
        };
        let wait =
            tokio::time::timeout(Duration::from_secs(seconds.min(LONGEST_WAIT_SECONDS)), stop);
        app.stop.run_until_cancelled(wait).await;
        description = run.describe().await?;
    }
    let status = description.info.status;
    let (output, error) = match (is_agent, status) {
        (false, Status::Completed) => (Some(run.result().await?), None),
        (true, _) if status.is_finished() => match agent_run.result().await {
            Err(Error::Failed(error)) => (None, Some(error)),
            outcome => (outcome?.output().map(Payload::encode).transpose()?, None),
        },
        _ => (None, None),
    };
    Ok(Json(RunDescription {
        standing: description.into(),
        awaits: if is_agent && status == Status::Running {
            agent_run.awaits().await?
        } else {
            Vec::new()
        },
        output,
        error,
    }))
}

async fn get_tree(
    State(app): State<App>,
    run: Target,
    reader: RunReader,
) -> Answer<Vec<RunSummary>> {
    reader.read(async move { app.client.tree(&run.id).await }).await.map(Json)
}

async fn delete_run(State(app): State<App>, run: Target) -> Result<StatusCode, ApiError> {
    match summary_of(&app.client, &run.id).await?.agent_id {
        Some(_) => app.client.delete_run(&run.id).await?,
        None => app.client.engine().attach(run.id).delete().await?,
    }
    Ok(StatusCode::NO_CONTENT)
}
