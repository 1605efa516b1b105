//! Giving a namespace the search attribute for labels.

use std::time::Duration;

use cairnflow_engine::{Error, Filter, Result};
use temporalio_client::RetryOptions;
use temporalio_client::grpc::OperatorService;
use temporalio_client::tonic::{Code, Request, Status};
use tokio::time::{sleep, timeout};

use super::{Link, call, error_of, execution};
use crate::wire;
use crate::wire::api::common::v1::WorkflowType;
use crate::wire::api::enums::v1::IndexedValueType;
use crate::wire::api::operatorservice::v1::{
    AddSearchAttributesRequest, ListSearchAttributesRequest,
};
use crate::wire::api::taskqueue::v1::TaskQueue;
use crate::wire::labels::{self, ATTRIBUTE};

/// How long Temporal's caches may take to learn of a new attribute.
const MAX_ATTRIBUTE_LAG: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The id, workflow and task queue of an execution that serves as a lock. Nobody runs it.
const LOCK: &str = "cairnflow.setup";

fn lacking(reason: &str) -> Error {
    let fix =
        format!("add the search attribute {ATTRIBUTE} of the type KeywordList to it ({reason})");
    Error::invalid("namespace", fix)
}

impl Link {
    pub(crate) async fn prepare_namespace(&self) -> Result<()> {
        let Err(status) = self.search_by_attribute(RetryOptions::no_retries()).await else {
            return Ok(());
        };
        match status.code() {
            Code::InvalidArgument => {}
            // The store is busy or down. If nobody can tell, a start names a missing attribute.
            Code::ResourceExhausted
            | Code::Unavailable
            | Code::Internal
            | Code::DeadlineExceeded => {
                if self.has_attribute().await.unwrap_or(true) {
                    return Ok(());
                }
            }
            _ => return Err(error_of(status, "")),
        }
        let added = timeout(MAX_ATTRIBUTE_LAG, self.add_attribute_or_wait()).await;
        added.map_err(|_| lacking("it was being added, but cannot be searched"))?
    }

    async fn search_by_attribute(&self, retries: RetryOptions) -> Result<(), Status> {
        let query = labels::query(&Filter::new().workflow("cairnflow.none"));
        self.count_of(&query, retries).await.map(drop)
    }

    /// Asks the operator service, which needs no visibility store, but which not everyone may call.
    async fn has_attribute(&self) -> Result<bool, Status> {
        let request =
            Request::new(ListSearchAttributesRequest { namespace: self.namespace.to_string() });
        let listed =
            OperatorService::list_search_attributes(&mut self.connection.clone(), request).await?;
        Ok(listed.get_ref().custom_attributes.contains_key(ATTRIBUTE))
    }

    /// Only one process may add it. When two do at once, Temporal's SQL stores give it two columns,
    /// and from then on lists miss runs at random.
    async fn add_attribute_or_wait(&self) -> Result<()> {
        loop {
            if self.take_lock().await?
                && let Err(error) = self.add_attribute().await
            {
                self.release_lock().await;
                return Err(error);
            }
            match self.search_by_attribute(RetryOptions::default()).await {
                Err(status) if status.code() == Code::InvalidArgument => sleep(POLL_INTERVAL).await,
                _ => return Ok(()),
            }
        }
    }

    async fn add_attribute(&self) -> Result<()> {
        let request = Request::new(AddSearchAttributesRequest {
            search_attributes: [(ATTRIBUTE.to_owned(), IndexedValueType::KeywordList.into())]
                .into(),
            namespace: self.namespace.to_string(),
        });
        match OperatorService::add_search_attributes(&mut self.connection.clone(), request).await {
            Err(status) if status.code() != Code::AlreadyExists => Err(lacking(status.message())),
            _ => Ok(()),
        }
    }

    /// False if it is taken. It is held until every cache has the attribute, and then times out.
    async fn take_lock(&self) -> Result<bool> {
        let request_id = wire::random_uuid()?;
        let started = call!(
            self,
            start_workflow_execution,
            StartWorkflowExecutionRequest {
                workflow_id: LOCK.to_owned(),
                workflow_type: Some(WorkflowType { name: LOCK.to_owned() }),
                task_queue: Some(TaskQueue { name: LOCK.to_owned(), ..Default::default() }),
                workflow_execution_timeout: Some(wire::duration(MAX_ATTRIBUTE_LAG)),
                identity: self.identity.to_string(),
                request_id,
            }
        );
        match started.await {
            Ok(_) => Ok(true),
            Err(status) if status.code() == Code::AlreadyExists => Ok(false),
            Err(status) => Err(lacking(status.message())),
        }
    }

    async fn release_lock(&self) {
        let released = call!(
            self,
            terminate_workflow_execution,
            TerminateWorkflowExecutionRequest {
                workflow_execution: Some(execution(LOCK, "")),
                identity: self.identity.to_string(),
            }
        );
        // If this fails, it times out.
        drop(released.await);
    }
}
