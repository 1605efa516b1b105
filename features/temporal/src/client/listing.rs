//! Lists, from Temporal's visibility store. That lags, so what it calls open is looked at itself.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cairnflow_engine::client::{Page, RunInfo};
use cairnflow_engine::{Error, Filter, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use temporalio_client::grpc::OperatorService;
use temporalio_client::tonic::{Code, Request, Status};
use tokio::time::{sleep, timeout};

use super::describing::info_of;
use super::{Link, call, error_of};
use crate::wire::api::enums::v1::IndexedValueType;
use crate::wire::api::operatorservice::v1::AddSearchAttributesRequest;
use crate::wire::api::workflow::v1::WorkflowExecutionInfo;
use crate::wire::labels::{self, ATTRIBUTE};

const LARGEST_PAGE: usize = 1000;
const LOOKS_AT_ONCE: usize = 16;
const LISTING_LAG: Duration = Duration::from_secs(5);
const ATTRIBUTE_LAG: Duration = Duration::from_secs(90);

impl Link {
    pub(super) async fn page(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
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
                }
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

    async fn count_of(&self, query: &str) -> Result<i64, Status> {
        let counted = call!(
            self,
            count_workflow_executions,
            CountWorkflowExecutionsRequest { query: query.to_owned() }
        );
        Ok(counted.await?.count)
    }

    /// So that whoever has started a run finds it by its labels, as the next turn of a session must.
    pub(super) async fn wait_until_listed(&self, run_id: &str) {
        let (query, mut pause) = (format!("RunId = '{run_id}'"), Duration::from_millis(5));
        let listed = async {
            while let Ok(0) = self.count_of(&query).await {
                sleep(pause).await;
                pause = (pause * 2).min(LISTING_LAG / 20);
            }
        };
        drop(timeout(LISTING_LAG, listed).await);
    }

    pub(crate) async fn prepare_namespace(&self) -> Result<()> {
        let query = labels::query(&Filter::new().workflow("cairnflow.none"));
        let is_missing = |counted: &Result<i64, Status>| matches!(counted, Err(it) if it.code() == Code::InvalidArgument);
        let counted = self.count_of(&query).await;
        if !is_missing(&counted) {
            return counted.map(drop).map_err(|status| error_of(status, ""));
        }
        let search_attributes =
            [(ATTRIBUTE.to_owned(), IndexedValueType::KeywordList.into())].into();
        let request =
            AddSearchAttributesRequest { search_attributes, namespace: self.namespace.to_string() };
        let lacking = |reason: &str| {
            let fix = format!(
                "add the search attribute {ATTRIBUTE} of the type KeywordList to it ({reason})"
            );
            Error::invalid("namespace", fix)
        };
        match OperatorService::add_search_attributes(
            &mut self.connection.clone(),
            Request::new(request),
        )
        .await
        {
            Err(status) if status.code() != Code::AlreadyExists => {
                return Err(lacking(status.message()));
            }
            _ => {}
        }
        let known = async {
            while is_missing(&self.count_of(&query).await) {
                sleep(Duration::from_millis(200)).await;
            }
        };
        timeout(ATTRIBUTE_LAG, known)
            .await
            .map_err(|_| lacking("it was added, but cannot be searched"))
    }
}
