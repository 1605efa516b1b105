//! The runtime's part of retention: sessions, summaries, and runs of which other stores have copies.

use std::collections::BTreeMap;
use std::time::Duration;

use cairnflow_engine::client::{Content, RunInfo};
use cairnflow_engine::{Cursor, Filter, Timestamp};

use crate::client::RuntimeClient;
use crate::error::Result;
use crate::names::SESSION_LABEL;
use crate::store::Session;
use crate::worker::{delete_summaries, expire_summaries};

/// Each event names the sessions that are about to be deleted, since one that a crash leaves half
/// deleted is in no list. Its time is the engine's own.
const SWEEPS: &str = "cairnflow.sweeps";
const PAGE_SIZE: usize = 256;

pub(crate) struct Retention {
    pub client: RuntimeClient,
    pub age: Duration,
    /// False if the engine does.
    pub deletes_runs: bool,
}

impl Retention {
    pub async fn keep_up(self) {
        let pause = (self.age / 4).clamp(Duration::from_secs(1), Duration::from_secs(24 * 3600));
        let mut last_deletion = Cursor::START;
        loop {
            if let Err(error) = self.sweep(&mut last_deletion).await {
                tracing::error!(%error, "retention failed, and will be tried again");
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn sweep(&self, last_deletion: &mut Cursor) -> Result<()> {
        let engine = self.client.engine();
        if let Some(Content::Published { event, .. }) =
            engine.latest(SWEEPS).await?.map(|mark| mark.content)
        {
            self.delete_sessions(event.payload.decode()?).await?;
        }
        engine.publish::<[Session]>(SWEEPS, "sweep", &[]).await?;
        let now = engine.latest(SWEEPS).await?.map_or(Timestamp::default(), |mark| mark.at);
        if self.deletes_runs {
            self.sweep_runs(now).await?;
        }
        self.sweep_sessions(now).await?;
        // Deleting the marks alone would call for a compaction with nothing else to do.
        if engine.last_deletion().await? != *last_deletion {
            engine.delete_events(SWEEPS, ..).await?;
            *last_deletion = engine.last_deletion().await?;
        }
        Ok(())
    }

    async fn sweep_runs(&self, now: Timestamp) -> Result<()> {
        let old = Filter::new().started_before(self.expiry(now));
        let mut after = None::<String>;
        loop {
            let mut page = self.client.engine().list(&old, after.as_deref(), PAGE_SIZE).await?;
            page.items.retain(|run| run.status.is_finished() && run.updated_at + self.age <= now);
            let expired = self.without_held(page.items).await?;
            self.client.delete_finished(expired).await?;
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// An open run keeps those of its session that had not expired when it started.
    async fn without_held(&self, runs: Vec<RunInfo>) -> Result<Vec<RunInfo>> {
        let mut oldest_starts = BTreeMap::new();
        let mut expired = Vec::new();
        for run in runs {
            if let Some(session_id) = run.labels.get(SESSION_LABEL) {
                if !oldest_starts.contains_key(session_id) {
                    let filter = Filter::new().open().label(SESSION_LABEL, session_id);
                    let open = self.client.all_runs(&filter).await?;
                    let oldest_start = open.iter().map(|open| open.started_at).min();
                    oldest_starts.insert(session_id.clone(), oldest_start);
                }
                if oldest_starts[session_id].is_some_and(|start| run.updated_at + self.age > start)
                {
                    continue;
                }
            }
            expired.push(run);
        }
        Ok(expired)
    }

    fn expiry(&self, now: Timestamp) -> Timestamp {
        let age = self.age.as_millis().try_into().unwrap_or(u64::MAX);
        Timestamp::from_millis(now.as_millis().saturating_sub(age))
    }

    async fn sweep_sessions(&self, now: Timestamp) -> Result<()> {
        let mut after = None;
        loop {
            let mut page = self.client.stores().sessions.list(after.as_deref(), PAGE_SIZE).await?;
            for session in page.items.iter().filter(|it| it.created_at + self.age <= now) {
                expire_summaries(self.client.engine(), &session.id, self.expiry(now)).await?;
            }
            page.items.retain(|session| session.ended_at.is_some_and(|at| at + self.age <= now));
            if !page.items.is_empty() {
                self.client.engine().publish(SWEEPS, "sweep", &page.items).await?;
                self.delete_sessions(page.items).await?;
            }
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn delete_sessions(&self, expired: Vec<Session>) -> Result<()> {
        let stores = self.client.stores();
        for session in expired {
            let runs = self
                .client
                .engine()
                .list(&Filter::new().label(SESSION_LABEL, &session.id), None, 1)
                .await?;
            // Someone may have deleted it meanwhile, and given its id to a new one.
            if runs.items.is_empty()
                && stores.sessions.get(&session.id).await?.as_ref() == Some(&session)
            {
                delete_summaries(self.client.engine(), &session.id).await?;
                stores.prompts.delete_for_session(&session.id).await?;
                stores.sessions.delete(&session.id).await?;
            }
        }
        Ok(())
    }
}
