use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::engine::IndexPlace;
use super::setup::{Setup, Stress};
use super::{Engine, Queue};
use crate::error::{Error, Result};
use crate::fs::{FileSystem, MemoryFs, OsFs};
use crate::history::Uid;
use crate::log::Folder;
use crate::registry::check_of;
use crate::time::Clock;
use crate::workflow::{Context, Workflows};
use crate::{Activities, Activity, ActivityContext, Failure, Limits, Name, Signal, Workflow};

/// Sets up an [`Engine`]. Everything is registered before it opens, so no recovered run can meet a
/// half-registered worker. A mistake, such as a name given twice, is reported by opening.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// use cairnflow_engine::time::days;
/// use cairnflow_engine::{Context, Engine, Queue};
///
/// let engine = Engine::builder()
///     .workflow("greet", async |ctx: Context, name: String| {
///         ctx.activity::<_, usize>("send", &name).queue("mail").await
///     })
///     .activity("send", async |_, name: String| Ok(name.len()))
///     .queue(Queue::new("mail").concurrency(4))
///     .retention(days(30))
///     .open(&folder)
///     .await?;
/// assert_eq!(engine.start::<_, usize>("greet", &"ada").await?.result().await?, 3);
/// # Ok(engine.shutdown().await?) }
/// ```
#[derive(Default)]
#[must_use = "a builder does nothing until it is opened"]
pub struct Builder {
    setup: Setup,
    seed: Option<Uid>,
}

impl Builder {
    /// Registers a workflow: a deterministic async function.
    pub fn workflow<I, O, F>(
        self,
        workflow: impl Into<Workflow<I, O>>,
        function: impl Fn(Context, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        self.workflows(Workflows::new().workflow(workflow, function))
    }

    /// Registers a set of workflows.
    pub fn workflows(mut self, workflows: Workflows) -> Self {
        self.setup.workflows = self.setup.workflows.merge(workflows);
        self
    }

    /// Registers an activity: any async function. Each attempt runs as a tokio task.
    pub fn activity<I, O, F>(
        self,
        activity: impl Into<Activity<I, O>>,
        function: impl Fn(ActivityContext, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + DeserializeOwned + Send + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        self.activities(Activities::new().activity(activity, function))
    }

    /// Registers a set of activities.
    pub fn activities(mut self, activities: Activities) -> Self {
        self.setup.activities = self.setup.activities.merge(activities);
        self
    }

    /// Replaces a registered activity, as a test would with a stand-in.
    pub fn substitute<I, O, F>(
        mut self,
        activity: impl Into<Activity<I, O>>,
        function: impl Fn(ActivityContext, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + DeserializeOwned + Send + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        let activity = activity.into();
        self.setup.activities.0.remove(activity.name());
        self.activity(activity, function)
    }

    /// Declares a signal of a workflow. Once a workflow has any, a signal with another name or
    /// with a payload of the wrong type is refused to its sender.
    pub fn signal<I, O, T: DeserializeOwned>(
        mut self,
        workflow: impl Into<Workflow<I, O>>,
        signal: impl Into<Signal<T>>,
    ) -> Self {
        self.setup
            .signals
            .entry(workflow.into().name)
            .or_default()
            .insert(signal.into().name, check_of::<T>());
        self
    }

    /// Declares a queue.
    pub fn queue(mut self, queue: Queue) -> Self {
        self.setup.queues.push(queue);
        self
    }

    /// Replaces the default [`Limits`].
    pub fn limits(mut self, limits: Limits) -> Self {
        self.setup.limits = limits;
        self
    }

    /// Roughly how much memory the workflows of idle runs may take before some are evicted, to be
    /// replayed when they next wake: 64 MiB by default.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.setup.cache_bytes = bytes;
        self
    }

    /// The size at which the log moves on to a new segment: 32 MiB by default.
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.setup.segment_bytes = bytes;
        self
    }

    /// About the most that opening reads beyond the state of the open runs, unless that state is
    /// large itself: 16 MiB by default.
    pub fn checkpoint_bytes(mut self, bytes: u64) -> Self {
        self.setup.checkpoint_bytes = bytes;
        self
    }

    /// Deletes each run once it has been finished for `age`. By default nothing is ever deleted.
    ///
    /// Its id is then free again, so a start that is repeated later than this starts a new run.
    pub fn retention(mut self, age: Duration) -> Self {
        self.setup.retention = Some(age);
        self
    }

    /// While a run is open, retention keeps the runs that have its value of this label, unless they
    /// had expired before it started.
    #[doc(hidden)]
    pub fn retention_hold(mut self, label: &str) -> Self {
        self.setup.retention_hold = Some(label.to_owned());
        self
    }

    /// How long after one compaction the next begins, if anything has been deleted and growth has
    /// not called for it sooner: an hour by default.
    pub fn compaction_interval(mut self, interval: Duration) -> Self {
        self.setup.compaction_interval = interval;
        self
    }

    /// After how many crashes in a row during one activity its run is parked: 5 by default. From
    /// two fewer on the activity runs alone, and only a crash while it is alone parks the run.
    pub fn crash_limit(mut self, crashes: u32) -> Self {
        self.setup.crash_limit = crashes;
        self
    }

    /// How long [`Engine::shutdown`] waits for running activities: 10 s by default.
    pub fn shutdown_grace(mut self, grace: Duration) -> Self {
        self.setup.shutdown_grace = grace;
        self
    }

    /// Replaces the system clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.setup.clock = Arc::new(clock);
        self
    }

    /// Derives all ids, seeds and jitter from `seed`, to make a test repeat. Never use it in
    /// production: two logs would then hand out the same idempotency keys.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(u128::from(seed).into());
        self
    }

    pub(crate) fn stress(mut self, stress: Stress) -> Self {
        self.setup.stress = stress;
        self
    }

    /// Opens the log in `folder`, creating both if need be, and carries on with every open run.
    ///
    /// It must be called within a tokio runtime that has its timer enabled.
    pub async fn open(self, folder: impl AsRef<Path>) -> Result<Engine> {
        // The process may change its working directory while the engine runs.
        let folder =
            std::path::absolute(folder).map_err(|error| Error::invalid("log folder", error))?;
        self.start(Folder::new(Arc::new(OsFs), &folder), IndexPlace::Sled).await
    }

    /// Opens the same engine with no files. All is lost when it is dropped.
    pub async fn in_memory(self) -> Result<Engine> {
        self.open_on(MemoryFs::new(), "/log").await
    }

    /// Opens a log on another file system. The index is kept in memory, and built on each open.
    pub async fn open_on(self, fs: impl FileSystem, folder: impl AsRef<Path>) -> Result<Engine> {
        self.start(Folder::new(Arc::new(fs), folder.as_ref()), IndexPlace::Memory).await
    }

    async fn start(mut self, folder: Folder, index: IndexPlace) -> Result<Engine> {
        if self.setup.queues.iter().all(|queue| queue.name != Queue::DEFAULT) {
            self.setup.queues.push(Queue::new(Name::new(Queue::DEFAULT)));
        }
        self.setup.validate()?;
        Engine::start(self.setup, folder, index, self.seed).await
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut out = f.debug_struct("Builder");
        out.field("workflows", &self.setup.workflows).field("activities", &self.setup.activities);
        out.finish_non_exhaustive()
    }
}
