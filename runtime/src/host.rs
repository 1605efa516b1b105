//! The seam between the runtime and the engine that runs its loop.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::storage::{BackedUp, Compacted};
use cairnflow_engine::{Activities, Builder, Client, Engine, Error, Result, Stats, Workflows};

/// An engine that can run agents. The runtime hands it the loop and the activities, and from then
/// on uses its [`Client`] alone.
///
/// To add one, drive [`Machine`](cairnflow_engine::workflow::Machine)s, run activities with an
/// [`ActivityHost`](cairnflow_engine::activity::ActivityHost), and offer a
/// [`Backend`](cairnflow_engine::client::Backend).
#[async_trait]
pub trait AgentEngine: Send {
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
        Err(Error::Unsupported("statistics"))
    }

    /// Takes the bytes of what has been deleted out of its storage.
    async fn compact(&self) -> Result<Compacted> {
        Err(Error::Unsupported("compaction"))
    }

    /// Copies its storage into a folder.
    async fn backup(&self, _to: &Path) -> Result<BackedUp> {
        Err(Error::Unsupported("backups"))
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
