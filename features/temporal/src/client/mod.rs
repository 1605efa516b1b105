//! The client's calls, as calls of Temporal's service.

mod describing;
mod following;
mod keys;
mod listing;
mod messages;
mod namespace;
mod retrying;
mod sessions;
mod starting;
mod status;
mod visibility;

use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::client::{
    Backend, EventStream, Page, RunDescription, RunInfo, RunRef, StartRequest, Started,
    SubscribeRequest,
};
use cairnflow_engine::history::{Message, OpId, Outcome};
use cairnflow_engine::{Client, Error, Filter, Limits, Payload, Result};
use cairnflow_runtime::host::SESSION_LABEL;
use temporalio_client::request_extensions::RetryConfigForCall;
use temporalio_client::tonic::Request;
use temporalio_client::{Connection, RetryOptions};

use self::listing::Search;
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::{self, payload};

/// Makes a call of the service in the link's namespace, with Temporal's own retries unless others
/// are given.
macro_rules! call {
    ($link:expr, $method:ident, $request:ident { $($field:ident $(: $value:expr)?),* $(,)? } $(, $retries:expr)?) => {
        async {
            #[allow(clippy::needless_update, reason = "requests gain fields from release to release")]
            let request = $crate::wire::api::workflowservice::v1::$request {
                namespace: $link.namespace.to_string(),
                $($field $(: $value)?,)*
                ..Default::default()
            };
            let (mut connection, request) = ($link.connection.clone(), temporalio_client::tonic::Request::new(request));
            $(let request = $crate::client::with_retries(request, $retries);)?
            let response = temporalio_client::grpc::WorkflowService::$method(&mut connection, request).await;
            response.map(temporalio_client::tonic::Response::into_inner)
        }
    };
}

pub(crate) use call;
pub(crate) use following::END;
pub(crate) use status::error_of;

#[derive(Clone)]
pub(crate) struct Link {
    pub connection: Connection,
    pub namespace: Arc<str>,
    pub task_queue: Arc<str>,
    pub identity: Arc<str>,
    pub visibility: Arc<visibility::Visibility>,
}

impl Link {
    pub fn client(&self) -> Client {
        Client::new(Arc::new(self.clone()))
    }
}

fn with_retries<T>(mut request: Request<T>, retries: RetryOptions) -> Request<T> {
    request.extensions_mut().insert(RetryConfigForCall(retries));
    request
}

/// An empty `run_id` stands for the latest execution.
pub(crate) fn execution(workflow_id: &str, run_id: &str) -> WorkflowExecution {
    WorkflowExecution { workflow_id: workflow_id.to_owned(), run_id: run_id.to_owned() }
}

#[async_trait]
impl Backend for Link {
    fn limits(&self) -> Limits {
        wire::limits()
    }

    /// A list would use up the namespace's few visibility calls.
    async fn check_health(&self) -> Result<()> {
        match self.find(&RunRef::latest("cairnflow.health")).await {
            Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn start(&self, request: StartRequest) -> Result<Started> {
        self.start_run(request).await
    }

    async fn result(&self, run: &RunRef) -> Result<Outcome> {
        self.outcome_of(self.target(run).await?).await
    }

    async fn signal(&self, run: &RunRef, signal: Message) -> Result<()> {
        self.send_signal(run, signal).await
    }

    async fn cancel(&self, run: &RunRef) -> Result<()> {
        self.stop(run, None).await
    }

    async fn terminate(&self, run: &RunRef, reason: &str) -> Result<()> {
        self.stop(run, Some(reason)).await
    }

    async fn query(&self, run: &RunRef, query: Message) -> Result<Payload> {
        query.check(&wire::limits())?;
        let answer = self
            .ask(&self.target(run).await?, &query.name, payload::of_value(&query.payload))
            .await?;
        payload::decode(Some(&answer))
    }

    async fn update(&self, run: &RunRef, update: Message) -> Result<Outcome> {
        self.send_update(run, update).await
    }

    async fn idempotency_key(&self, run: &RunRef, op: OpId) -> Result<String> {
        self.key_of(run, op).await
    }

    async fn retry(&self, run: &RunRef) -> Result<Started> {
        cairnflow_engine::retrying::retry(self, run).await
    }

    async fn describe(&self, run: &RunRef) -> Result<RunDescription> {
        self.description(self.find(run).await?).await
    }

    async fn list(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        if after.is_none() {
            self.wait_until_listed(filter).await;
        }
        self.page(filter, after, limit, &RetryOptions::default()).await
    }

    async fn declare_label(&self, name: &str, value: &str) -> Result<()> {
        if name == SESSION_LABEL {
            self.begin_session(value).await?;
        }
        Ok(())
    }

    async fn newest_runs(
        &self,
        filter: &Filter,
        is_wanted: &(dyn for<'run> Fn(&'run RunInfo) -> bool + Sync),
        limit: usize,
    ) -> Result<Vec<RunInfo>> {
        self.search(&Search { filter: filter.clone(), is_wanted, limit }).await
    }

    async fn subscribe(&self, request: SubscribeRequest) -> Result<EventStream> {
        following::subscribe(self.clone(), request).await
    }

    async fn complete_activity(&self, token: &str, outcome: Outcome) -> Result<()> {
        self.end_activity(token, outcome).await
    }
}
