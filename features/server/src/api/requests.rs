//! What a run has sent to models.

use axum::Json;
use axum::extract::State;
use cairnflow_runtime::inspect::{RequestSummary, SentRequest};

use super::extract::{Paging, Params, Target};
use super::responses::RunReader;
use super::{App, Listing, Routes};
use crate::error::{Answer, ApiError};

pub(super) fn add(routes: &mut Routes) {
    routes
        .get(
            "/v1/runs/{run_id}/requests",
            "Lists the requests that an agent run has sent to models, oldest first",
            list_requests,
        )
        .query::<Paging>()
        .returns::<Listing<RequestSummary>>();
    routes
        .get(
            "/v1/runs/{run_id}/requests/{number}",
            "Gives what a model was sent, and the first change that broke the cached prefix",
            get_request,
        )
        .returns::<SentRequest>();
}

async fn list_requests(
    State(app): State<App>,
    run: Target,
    Params(paging): Params<Paging>,
    reader: RunReader,
) -> Answer<Listing<RequestSummary>> {
    let limit = paging.limit()?;
    let after = paging.after.as_deref().map_or(Ok(0), str::parse::<usize>);
    let after = after.map_err(|_| ApiError::invalid("`after` is the number of a request"))?;
    let mut items = reader.read(async move { app.client.model_requests(&run.id).await }).await?;
    items.retain(|request| request.number > after);
    let mut next = None;
    if items.len() > limit {
        items.truncate(limit);
        next = items.last().map(|last| last.number.to_string());
    }
    Ok(Json(Listing { items, next }))
}

async fn get_request(
    State(app): State<App>,
    run: Target,
    reader: RunReader,
) -> Answer<SentRequest> {
    let number = run.name.parse().map_err(|_| ApiError::invalid("requests are numbered from 1"))?;
    reader.read(async move { app.client.model_request(&run.id, number).await }).await.map(Json)
}
