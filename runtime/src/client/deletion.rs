//! Deleting runs and sessions. What names the rest goes last, so that a call which a crash cut
//! short can be repeated.

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{self as engine, Filter};
use futures_util::{StreamExt, TryStreamExt};

use super::{CALLS_AT_ONCE, PAGE_SIZE, RuntimeClient};
use crate::error::{Error, Result};
use crate::names::{AGENT_LABEL, SESSION_LABEL, check_id, depth_of, tree_label};

impl RuntimeClient {
    /// Deletes a finished run and all runs below it, from the log and from the stores. Its bytes go
    /// at the next [compaction](crate::Runtime::compact).
    ///
    /// A conversation that went on from it now begins after it. A parent keeps what it got from it.
    pub async fn delete_run(&self, run_id: &str) -> Result<()> {
        let run = self.engine.run(run_id).describe().await?.info;
        if !run.status.is_finished() {
            return Err(engine::Error::unfinished(run_id).into());
        }
        let subtree = Filter::new().label(tree_label(depth_of(&run.labels)), run_id);
        self.delete_all(&subtree, Some(&run)).await?;
        self.delete_one(run).await
    }

    /// Deletes a session with all its runs and prompt overrides, from the log and from the stores.
    /// Open runs are terminated. Its bytes go at the next [compaction](crate::Runtime::compact), and
    /// its id can be used again. Deleting one that does not exist succeeds.
    pub async fn delete_session(&self, id: &str) -> Result<()> {
        check_id("session id", id)?;
        match self.stores.sessions.end(id).await {
            Ok(_) | Err(Error::UnknownSession(_)) => {}
            Err(error) => return Err(error),
        }
        self.delete_all(&Filter::new().label(SESSION_LABEL, id), None).await?;
        self.stores.prompts.delete_for_session(id).await?;
        self.stores.sessions.delete(id).await
    }

    /// Goes on until none is left, since a run can start a child just before it is terminated.
    pub(super) async fn delete_all(&self, filter: &Filter, but: Option<&RunInfo>) -> Result<()> {
        loop {
            let mut runs = self.engine.list(filter, None, PAGE_SIZE).await?.items;
            runs.retain(|run| but.is_none_or(|kept| kept.instance != run.instance));
            let open: Vec<_> = runs
                .iter()
                .filter(|run| !run.status.is_finished())
                .map(|run| self.engine.run_of(run))
                .collect();
            let ends = futures_util::stream::iter(open)
                .map(|run| async move { unless_gone(run.terminate("it is being deleted").await) });
            ends.buffer_unordered(CALLS_AT_ONCE).try_collect::<()>().await?;
            // Or a feed could bring back to a store what is deleted there next.
            self.store_feeds.flush().await?;
            if runs.is_empty() {
                return Ok(());
            }
            let deletions = futures_util::stream::iter(runs).map(|run| self.delete_one(run));
            deletions.buffer_unordered(CALLS_AT_ONCE).try_collect::<()>().await?;
        }
    }

    async fn delete_one(&self, run: RunInfo) -> Result<()> {
        if let Some(agent_id) = run.labels.get(AGENT_LABEL) {
            self.stores.memory.delete(agent_id, &run.id).await?;
            self.stores.run_log.delete(&run.id).await?;
            self.stores.runs.delete(&run.id).await?;
        }
        unless_gone(self.engine.run_of(&run).delete().await)
    }
}

fn unless_gone(outcome: engine::Result<()>) -> Result<()> {
    match outcome.map_err(Error::from) {
        Err(Error::UnknownRun(_)) => Ok(()),
        outcome => outcome,
    }
}
