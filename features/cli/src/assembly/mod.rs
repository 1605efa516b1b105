//! From settings to a runtime.

mod agents;
mod context;
mod mcp;
mod models;
mod patterns;

use std::collections::BTreeMap;
use std::time::Duration;

use cairnflow_engine::{self as engine, Engine};
use cairnflow_mcp::McpClient;
use cairnflow_runtime::{Error, Runtime, RuntimeBuilder};
use futures_util::future::{join_all, try_join_all};

pub(crate) use agents::{Outline, agent_id};

use crate::config::Config;
use crate::problem::{Problem, Result};

/// What to do in place of starting a run here, if a server holds the log.
pub(crate) const START_OVER_HTTP: &str = "start the run with POST /v1/runs";

pub(crate) struct Assembly {
    builder: RuntimeBuilder,
    servers: Servers,
    pub outlines: Vec<Outline>,
}

/// The MCP servers that have been started or reached.
pub(crate) struct Servers(Vec<McpClient>);

impl Servers {
    pub async fn close(self) {
        join_all(self.0.iter().map(McpClient::close)).await;
    }
}

impl Assembly {
    /// What can be checked without starting a server is checked first.
    pub async fn of(config: &Config) -> Result<Self> {
        let (settings, source) = (&config.settings, &config.source);
        let mut models = BTreeMap::new();
        for (name, model) in &settings.models {
            models.insert(name.clone(), models::build(source, name, model).await?);
        }
        let mut planners = Vec::new();
        let prompts = agents::prompts(config).await?;
        for agent in settings.agents.values() {
            let planner = agents::planner(source, agent, &models, &prompts).await?;
            planners.push((planner, context::policy(source, agent, &models)?));
        }
        let connecting =
            settings.mcp.iter().map(|(name, server)| mcp::connect(source, name, server));
        let (servers, offered): (Vec<_>, Vec<_>) =
            try_join_all(connecting).await?.into_iter().unzip();
        let offered: Vec<_> =
            offered.into_iter().flatten().chain(agents::as_tools(config)).collect();

        let (mut builder, mut outlines) =
            (prompts.into_values().fold(Runtime::builder(), RuntimeBuilder::prompt), Vec::new());
        for ((name, agent), (planner, context)) in settings.agents.iter().zip(planners) {
            let (agent, outline) = agents::build(source, name, agent, planner, &offered).await?;
            builder = builder.agent(agent.context(context));
            outlines.push(outline);
        }
        builder = settings.retention.iter().fold(builder, |builder, age| builder.retention(age.0));
        Ok(Self { builder, servers: Servers(servers), outlines })
    }

    /// Opens the log. `grace` is how long a shutdown lets calls go on. `over_http` tells the user what
    /// to do instead, if a server holds the log.
    pub async fn open(
        self,
        config: &Config,
        grace: Duration,
        over_http: &str,
    ) -> Result<(Runtime, Servers)> {
        let builder = self.builder.engine(Engine::builder().shutdown_grace(grace));
        match builder.open(config.log()).await {
            Err(Error::Engine(locked @ engine::Error::Locked { .. })) => {
                Err(Problem::wrong_use(format_args!(
                    "{locked}. Stop that worker, or if it is `cairnflow serve`, {over_http}."
                )))
            }
            opened => Ok((opened?, self.servers)),
        }
    }

    /// Opens the runtime with no log, which shows what only all its parts together can.
    pub async fn try_out(self) -> Result<()> {
        let opened = self.builder.in_memory().await.map(drop).map_err(Problem::from);
        self.servers.close().await;
        opened
    }
}
