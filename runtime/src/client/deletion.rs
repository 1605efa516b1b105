//! Deleting runs and sessions. What names the rest goes last, so that a call which a crash cut
//! short can be repeated.

use std::time::Duration;

use cairnflow_engine::client::{RunInfo, RunRef};
use cairnflow_engine::{self as engine, Filter};
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::{CALLS_AT_ONCE, PAGE_SIZE, RuntimeClient};
use crate::error::{Error, Result, unless_deleted};
use crate::names::{AGENT_LABEL, SESSION_LABEL, check_id, depth_of, tree_label};
use crate::store::RunFilter;
use crate::worker::{Voiding, delete_summaries};

const SINK_WAIT: Duration = Duration::from_secs(5);
const STORE_WAIT: Duration = Duration::from_secs(30);

impl RuntimeClient {
    /// Deletes a finished run and all runs below it, from the log and from the stores. Its bytes go
    /// at the next [compaction](crate::Runtime::compact).
    ///
    /// A conversation that went on from it now begins after it, and the summaries that cover it are
    /// deleted too. A parent keeps what it got from it.
    pub async fn delete_run(&self, run_id: &str) -> Result<()> {
        self.require_log("deleting runs")?;
        let run = self.engine.attach(run_id).describe().await?.info;
        if !run.status.is_finished() {
            return Err(engine::Error::unfinished(run_id).into());
        }
        let subtree = Filter::new().label(tree_label(depth_of(&run.labels)), run_id);
        self.let_feeds_catch_up().await?;
        // Until its first step a fork has the original's labels, but it is nobody's child.
        let is_below =
            |other: &RunInfo| other.parent_run_id.is_some() && other.instance != run.instance;
        let mut below = self.all_runs(&subtree).await?;
        below.retain(is_below);
        let deleting = async {
            self.delete_all(&subtree, is_below).await?;
            self.delete_finished(vec![run.clone()]).await
        };
        self.with_summaries(&run, &below, deleting).await
    }

    /// Deletes the summaries that cover a run or those below it, around the `deleting` of these.
    async fn with_summaries(
        &self,
        run: &RunInfo,
        below: &[RunInfo],
        deleting: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let Some(session_id) = run.labels.get(SESSION_LABEL) else { return deleting.await };
        let run_ids = below.iter().chain([run]).map(|run| run.run_id.to_string());
        let mut voiding = Voiding::new(session_id, run_ids.collect());
        voiding.delete(&self.engine).await?;
        deleting.await?;
        // For one that was stored while the runs were still there.
        voiding.delete(&self.engine).await
    }

    /// Deletes a session with all its runs and prompt overrides, from the log and from the stores.
    /// Open runs are terminated. Its bytes go at the next [compaction](crate::Runtime::compact), and
    /// its id can be used again. Deleting one that does not exist succeeds.
    pub async fn delete_session(&self, id: &str) -> Result<()> {
        self.require_log("deleting sessions")?;
        check_id("session id", id)?;
        match self.stores.sessions.end(id).await {
            Ok(_) | Err(Error::SessionNotFound(_)) => {}
            Err(error) => return Err(error),
        }
        self.delete_all(&Filter::new().label(SESSION_LABEL, id), |_| true).await?;
        // The user's own stores may have runs that the log no longer has.
        self.let_stores_catch_up().await?;
        while let copies =
            self.stores.runs.list(&RunFilter::new().session(id), None, PAGE_SIZE).await?.items
            && !copies.is_empty()
        {
            for copy in copies {
                self.delete_copies(&copy.agent_id, &copy.run_id).await?;
            }
            self.delete_all(&Filter::new().label(SESSION_LABEL, id), |_| true).await?;
        }
        delete_summaries(&self.engine, id).await?;
        self.stores.prompts.delete_for_session(id).await?;
        self.stores.sessions.delete(id).await
    }

    /// Goes on until none is left, since a run can start a child just before it is terminated.
    pub(super) async fn delete_all(
        &self,
        filter: &Filter,
        is_meant: impl Fn(&RunInfo) -> bool,
    ) -> Result<()> {
        loop {
            let mut runs = self.all_runs(filter).await?;
            runs.retain(&is_meant);
            if runs.is_empty() {
                return Ok(());
            }
            let open: Vec<_> = runs
                .iter()
                .filter(|run| !run.status.is_finished())
                .map(|run| self.engine.attach_listed(run))
                .collect();
            let ends = futures_util::stream::iter(open).map(|run| async move {
                unless_deleted(run.terminate("it is being deleted").await).map(drop)
            });
            ends.buffer_unordered(CALLS_AT_ONCE).try_collect::<()>().await?;
            self.let_feeds_catch_up().await?;
            self.delete_finished(runs).await?;
        }
    }

    /// Deletes one run for a client in another process, which cannot wait for this worker's feeds and
    /// may not have its stores.
    #[doc(hidden)]
    pub async fn delete_for_remote(&self, run: &RunRef) -> Result<()> {
        let info = self.engine.backend().describe(run).await?.info;
        let has_more_to_delete =
            !self.feeds.of_stores.is_empty() || info.labels.contains_key(SESSION_LABEL);
        if info.status.is_finished() && has_more_to_delete {
            return self.with_summaries(&info, &[], self.delete_finished(vec![info.clone()])).await;
        }
        Ok(self.engine.backend().delete(run).await?)
    }

    /// A sink that is too slow misses the events.
    async fn let_feeds_catch_up(&self) -> Result<()> {
        if let Ok(flushed) = timeout(SINK_WAIT, self.feeds.all.flush()).await {
            return flushed;
        }
        tracing::warn!("a subscriber or sink lags, and may miss events of what is being deleted");
        Ok(())
    }

    pub(crate) async fn delete_finished(&self, runs: Vec<RunInfo>) -> Result<()> {
        if runs.is_empty() {
            return Ok(());
        }
        self.let_stores_catch_up().await?;
        let deletions = futures_util::stream::iter(runs).map(|run| self.delete_one(run));
        deletions.buffer_unordered(CALLS_AT_ONCE).try_collect().await
    }

    /// A feed that still has events of a run in hand would write them back after their deletion.
    async fn let_stores_catch_up(&self) -> Result<()> {
        let lags = |_| {
            Error::store_unavailable(
                "it has not caught up with the log, so it cannot be deleted from",
            )
        };
        timeout(STORE_WAIT, self.feeds.of_stores.flush()).await.map_err(lags)?
    }

    async fn delete_one(&self, run: RunInfo) -> Result<()> {
        if let Some(agent_id) = run.labels.get(AGENT_LABEL) {
            self.delete_copies(agent_id, &run.run_id).await?;
        }
        unless_deleted(self.engine.attach_listed(&run).delete().await).map(drop)
    }

    async fn delete_copies(&self, agent_id: &str, run_id: &str) -> Result<()> {
        self.stores.memory.delete(agent_id, run_id).await?;
        self.stores.run_log.delete(run_id).await?;
        self.stores.runs.delete(run_id).await
    }
}
