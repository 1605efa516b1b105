use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::fs::{FileSystem, MemoryFs, OsFs};
use cairnflow_engine::storage::{BackedUp, Compacted};
use cairnflow_engine::{Builder, Stats};
use tokio::task::JoinSet;

use crate::agent::Agent;
use crate::agent_loop::{FIRST_VERSION, LATEST_VERSION, workflows_preferring};
use crate::client::RuntimeClient;
use crate::error::{Error, Result};
use crate::events::{HookSubscriber, Profile, StreamSink};
use crate::host::{AgentEngine, Embedded, RunningEngine};
use crate::model::ModelClient;
use crate::names::{AgentRef, SESSION_LABEL, check_id};
use crate::planner::{Resources, SharedHeads};
use crate::policy::{PolicyEngine, RunPolicy};
use crate::prompt::{Baselines, Prompt};
use crate::retention::Retention;
use crate::store::{CustomStores, StoreSetup};
use crate::tool::{Confirmation, Kind};
use crate::worker::{
    Consumer, Conversations, Delivery, HookFeed, Pumps, Services, SinkFeed, store_feeds,
};

/// Runs agents in this process. It dereferences to its [`RuntimeClient`].
///
/// Dropping it stops everything at once; [`Runtime::shutdown`] lets work under way finish. Either
/// way, open runs go on when it is next opened.
///
/// ```
/// # #[tokio::main] async fn main() -> cairnflow_runtime::Result<()> {
/// use cairnflow_runtime::{Agent, Plan, Runtime};
///
/// let greeter = Agent::new("door.greeter", async |_, _| Ok(Plan::answer("Hello.")));
/// let runtime = Runtime::builder().agent(greeter).in_memory().await?; // or .open("./data")
/// runtime.create_session("ada").await?;
/// runtime.agent("door.greeter").start("ada", "Hi.").id("first").await?;
/// assert_eq!(runtime.attach("first").result().await?.text(), Some("Hello."));
/// runtime.shutdown().await
/// # }
/// ```
pub struct Runtime {
    client: RuntimeClient,
    services: Arc<Services>,
    pumps: Pumps,
    delivery: Delivery,
    /// Dropping it stops the sweep.
    retention: JoinSet<()>,
    engine: Box<dyn RunningEngine>,
}

impl Runtime {
    /// Begins setting up a runtime.
    pub fn builder() -> RuntimeBuilder {
        RuntimeBuilder::default()
    }

    /// A client that can be cloned and sent anywhere. It does not keep the runtime alive.
    pub fn client(&self) -> RuntimeClient {
        self.client.clone()
    }

    /// Changes what `changes` sets, for the agent's later runs in this process. Runs that have
    /// begun keep their policy, and a restart forgets the change.
    pub fn override_policy(&self, agent: impl Into<AgentRef>, changes: RunPolicy) -> Result<()> {
        let agent = agent.into();
        changes.validate()?;
        self.services
            .agents
            .get(agent.id())
            .ok_or_else(|| Error::AgentNotFound(agent.id().to_owned()))?
            .override_policy(changes);
        Ok(())
    }

    /// The engine's load right now.
    pub async fn stats(&self) -> Result<Stats> {
        Ok(self.engine.stats().await?)
    }

    /// Compacts the log now, while runs go on. When it returns, the folder holds no byte of what
    /// was deleted before the call.
    pub async fn compact(&self) -> Result<Compacted> {
        Ok(self.engine.compact().await?)
    }

    /// Copies the log into a new or empty folder, while runs go on. To restore it, open it.
    pub async fn backup(&self, to: impl AsRef<Path>) -> Result<BackedUp> {
        Ok(self.engine.backup(to.as_ref()).await?)
    }

    /// Waits until all subscribers, sinks and stores have had what was recorded before the call.
    /// While one of them is failing, it keeps waiting.
    pub async fn flush(&self) -> Result<()> {
        self.client.require_log("waiting for subscribers, sinks and stores")?;
        self.pumps.progress.flush().await
    }

    /// Gives subscribers, sinks and stores up to 5 s to catch up, closes them, and shuts the engine
    /// down.
    pub async fn shutdown(mut self) -> Result<()> {
        self.retention.abort_all();
        self.pumps.shutdown().await;
        let stopped = self.engine.shutdown().await;
        self.delivery.close().await;
        Ok(stopped?)
    }
}

impl Deref for Runtime {
    type Target = RuntimeClient;

    fn deref(&self) -> &RuntimeClient {
        &self.client
    }
}

/// Sets up a [`Runtime`]. Opening consumes it, so nothing can be registered once runs can start
/// or recover. A mistake, such as a bad template, is reported by opening.
#[derive(Default)]
#[must_use = "a builder does nothing until it is opened"]
pub struct RuntimeBuilder {
    agents: Vec<Agent>,
    models: Vec<(String, Arc<dyn ModelClient>)>,
    prompts: Vec<Prompt>,
    confirmations: BTreeMap<String, Confirmation>,
    policy_engine: Option<Arc<dyn PolicyEngine>>,
    consumers: Vec<(String, Box<dyn Consumer>)>,
    stores: CustomStores,
    engine: Builder,
    retention: Option<Duration>,
    engine_deletes_runs: bool,
    trace_content: bool,
    loop_version: Option<u32>,
}

impl RuntimeBuilder {
    /// Registers an agent.
    pub fn agent(mut self, agent: Agent) -> Self {
        self.agents.push(agent);
        self
    }

    /// Registers a model for [`PlannerContext::model`](crate::PlannerContext::model).
    pub fn model(mut self, id: impl Into<String>, model: impl ModelClient) -> Self {
        self.models.push((id.into(), Arc::new(model)));
        self
    }

    /// Registers a baseline prompt.
    pub fn prompt(mut self, prompt: Prompt) -> Self {
        self.prompts.push(prompt);
        self
    }

    /// Makes a tool need this confirmation, in every agent and in place of any that it declares.
    /// A server that offers the same tool to others knows nothing of this.
    pub fn confirm(
        mut self,
        tool_id: impl Into<String>,
        confirmation: impl Into<Confirmation>,
    ) -> Self {
        self.confirmations.insert(tool_id.into(), confirmation.into());
        self
    }

    /// Has this engine decide on every turn's tool calls.
    pub fn policy_engine(self, engine: impl PolicyEngine) -> Self {
        Self { policy_engine: Some(Arc::new(engine)), ..self }
    }

    /// Adds a hook subscriber. Its cursor is kept under `name`; a new name begins with the log's
    /// first event.
    pub fn subscriber(mut self, name: &str, subscriber: impl HookSubscriber) -> Self {
        self.consumers
            .push((format!("subscriber/{name}"), Box::new(HookFeed(Box::new(subscriber)))));
        self
    }

    /// Adds a stream sink. Its cursor is kept under `name`; a new name begins with the log's first
    /// event.
    pub fn sink(mut self, name: &str, profile: Profile, sink: impl StreamSink) -> Self {
        self.consumers.push((format!("sink/{name}"), Box::new(SinkFeed(Box::new(sink), profile))));
        self
    }

    /// Uses these stores in place of the log's own views.
    pub fn stores(self, stores: CustomStores) -> Self {
        Self { stores, ..self }
    }

    /// Sets up the embedded engine: its queues, limits and clock, and workflows of your own.
    pub fn engine(self, engine: Builder) -> Self {
        Self { engine, ..self }
    }

    /// Deletes each run once it has been finished for `age`, and each session once it has been ended
    /// for as long and has no runs left. A conversation loses its turns as they are deleted, but never
    /// while a run that began in time is open. Stores of your own lose their copies too.
    /// By default nothing is ever deleted.
    pub fn retention(self, age: Duration) -> Self {
        Self { retention: Some(age), ..self }
    }

    /// Begins new runs with this version of the agent loop instead of the latest, so that an older
    /// release can still take them. Set it during a rolling deploy, or for as long as you may go back.
    pub fn loop_version(self, version: u32) -> Self {
        Self { loop_version: Some(version), ..self }
    }

    /// Puts messages, and tools' arguments and results, into spans. By default spans have none.
    pub fn trace_content(self) -> Self {
        Self { trace_content: true, ..self }
    }

    fn take_engine(&mut self) -> Builder {
        // The engine is quicker at it, but knows nothing of copies in other stores.
        self.engine_deletes_runs = !self.stores.has_copies_of_runs();
        let age = self.retention.filter(|_| self.engine_deletes_runs);
        let engine = std::mem::take(&mut self.engine).retention_hold(SESSION_LABEL);
        age.into_iter().fold(engine, Builder::retention)
    }

    /// Opens the log in `folder`, creating both if need be, and carries on with every open run.
    pub async fn open(mut self, folder: impl AsRef<Path>) -> Result<Runtime> {
        let engine = Embedded::<OsFs> {
            builder: self.take_engine(),
            fs: None,
            folder: folder.as_ref().to_owned(),
        };
        self.launch_on(engine).await
    }

    /// Opens the same runtime with no files. All is lost when it is dropped.
    pub async fn in_memory(self) -> Result<Runtime> {
        self.open_on(MemoryFs::new(), "/log").await
    }

    /// Opens a log on another file system, such as a
    /// [`SimDisk`](cairnflow_engine::testing::SimDisk).
    pub async fn open_on(
        mut self,
        fs: impl FileSystem,
        folder: impl AsRef<Path>,
    ) -> Result<Runtime> {
        let engine = Embedded {
            builder: self.take_engine(),
            fs: Some(fs),
            folder: folder.as_ref().to_owned(),
        };
        self.launch_on(engine).await
    }

    fn check_without_log(&self) -> Result<()> {
        if self.stores.sessions.is_none() {
            let reason =
                "this engine keeps no sessions, so give `RuntimeBuilder::stores` a store for them";
            return Err(Error::invalid("stores", reason));
        }
        let unsupported = cairnflow_engine::Error::unsupported("the runtime's retention");
        self.retention.map_or(Ok(()), |_| Err(unsupported.into()))
    }

    /// Runs on another engine. What was given to [`RuntimeBuilder::engine`] is not used.
    pub async fn launch_on(self, engine: impl AgentEngine) -> Result<Runtime> {
        let loop_version = self.loop_version.unwrap_or(LATEST_VERSION);
        if !(FIRST_VERSION..=LATEST_VERSION).contains(&loop_version) {
            let reason = format!("this release has versions {FIRST_VERSION} to {LATEST_VERSION}");
            return Err(Error::invalid(format!("loop version {loop_version}"), reason));
        }
        if !engine.keeps_log() {
            self.check_without_log()?;
        }
        let agents = self
            .agents
            .into_iter()
            .map(|agent| agent.register(&self.confirmations))
            .collect::<Result<Vec<_>>>()?;
        check_unique("agent", agents.iter().map(|agent| &agent.id))?;
        check_unique("model", self.models.iter().map(|(id, _)| id))?;
        check_unique("name", self.consumers.iter().map(|(name, _)| name))?;
        let tools = || agents.iter().flat_map(|agent| &agent.tools);
        // A typing mistake here would leave a dangerous tool without its gate.
        if let Some(id) =
            self.confirmations.keys().find(|id| tools().all(|(known, _)| known != *id))
        {
            return Err(Error::invalid(
                "confirmation",
                format_args!("no agent has the tool {id:?}"),
            ));
        }
        let mut children = tools().filter_map(|(_, tool)| {
            if let Kind::Agent { agent, .. } = &tool.kind { Some(agent) } else { None }
        });
        if let Some(child) = children.find(|child| {
            child.queue.is_none() && agents.iter().all(|agent| agent.id != child.id())
        }) {
            return Err(Error::AgentNotFound(child.id().to_owned()));
        }

        let services = Arc::new(Services {
            agents: agents.into_iter().map(|agent| (agent.id.clone(), Arc::new(agent))).collect(),
            resources: Arc::new(Resources {
                models: self.models.into_iter().collect(),
                prompts: Baselines::new(self.prompts)?,
                stores: StoreSetup::new(self.stores),
                trace_content: self.trace_content,
                shared_heads: SharedHeads::default(),
            }),
            policy_engine: self.policy_engine,
            conversations: Conversations::default(),
            retention: self.retention,
        });
        let feeds = store_feeds(&services.resources.stores.custom);
        let (store_count, mut consumers): (_, Vec<_>) =
            (feeds.len(), feeds.into_iter().chain(self.consumers).collect());
        // Without a log for pumps to follow, the engine brings each run's events.
        let delivery = Delivery::new(if engine.keeps_log() {
            Vec::new()
        } else {
            std::mem::take(&mut consumers)
        });
        let engine = engine
            .launch(
                workflows_preferring(loop_version),
                services.activities().merge(delivery.activities()),
            )
            .await?;
        let client = engine.client();
        let (pumps, mut retention) = (Pumps::start(&client, consumers), JoinSet::new());
        let client = RuntimeClient::of_worker(
            client,
            services.clone(),
            pumps.progress.with_stores_first(store_count),
        );
        if let Some(age) = self.retention {
            retention.spawn(
                Retention { client: client.clone(), age, deletes_runs: !self.engine_deletes_runs }
                    .keep_up(),
            );
        }
        Ok(Runtime { pumps, delivery, retention, client, services, engine })
    }
}

fn check_unique<'a>(what: &str, mut ids: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = BTreeSet::new();
    ids.try_for_each(|id| {
        check_id(what, id)?;
        if seen.insert(id) {
            Ok(())
        } else {
            Err(Error::invalid(format!("{what} {id:?}"), "it is registered twice"))
        }
    })
}

impl std::fmt::Debug for Runtime {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Runtime")
            .field("agents", &self.services.agents.keys())
            .finish_non_exhaustive()
    }
}

impl std::fmt::Debug for RuntimeBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RuntimeBuilder").field("agents", &self.agents).finish_non_exhaustive()
    }
}
