//! Finding the latest of a run's retries, and retrying that together with its failed children.

use async_trait::async_trait;

use super::{FIRST_RUN_LABEL, RETRY_LABEL, RetryPlan};
use crate::client::{Backend, RunInfo, RunRef, Started};
use crate::error::{Error, Result};
use crate::history::{Event, RetryObstacle, Status, Uid};
use crate::limits::{LABELS_PER_RUN, LimitExceeded};

/// Workflows with this prefix, such as the agent loop, keep state outside their own history.
const OWN_WORKFLOWS: &str = "cairnflow.";
const MAX_GENERATIONS: u64 = 16;

/// What an engine does for a retry.
#[async_trait]
pub trait Retrying: Backend {
    /// What it keeps of a failed run beside its steps.
    type Inherited: Send + 'static;

    /// Plans the retry of this very run, which has failed.
    async fn plan(&self, failed: &RunRef) -> Result<RetryPlan<Self::Inherited>>;

    /// Starts the retry. `None` if a run in the plan is no longer the latest with its id.
    async fn launch(&self, plan: RetryPlan<Self::Inherited>) -> Result<Option<RunRef>>;
}

/// Does what [`RunHandle::retry`](crate::RunHandle::retry) documents.
pub async fn retry(engine: &impl Retrying, run: &RunRef) -> Result<Started> {
    let mut latest = latest_try(engine, run).await?;
    if latest.status != Status::Failed {
        let was_stopped = latest.status.is_finished() && latest.status != Status::Completed;
        if is_retry(&latest) && !was_stopped {
            return Ok(Started::new(reference(&latest), false));
        }
        let obstacle = RetryObstacle::NotFailed { status: latest.status };
        return Err(Error::not_retryable(&run.run_id, obstacle));
    }
    let failed = reference(&latest);
    loop {
        let refusal = match plan_family(engine, &latest, 0).await {
            Ok(plan) => match engine.launch(plan).await? {
                Some(retry) => return Ok(Started::new(retry, true)),
                None => None,
            },
            Err(error) => Some(error),
        };
        // Another caller may have come first. Its retry is the answer, even if it has failed by now.
        latest = latest_try(engine, &failed).await?;
        if reference(&latest) != failed {
            return Ok(Started::new(reference(&latest), false));
        }
        if let Some(error) = refusal {
            return Err(error);
        }
    }
}

async fn plan_family<E: Retrying>(
    engine: &E,
    failed: &RunInfo,
    generation: u64,
) -> Result<RetryPlan<E::Inherited>> {
    if failed.workflow.starts_with(OWN_WORKFLOWS) {
        return Err(Error::unsupported("retrying an agent run as a plain workflow"));
    }
    LimitExceeded::check("the chain of failed children", "runs", generation, MAX_GENERATIONS)?;
    let mut plan = engine.plan(&reference(failed)).await?;
    plan.labels.insert(RETRY_LABEL.to_owned(), failed.run_id.to_string());
    plan.labels.insert(FIRST_RUN_LABEL.to_owned(), first_run(failed));
    LimitExceeded::check("the retry", "labels", plan.labels.len() as u64, LABELS_PER_RUN)?;

    for op in plan.pending.clone() {
        let Some(child) = plan.children.get(&op) else { continue };
        let run_id = child.run_id.to_string();
        let refuse = |obstacle| Error::not_retryable(&failed.run_id, obstacle);
        let child = match latest_try(engine, child).await {
            Err(Error::NotFound { .. }) => {
                return Err(refuse(RetryObstacle::ChildDeleted { run_id }));
            }
            found => found?,
        };
        match child.status {
            // It ended after its parent, or has been retried by itself.
            Status::Completed => {
                let outcome = engine.result(&reference(&child)).await?;
                plan.undecided.push(Event::ChildEnded { op, outcome });
                plan.pending.remove(&op);
            }
            Status::Failed => {
                let child_plan = Box::pin(plan_family(engine, &child, generation + 1)).await?;
                plan.child_plans.insert(op, child_plan);
            }
            status => return Err(refuse(RetryObstacle::ChildWithoutResult { run_id, status })),
        }
    }
    Ok(plan)
}

/// The run itself, or its latest retry if it has failed and has one.
async fn latest_try(engine: &impl Backend, run: &RunRef) -> Result<RunInfo> {
    let named = engine.describe(run).await?.info;
    if named.status != Status::Failed {
        return Ok(named);
    }
    let latest = engine.describe(&RunRef::latest(run.run_id.clone())).await?.info;
    if first_run(&latest) != first_run(&named) {
        return Err(Error::not_retryable(&run.run_id, RetryObstacle::IdReused));
    }
    Ok(latest)
}

/// A fork of a retry has its labels, but another id.
fn is_retry(run: &RunInfo) -> bool {
    run.labels.get(RETRY_LABEL).is_some_and(|id| run.run_id == id.as_str())
}

fn first_run(run: &RunInfo) -> String {
    match run.labels.get(FIRST_RUN_LABEL) {
        Some(first) if is_retry(run) => first.clone(),
        _ => Uid::from(run.instance).to_string(),
    }
}

fn reference(run: &RunInfo) -> RunRef {
    RunRef::exactly(run.run_id.clone(), run.instance)
}
