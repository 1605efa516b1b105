//! Lists, from Temporal's visibility store. That lags, so what it calls open is looked at itself.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cairnflow_engine::client::{Page, RunInfo};
use cairnflow_engine::{Error, Filter, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use temporalio_client::RetryOptions;
use temporalio_client::tonic::Status;
use tokio::time::{sleep, timeout};

use super::describing::info_of;
use super::visibility::MAX_LAG;
use super::{Link, call, error_of};
use crate::wire::api::workflow::v1::WorkflowExecutionInfo;
use crate::wire::labels;

const LARGEST_PAGE: usize = 1000;
pub(super) const LOOKS_AT_ONCE: usize = 16;
/// How many of its own latest starts a list waits for.
const MAX_AWAITED_STARTS: usize = 100;

/// Asks for the newest `limit` runs that both `filter` and `is_wanted` admit.
#[derive(Clone)]
pub(super) struct Search<'a> {
    pub filter: Filter,
    pub is_wanted: &'a (dyn Fn(&RunInfo) -> bool + Sync),
    pub limit: usize,
}

impl Link {
    /// It may give more runs than were asked for.
    pub(super) async fn search_lists(
        &self,
        search: &Search<'_>,
        retries: &RetryOptions,
    ) -> Result<Vec<RunInfo>> {
        let (mut runs, mut after) = (Vec::new(), None::<String>);
        loop {
            let size = search.limit.max(LOOKS_AT_ONCE);
            let page = self.page(&search.filter, after.as_deref(), size, retries).await?;
            runs.extend(page.items.into_iter().filter(search.is_wanted));
            after = page.next;
            if after.is_none() || runs.len() >= search.limit {
                return Ok(runs);
            }
        }
    }

    pub(super) async fn page(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
        retries: &RetryOptions,
    ) -> Result<Page<RunInfo>> {
        let unknown = |_| Error::invalid("page", "it is not one that a list has named as its next");
        let mut token =
            BASE64_URL_SAFE_NO_PAD.decode(after.unwrap_or_default()).map_err(unknown)?;
        loop {
            let listed = call!(
                self,
                list_workflow_executions,
                ListWorkflowExecutionsRequest {
                    page_size: limit.min(LARGEST_PAGE) as i32,
                    next_page_token: token,
                    query: labels::query(filter),
                },
                retries.clone()
            );
            let listed = listed.await.map_err(|status| error_of(status, ""))?;
            let runs = stream::iter(listed.executions)
                .map(|run| self.as_it_stands(run))
                .buffered(LOOKS_AT_ONCE);
            let admits = |run: &RunInfo| filter.admits(run);
            let items: Vec<_> =
                runs.try_collect::<Vec<_>>().await?.into_iter().flatten().filter(admits).collect();
            token = listed.next_page_token;
            if !items.is_empty() || token.is_empty() {
                return Ok(Page::new(
                    items,
                    (!token.is_empty()).then(|| BASE64_URL_SAFE_NO_PAD.encode(token)),
                ));
            }
        }
    }

    /// A list does not say which execution a run began with, so each is looked at.
    async fn as_it_stands(&self, listed: WorkflowExecutionInfo) -> Result<Option<RunInfo>> {
        let info = info_of(&listed);
        if info.status.is_finished() && !listed.first_run_id.is_empty() {
            return Ok(Some(info));
        }
        match self.look_at(&listed.execution.unwrap_or_default()).await {
            Ok(found) => Ok(Some(found.info)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn count_of(&self, query: &str, retries: RetryOptions) -> Result<i64, Status> {
        let counted = call!(
            self,
            count_workflow_executions,
            CountWorkflowExecutionsRequest { query: query.to_owned() },
            retries
        );
        Ok(counted.await?.count)
    }

    /// So that whoever has started a run finds it by its labels.
    pub(super) async fn wait_until_listed(&self, filter: &Filter) {
        let ids = self.visibility.unlisted(filter, MAX_AWAITED_STARTS);
        if ids.is_empty() {
            return;
        }
        let query = format!("RunId IN ('{}')", ids.join("', '"));
        let listed = async {
            let mut pause = Duration::from_millis(50);
            while let Ok(count) = self.count_of(&query, RetryOptions::default()).await {
                if count >= ids.len() as i64 {
                    return self.visibility.note_listed(&ids);
                }
                sleep(pause).await;
                pause = (pause * 2).min(MAX_LAG / 5);
            }
        };
        drop(timeout(MAX_LAG, listed).await);
    }
}
