//! What a run has done.

use axum::Json;
use axum::extract::State;
use cairnflow_engine::client::{Content, LogEvent};
use cairnflow_engine::history::{Entry, HistoryEntry, Note};
use cairnflow_engine::{Cursor, Error};
use cairnflow_runtime::events::HookEvent;
use cairnflow_runtime::inspect::{Moment, TimelineItem, timeline};
use cairnflow_runtime::model::Message;
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::extract::{Paging, Params, Target};
use super::responses::RunReader;
use super::{App, Listing, Routes};
use crate::error::{Answer, ApiError};

/// A page ends early once it is this long.
const FULL_PAGE_BYTES: usize = 8 << 20;

pub(super) fn add(routes: &mut Routes) {
    routes
        .get("/v1/runs/{run_id}/history", "Lists a run's history, oldest first", get_history)
        .query::<Paging>()
        .returns::<Listing<Value>>();
    routes
        .get("/v1/runs/{run_id}/hooks", "Lists an agent run's hook events, oldest first", get_hooks)
        .query::<Paging>()
        .returns::<Listing<HookEvent>>();
    routes
        .get("/v1/runs/{run_id}/transcript", "Gives an agent run's conversation", get_transcript)
        .returns::<Vec<Message>>();
    routes
        .get("/v1/runs/{run_id}/timeline", "Lists what a run has spent its time on", get_timeline)
        .returns::<Vec<TimelineItem>>();
    routes
        .get(
            "/v1/runs/{run_id}/steps/{step}",
            "Says how a run stood after a step, or after the `last`",
            get_step,
        )
        .query::<Excerpt>()
        .returns::<Step>();
}

async fn get_history(
    State(app): State<App>,
    run: Target,
    Params(paging): Params<Paging>,
    reader: RunReader,
) -> Answer<Listing<HistoryEntry>> {
    reader.read(history_page(app, run, paging)).await
}

async fn history_page(app: App, run: Target, paging: Paging) -> Answer<Listing<HistoryEntry>> {
    let (after, limit) =
        (paging.after.as_deref().map_or(Ok(Cursor::START), str::parse)?, paging.limit()?);
    let mut events =
        app.client.engine().attach(run.id).subscribe().after(after).stored_only().await?;
    let (mut items, mut bytes) = (Vec::<HistoryEntry>::new(), 0);
    while let Some(event) = events.try_next().await? {
        let Some(item) = entry_of(event) else { continue };
        if items.len() == limit || bytes > FULL_PAGE_BYTES {
            return Ok(Json(Listing {
                next: items.last().map(|last| last.cursor.to_string()),
                items,
            }));
        }
        bytes += serde_json::to_vec(&item).map_or(0, |json| json.len());
        items.push(item);
    }
    Ok(Json(Listing { items, next: None }))
}

/// What a decision publishes is in that decision already.
fn entry_of(event: LogEvent) -> Option<HistoryEntry> {
    let entry = match event.content {
        Content::Entry(entry) => entry,
        Content::Published { event, attempt: Some((op, attempt)), .. } => {
            Entry::Note(Note::Published { op, attempt, event })
        }
        _ => return None,
    };
    Some(HistoryEntry::new(event.cursor, event.at, entry))
}

async fn get_hooks(
    State(app): State<App>,
    run: Target,
    Params(paging): Params<Paging>,
    reader: RunReader,
) -> Answer<Listing<HookEvent>> {
    app.client.engine().attach(&*run.id).describe().await?;
    let limit = paging.limit()?;
    let page = async move {
        app.client.stores().run_log.list(&run.id, paging.after.as_deref(), limit).await
    };
    Ok(Json(reader.read(page).await?.into()))
}

async fn get_transcript(
    State(app): State<App>,
    run: Target,
    reader: RunReader,
) -> Answer<Vec<Message>> {
    reader.read(async move { app.client.attach(&run.id).transcript().await }).await.map(Json)
}

async fn get_timeline(
    State(app): State<App>,
    run: Target,
    reader: RunReader,
) -> Answer<Vec<TimelineItem>> {
    let items = async move {
        let history = app.client.engine().attach(run.id).history().await?;
        let items = tokio::task::spawn_blocking(move || timeline(&history)).await;
        items.map_err(|error| Error::Internal(error.to_string()))
    };
    reader.read(items).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
struct Excerpt {
    /// Gives only the last so many messages of the transcript, and of the request.
    messages: Option<usize>,
}

impl Excerpt {
    /// Returns how many messages it has left out.
    fn shorten(&self, messages: &mut Vec<Message>) -> usize {
        let omitted = messages.len().saturating_sub(self.messages.unwrap_or(usize::MAX));
        messages.drain(..omitted);
        omitted
    }
}

/// How a run stood after one of its steps.
#[derive(Serialize, JsonSchema)]
struct Step {
    #[serde(flatten)]
    moment: Moment,
    /// How many messages come before those in `transcript`.
    omitted_messages: usize,
    /// How many come before those in `request`.
    omitted_request_messages: usize,
}

async fn get_step(
    State(app): State<App>,
    run: Target,
    Params(excerpt): Params<Excerpt>,
    reader: RunReader,
) -> Answer<Step> {
    let step = (run.name != "last").then(|| run.name.parse()).transpose();
    let step = step.map_err(|_| ApiError::invalid("a step is a number, or `last`"))?;
    let mut moment = reader.read(async move { app.client.moment(&run.id, step).await }).await?;
    let omitted_messages = excerpt.shorten(&mut moment.transcript);
    let omitted_request_messages =
        moment.request.as_mut().map_or(0, |request| excerpt.shorten(&mut request.messages));
    Ok(Json(Step { moment, omitted_messages, omitted_request_messages }))
}
