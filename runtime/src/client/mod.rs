//! Starting, steering and following agent runs.

mod deletion;
mod retry;
mod run;
mod start;

use std::sync::Arc;

use cairnflow_engine::Error::{Deleted, NotFound, Parked};
use cairnflow_engine::client::{RunInfo, Scope};
use cairnflow_engine::{Client, Cursor, Filter, Subject};
use futures_util::{StreamExt, TryStreamExt};

pub use retry::Retried;
pub use run::{AgentRun, AgentRunDescription, Stop};
pub use start::{AgentClient, StartRun};

use crate::agent_loop::{Pause, WAITS};
use crate::awaits::PendingAwait;
use crate::error::{Error, Result};
use crate::events::{EventStream, HookStream, Profile, events_of, hooks_of};
use crate::model::Message;
use crate::names::{AgentRef, SESSION_LABEL, check_id};
use crate::prompt::{Prompt, PromptOverride, PromptScope};
use crate::store::{CustomStores, Page, RunFilter, RunStatus, Session, StoreSetup, Stores};
use crate::worker::{Conversations, Feeds, Services};

const PAGE_SIZE: usize = 1000;
const CALLS_AT_ONCE: usize = 64;

/// Starts, steers and follows agent runs. It is cheap to clone.
#[derive(Clone)]
pub struct RuntimeClient {
    engine: Client,
    stores: Stores,
    /// The registrations, if this process is the worker.
    services: Option<Arc<Services>>,
    feeds: Feeds,
    /// For a process that is not the worker.
    conversations: Arc<Conversations>,
}

impl RuntimeClient {
    /// A client for a process that runs no agents. Give it the same stores as the worker.
    pub fn new(engine: Client, stores: CustomStores) -> Self {
        let (stores, feeds) = (StoreSetup::new(stores).on(engine.clone()), Feeds::none(&engine));
        Self { stores, engine, services: None, feeds, conversations: Arc::default() }
    }

    pub(crate) fn of_worker(engine: Client, services: Arc<Services>, feeds: Feeds) -> Self {
        Self {
            stores: services.resources.stores.on(engine.clone()),
            engine,
            services: Some(services),
            feeds,
            conversations: Arc::default(),
        }
    }

    /// The engine beneath, for workflows of your own and for terminating or unparking runs.
    pub fn engine(&self) -> &Client {
        &self.engine
    }

    /// Sessions, run records, the run log, memory and prompt overrides.
    pub fn stores(&self) -> &Stores {
        &self.stores
    }

    /// Creates a session. Doing so again changes nothing, unless it has ended, which is an error.
    pub async fn create_session(&self, id: &str) -> Result<Session> {
        check_id("session id", id)?;
        let backend = self.engine.backend();
        if !backend.keeps_log() && self.stores.sessions.get(id).await?.is_none() {
            // This only spares the session's first turn a list, so the session does not need it.
            if let Err(error) = backend.declare_label(SESSION_LABEL, id).await {
                tracing::debug!(%error, "the engine was not told of a new session");
            }
        }
        active(id, Some(self.stores.sessions.create(id).await?))
    }

    /// Ends a session for good, and asks its open runs to cancel. It is safe to repeat.
    pub async fn end_session(&self, id: &str) -> Result<Session> {
        check_id("session id", id)?;
        let session = self.stores.sessions.end(id).await?;
        let filter = Filter::new().open().label(SESSION_LABEL, id);
        let open = self.engine.backend().newest_runs(&filter, &|_| true, usize::MAX).await?;
        let cancels = futures_util::stream::iter(open)
            .map(|run| async move { self.engine.attach(run.run_id).cancel().await });
        cancels.buffer_unordered(CALLS_AT_ONCE).try_collect::<()>().await?;
        Ok(session)
    }

    /// The ids of the agents that this process runs.
    pub fn agent_ids(&self) -> impl Iterator<Item = &str> {
        self.services.iter().flat_map(|services| services.agents.keys()).map(String::as_str)
    }

    /// A client for one agent's runs.
    pub fn agent(&self, agent: impl Into<AgentRef>) -> AgentClient {
        AgentClient { client: self.clone(), agent: agent.into() }
    }

    /// A handle on a run, also one that was started before a restart. Nothing is checked until it
    /// is used.
    pub fn attach(&self, run_id: &str) -> AgentRun {
        AgentRun::new(self.clone(), self.engine.attach(run_id).returning())
    }

    /// What the paused runs that the filter admits are waiting for. `limit` counts runs, newest
    /// first, so a page may hold more awaits than that. Only the last page can be empty.
    pub async fn awaits(
        &self,
        filter: &RunFilter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<PendingAwait>> {
        let Some(mut filter) = filter.of_agents().filter(|it| it.admits_status(RunStatus::Paused))
        else {
            return Ok(Page::new(Vec::new(), None));
        };
        filter.statuses = vec![RunStatus::Paused];
        let mut after = after.map(str::to_owned);
        loop {
            let paused = filter.list(&self.engine, after.as_deref(), limit).await?;
            let awaits = self.waits_of(paused.items).await?.0;
            // Runs that were paused by hand ask nothing.
            if !awaits.is_empty() || paused.next.is_none() {
                return Ok(Page::new(awaits, paused.next));
            }
            after = paused.next;
        }
    }

    /// The events of all runs in a session: stored ones first, then live ones. Pass
    /// [`Cursor::START`], or the id of the last event that you had.
    pub async fn session_events(
        &self,
        session_id: &str,
        profile: Profile,
        after: Cursor,
    ) -> Result<EventStream> {
        check_id("session id", session_id)?;
        self.stores
            .sessions
            .get(session_id)
            .await?
            .ok_or_else(|| Error::SessionNotFound(session_id.to_owned()))?;
        events_of(
            self.engine.subscribe(Scope::Label(SESSION_LABEL.to_owned(), session_id.to_owned())),
            None,
            profile,
            after,
        )
        .await
    }

    /// The hook events of all runs: stored ones first, then live ones.
    pub async fn hooks(&self, after: Cursor) -> Result<HookStream> {
        hooks_of(self.engine.subscribe(Scope::All), after).await
    }

    /// Uses `prompt` in place of the registered one with its id, for runs in `scope`, from their
    /// next render on.
    pub async fn override_prompt(
        &self,
        prompt: Prompt,
        scope: PromptScope,
    ) -> Result<PromptOverride> {
        scope.check()?;
        let (entry, _) = prompt.into_override(scope)?;
        self.services.iter().try_for_each(|services| {
            services.resources.prompts.require(&entry.prompt_id).map(drop)
        })?;
        self.stores.prompts.add(&entry).await.map(|()| entry)
    }

    pub(crate) fn require_log(&self, what: &'static str) -> Result<()> {
        let unsupported = cairnflow_engine::Error::unsupported(what);
        self.engine.backend().keeps_log().then_some(()).ok_or(unsupported.into())
    }

    async fn require_active(&self, session_id: &str) -> Result<()> {
        active(session_id, self.stores.sessions.get(session_id).await?).map(drop)
    }

    pub(crate) async fn all_runs(&self, filter: &Filter) -> Result<Vec<RunInfo>> {
        let (mut runs, mut after) = (Vec::new(), None::<String>);
        loop {
            let page = self.engine.list(filter, after.as_deref(), PAGE_SIZE).await?;
            runs.extend(page.items);
            after = page.next;
            if after.is_none() {
                return Ok(runs);
            }
        }
    }

    /// The runs' awaits, and the first manual pause among them.
    async fn waits_of(&self, runs: Vec<RunInfo>) -> Result<(Vec<PendingAwait>, Option<Stop>)> {
        let queries = futures_util::stream::iter(runs).map(|run| async move {
            match self.engine.attach(run.run_id.clone()).query(WAITS, &()).await {
                // It was parked or deleted after it was listed, and can take no answer.
                Err(Parked { .. } | NotFound { kind: Subject::Run, .. } | Deleted) => {
                    Ok((run, Default::default()))
                }
                waits => waits.map(|waits| (run, waits)),
            }
        });
        let (mut awaits, mut paused) = (Vec::new(), None);
        for (run, waits) in queries.buffered(CALLS_AT_ONCE).try_collect::<Vec<_>>().await? {
            let stop =
                |Pause { reason, by }| Stop::Paused { run_id: run.run_id.to_string(), reason, by };
            paused = paused.or(waits.pause.map(stop));
            awaits.extend(
                waits
                    .awaits
                    .into_iter()
                    .map(|request| PendingAwait { run_id: run.run_id.to_string(), request }),
            );
        }
        Ok((awaits, paused))
    }

    async fn transcript_of(&self, run_id: &str) -> Result<Vec<Message>> {
        let info = self.engine.attach(run_id).describe().await?.info;
        self.conversations().so_far(&self.engine, &info).await
    }

    pub(crate) fn conversations(&self) -> &Conversations {
        self.services.as_ref().map_or(&self.conversations, |services| &services.conversations)
    }
}

fn active(id: &str, session: Option<Session>) -> Result<Session> {
    match session {
        Some(session) if session.ended_at.is_none() => Ok(session),
        Some(_) => Err(Error::SessionEnded(id.to_owned())),
        None => Err(Error::SessionNotFound(id.to_owned())),
    }
}

impl std::fmt::Debug for RuntimeClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RuntimeClient")
            .field("is_worker", &self.services.is_some())
            .finish_non_exhaustive()
    }
}
