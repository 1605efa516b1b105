//! The seam between the runtime and the engine that runs its loop.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use cairnflow_engine::client::RunRef;
use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::storage::{BackedUp, Compacted};
use cairnflow_engine::{
    Activities, Activity, Builder, Client, Cursor, Engine, Error, Result, Stats, Workflows,
};

/// The name of the workflow of all agent runs.
pub const AGENT_WORKFLOW: &str = "cairnflow.agent";

/// The label that holds an agent run's session.
#[doc(hidden)]
pub const SESSION_LABEL: &str = crate::names::SESSION_LABEL;

/// Hands a run's events after a cursor to the subscribers, sinks and stores, and returns the cursor
/// of the last. It is registered if there are any and the engine keeps no log.
///
/// Run it whenever the run has news, one at a time, and once after its end. Retry it for ever.
pub const DELIVER: Activity<(RunRef, Cursor), Cursor> = Activity::new("cairnflow.deliver");

/// An engine that can run agents. The runtime hands it the loop and the activities, and from then
/// on uses its [`Client`] alone.
///
/// To add one, drive [`Machine`](cairnflow_engine::workflow::Machine)s, run activities with an
/// [`ActivityHost`](cairnflow_engine::activity::ActivityHost), and offer a
/// [`Backend`](cairnflow_engine::client::Backend).
#[async_trait]
pub trait AgentEngine: Send {
    /// What its [`Backend::keeps_log`](cairnflow_engine::client::Backend::keeps_log) says. An engine
    /// without a log runs [`DELIVER`] for each run of the [`AGENT_WORKFLOW`].
    fn keeps_log(&self) -> bool;

    /// Registers all of this, and only then begins to run or recover anything.
    async fn launch(
        self,
        workflows: Workflows,
        activities: Activities,
    ) -> Result<Box<dyn RunningEngine>>;
}

/// An engine that has been launched. Dropping it stops it.
#[async_trait]
pub trait RunningEngine: Send + Sync {
    /// Its client.
    fn client(&self) -> Client;

    /// Its load, if it can tell.
    async fn stats(&self) -> Result<Stats> {
        Err(Error::unsupported("statistics"))
    }

    /// Takes the bytes of what has been deleted out of its storage.
    async fn compact(&self) -> Result<Compacted> {
        Err(Error::unsupported("compaction"))
    }

    /// Copies its storage into a folder.
    async fn backup(&self, _to: &Path) -> Result<BackedUp> {
        Err(Error::unsupported("backups"))
    }

    /// Stops it in good order.
    async fn shutdown(self: Box<Self>) -> Result<()>;
}

/// The embedded engine, on real files or on another file system.
pub(crate) struct Embedded<F> {
    pub builder: Builder,
    pub fs: Option<F>,
    pub folder: PathBuf,
}

#[async_trait]
impl<F: FileSystem> AgentEngine for Embedded<F> {
    fn keeps_log(&self) -> bool {
        true
    }

    async fn launch(
        self,
        workflows: Workflows,
        activities: Activities,
    ) -> Result<Box<dyn RunningEngine>> {
        let builder = self.builder.workflows(workflows).activities(activities);
        Ok(Box::new(match self.fs {
            Some(fs) => builder.open_on(fs, self.folder).await?,
            None => builder.open(self.folder).await?,
        }))
    }
}

#[async_trait]
impl RunningEngine for Engine {
    fn client(&self) -> Client {
        Engine::client(self)
    }

    async fn stats(&self) -> Result<Stats> {
        Engine::stats(self).await
    }

    async fn compact(&self) -> Result<Compacted> {
        Engine::compact(self).await
    }

    async fn backup(&self, to: &Path) -> Result<BackedUp> {
        Engine::backup(self, to).await
    }

    async fn shutdown(self: Box<Self>) -> Result<()> {
        Engine::shutdown(*self).await
    }
}
