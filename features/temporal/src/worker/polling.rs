//! The two loops that take one task queue's tasks from Temporal's core.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Error, ParkReason, Result};
use parking_lot::Mutex;
use temporalio_sdk_core::PollError;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::attempt::{Attempt, Steering};
use super::progress::Rooms;
use crate::client::Link;
use crate::run::{Run, Setup};
use crate::wire::coresdk::ActivityTaskCompletion;
use crate::wire::coresdk::activity_task::activity_task::Variant;
use crate::wire::coresdk::workflow_activation::WorkflowActivation;
use crate::wire::coresdk::workflow_activation::workflow_activation_job::Variant as Job;
use crate::wire::coresdk::workflow_completion::WorkflowActivationCompletion as Completion;
use crate::wire::failure;

pub(super) struct Poller {
    pub core: temporalio_sdk_core::Worker,
    pub link: Link,
    pub setup: Arc<Setup>,
    pub heartbeat_interval: Duration,
    pub event_interval: Duration,
    /// Canceled when the worker is dropped.
    pub abort: CancellationToken,
    /// By the id of their execution.
    pub runs: Mutex<HashMap<String, Arc<Mutex<Run>>>>,
    /// By their task token.
    pub attempts: Mutex<HashMap<Vec<u8>, Arc<Steering>>>,
    pub rooms: Arc<Rooms>,
}

impl Poller {
    /// The core lets go of its tasks only if both loops go on until it says that it has shut down.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let (poller, tasks) = (Arc::new(self), TaskTracker::new());
        let stopping = async {
            poller.abort.run_until_cancelled(stop.cancelled()).await;
            poller.core.initiate_shutdown();
            std::future::pending().await
        };
        let polling =
            async { tokio::join!(poller.poll_workflows(&tasks), poller.poll_activities(&tasks)) };
        let (workflows, activities) = tokio::select! {
            outcomes = polling => outcomes,
            never = stopping => never,
        };
        tasks.close();
        tasks.wait().await;
        if let Some(poller) = Arc::into_inner(poller) {
            poller.core.finalize_shutdown().await;
        }
        workflows.and(activities)
    }

    async fn poll_workflows(self: &Arc<Self>, tasks: &TaskTracker) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(activation) =
            next(&mut outcome, || self.core.poll_workflow_activation()).await
        {
            let poller = self.clone();
            tasks.spawn(async move {
                let run_id = activation.run_id.clone();
                let (completion, is_spoiled) = poller.activate(activation);
                if let Err(error) = poller.core.complete_workflow_activation(completion).await {
                    tracing::error!(%error, "Temporal did not take a workflow's step");
                }
                if is_spoiled {
                    poller.core.request_workflow_eviction(&run_id);
                }
            });
        }
        outcome
    }

    fn activate(&self, activation: WorkflowActivation) -> (Completion, bool) {
        let id = activation.run_id.clone();
        let run = match activation.jobs.first().and_then(|job| job.variant.as_ref()) {
            Some(Job::RemoveFromCache(_)) => {
                let evicted = self.runs.lock().remove(&id);
                drop(evicted);
                return (Completion::empty(id), false);
            }
            Some(Job::InitializeWorkflow(start)) => {
                Run::new(self.setup.clone(), start).map(|run| {
                    let run = Arc::new(Mutex::new(run));
                    self.runs.lock().insert(id.clone(), run.clone());
                    run
                })
            }
            _ => self
                .runs
                .lock()
                .get(&id)
                .cloned()
                .ok_or_else(|| ParkReason::unreadable("its start is missing")),
        };
        let decided = run.and_then(|run| {
            let mut run = run.lock();
            Ok((run.activate(activation)?, run.is_spoiled()))
        });
        match decided {
            Ok((commands, is_spoiled)) => (Completion::from_cmds(id, commands), is_spoiled),
            Err(reason) => {
                tracing::warn!(execution = id, %reason, "the run is parked");
                (Completion::fail(id, failure::parking(&reason), None), false)
            }
        }
    }

    async fn poll_activities(self: &Arc<Self>, tasks: &TaskTracker) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(task) = next(&mut outcome, || self.core.poll_activity_task()).await {
            let task_token = task.task_token;
            match task.variant {
                Some(Variant::Start(start)) => {
                    let (poller, steering) = (self.clone(), Arc::<Steering>::default());
                    self.attempts.lock().insert(task_token.clone(), steering.clone());
                    tasks.spawn(async move {
                        let result = Attempt { poller: &poller, task_token: &task_token, steering }
                            .run(start)
                            .await;
                        poller.attempts.lock().remove(&task_token);
                        let completion =
                            ActivityTaskCompletion { task_token, result: Some(result) };
                        if let Err(error) = poller.core.complete_activity_task(completion).await {
                            tracing::error!(%error, "Temporal did not take an activity's result");
                        }
                    });
                }
                Some(Variant::Cancel(cancel)) => self
                    .attempts
                    .lock()
                    .get(&task_token)
                    .iter()
                    .for_each(|it| it.stop(cancel.reason())),
                None => {}
            }
        }
        outcome
    }
}

/// The next task. An error that the core has given up on makes it shut down, and is kept.
async fn next<T, F: Future<Output = Result<T, PollError>>>(
    outcome: &mut Result<()>,
    poll: impl Fn() -> F,
) -> Option<T> {
    loop {
        match poll().await {
            Ok(task) => return Some(task),
            Err(PollError::ShutDown) => return None,
            Err(error) => {
                tracing::error!(%error, "the worker has stopped");
                *outcome = Err(Error::Stopped(Box::new(Error::Unreachable(error.to_string()))));
            }
        }
    }
}
