//! A worker: it polls task queues, and runs the workflows and activities that they bring.

mod attempt;
mod courier;
mod host;
mod polling;
mod progress;

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cairnflow_engine::{Activities, Client, Error, Result, Workflows};
use cairnflow_runtime::host::{AgentEngine, RunningEngine};
use temporalio_common::worker::WorkerTaskTypes;
use temporalio_sdk_core::{CoreRuntime, RuntimeOptions, WorkerConfig, WorkerVersioningStrategy};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::polling::Poller;
use crate::client::Link;
use crate::run::Setup;
use crate::wire;

const LONGEST_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// Sets up a [`Worker`].
#[derive(Clone)]
#[must_use = "a builder does nothing until it is started"]
pub struct WorkerBuilder {
    link: Link,
    workflows: Workflows,
    activities: Activities,
    queues: BTreeSet<String>,
    max_activities: usize,
    cached_runs: usize,
    crash_timeout: Duration,
    event_interval: Duration,
    shutdown_grace: Duration,
}

impl WorkerBuilder {
    pub(crate) fn new(link: Link) -> Self {
        Self {
            queues: BTreeSet::from([link.task_queue.to_string()]),
            link,
            workflows: courier::workflows(),
            activities: Activities::new(),
            max_activities: 1000,
            cached_runs: 1000,
            crash_timeout: Duration::from_secs(10),
            event_interval: Duration::from_millis(500),
            shutdown_grace: Duration::from_secs(10),
        }
    }

    /// Adds workflows.
    pub fn workflows(self, workflows: Workflows) -> Self {
        Self { workflows: self.workflows.merge(workflows), ..self }
    }

    /// Adds activities.
    pub fn activities(self, activities: Activities) -> Self {
        Self { activities: self.activities.merge(activities), ..self }
    }

    /// Also serves the runs and activities that name this queue, which is a task queue of Temporal's.
    pub fn queue(mut self, queue: impl Into<String>) -> Self {
        self.queues.insert(queue.into());
        self
    }

    /// How many activities of each queue run at once. The default is 1,000.
    pub fn max_activities(self, count: usize) -> Self {
        Self { max_activities: count, ..self }
    }

    /// How many runs of each queue stay in memory between their steps. The default is 1,000.
    pub fn cached_runs(self, count: usize) -> Self {
        Self { cached_runs: count, ..self }
    }

    /// How long this worker may be silent before others take its activities over. The default is
    /// 10 s, and the least is 1 s.
    pub fn crash_timeout(self, limit: Duration) -> Self {
        Self { crash_timeout: limit, ..self }
    }

    /// How often what an activity publishes, such as a model's text, is sent to its run. The default
    /// is 500 ms. Each time adds to the run's history, so the interval grows with that.
    pub fn event_interval(self, interval: Duration) -> Self {
        Self { event_interval: interval, ..self }
    }

    /// How long a shutdown lets activities go on. The default is 10 s.
    pub fn shutdown_grace(self, grace: Duration) -> Self {
        Self { shutdown_grace: grace, ..self }
    }

    /// Begins polling.
    pub async fn start(mut self) -> Result<Worker> {
        self.activities = self.activities.merge(courier::activities(self.link.clone()));
        self.check()?;
        let options =
            RuntimeOptions::builder().heartbeat_interval(None).build().map_err(Error::Internal)?;
        let runtime = CoreRuntime::new_assume_tokio(options)
            .map_err(|error| Error::Internal(error.to_string()))?;
        let (stop, abort) = (CancellationToken::new(), CancellationToken::new());
        let mut worker = Worker {
            client: self.link.client(),
            tasks: Vec::new(),
            stop: stop.clone(),
            _abort: abort.clone().drop_guard(),
        };
        for queue in &self.queues {
            let poller = self.poller(&runtime, queue, abort.clone()).await?;
            worker.tasks.push(tokio::spawn(poller.run(stop.clone())));
        }
        Ok(worker)
    }

    fn check(&self) -> Result<()> {
        self.workflows.check()?;
        self.activities.check()?;
        let reason = match () {
            () if self.max_activities == 0 || self.cached_runs == 0 => "a count is zero",
            () if self.crash_timeout < Duration::from_secs(1) => "the crash timeout is below 1 s",
            () if self.event_interval.is_zero() => "the event interval is zero",
            () if self.queues.contains("") => "a queue's name is empty",
            () => return Ok(()),
        };
        Err(Error::invalid("worker settings", reason))
    }

    async fn poller(
        &self,
        runtime: &CoreRuntime,
        queue: &str,
        abort: CancellationToken,
    ) -> Result<Poller> {
        let heartbeat_interval = LONGEST_HEARTBEAT_INTERVAL.min(self.crash_timeout / 4);
        let task_types = WorkerTaskTypes {
            enable_workflows: true,
            enable_local_activities: true,
            enable_remote_activities: true,
            enable_nexus: false,
        };
        let config = WorkerConfig::builder()
            .namespace(&*self.link.namespace)
            .task_queue(queue)
            .task_types(task_types)
            .versioning_strategy(WorkerVersioningStrategy::None { build_id: String::new() })
            .max_cached_workflows(self.cached_runs)
            .max_outstanding_activities(self.max_activities)
            .sticky_queue_schedule_to_start_timeout(
                (self.crash_timeout / 2).max(Duration::from_secs(1)),
            )
            // Heartbeats do not go through the core, which would take every attempt for silent.
            .local_timeout_buffer_for_activities(wire::FOR_EVER)
            .graceful_shutdown_period(self.shutdown_grace)
            .skip_client_worker_set_check(true)
            .build()
            .map_err(|reason| Error::invalid("worker settings", reason))?;
        let core = temporalio_sdk_core::init_worker(runtime, config, self.link.connection.clone());
        let core = core.map_err(|error| Error::invalid("worker settings", error))?;
        core.validate().await.map_err(|error| Error::Unreachable(error.to_string()))?;
        let setup = Setup {
            workflows: self.workflows.clone(),
            activities: self.activities.clone(),
            activity_names: self.activities.names().cloned().collect(),
            namespace: self.link.namespace.clone(),
            task_queue: queue.to_owned(),
            crash_timeout: self.crash_timeout,
            refusals: Default::default(),
        };
        let (link, setup, event_interval) =
            (self.link.clone(), Arc::new(setup), self.event_interval);
        Ok(Poller {
            core,
            link,
            setup,
            heartbeat_interval,
            event_interval,
            abort,
            runs: Default::default(),
            attempts: Default::default(),
            rooms: Default::default(),
        })
    }
}

impl std::fmt::Debug for WorkerBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WorkerBuilder").field("queues", &self.queues).finish_non_exhaustive()
    }
}

/// Runs workflows and activities for Temporal. It dereferences to its [`Client`].
///
/// Dropping it stops its activities at once, and other workers run them again;
/// [`Worker::shutdown`] lets them finish first.
#[derive(Debug)]
pub struct Worker {
    client: Client,
    tasks: Vec<JoinHandle<Result<()>>>,
    stop: CancellationToken,
    _abort: DropGuard,
}

impl Worker {
    /// Takes no more tasks, and waits up to the [grace](WorkerBuilder::shutdown_grace) for activities
    /// under way. It reports the error that has stopped the worker before, if one has.
    pub async fn shutdown(mut self) -> Result<()> {
        self.stop.cancel();
        let ends = futures_util::future::join_all(self.tasks.drain(..)).await;
        ends.into_iter()
            .try_for_each(|end| end.map_err(|error| Error::Internal(error.to_string()))?)
    }
}

impl Deref for Worker {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

#[async_trait]
impl AgentEngine for WorkerBuilder {
    fn keeps_log(&self) -> bool {
        false
    }

    async fn launch(
        self,
        workflows: Workflows,
        activities: Activities,
    ) -> Result<Box<dyn RunningEngine>> {
        Ok(Box::new(self.workflows(workflows).activities(activities).start().await?))
    }
}

#[async_trait]
impl RunningEngine for Worker {
    fn client(&self) -> Client {
        self.client.clone()
    }

    async fn shutdown(self: Box<Self>) -> Result<()> {
        Worker::shutdown(*self).await
    }
}
