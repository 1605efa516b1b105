use cairnflow_engine::history::Uid;
use cairnflow_engine::{self as engine, Filter, Labels, Name, Payload, Subject};
use futures_util::future::BoxFuture;

use super::{AgentRun, RuntimeClient};
use crate::agent_loop::{AGENT_WORKFLOW, FIRST_VERSION, RunInput, SECOND_VERSION};
use crate::error::{Error, Result};
use crate::model::{Ledger, Message};
use crate::names::{
    AGENT_LABEL, AgentRef, MOST_LABELS, SESSION_LABEL, check_dotted, check_id, check_labels,
    tree_label, with_headroom,
};
use crate::outcome::RunOutcome;
use crate::policy::{RunPolicy, ToolFilter};
use crate::worker::can_be_continued;

/// Starts one agent's runs.
#[derive(Debug, Clone)]
pub struct AgentClient {
    pub(super) client: RuntimeClient,
    pub(super) agent: AgentRef,
}

impl AgentClient {
    /// Starts a run with this message, and waits for its end. The [outcome](RunOutcome::run_id)
    /// has the run's id, and so has the [error](Error::run_id) of a run that fails.
    pub async fn run(&self, session_id: &str, message: impl Into<Message>) -> Result<RunOutcome> {
        self.start(session_id, message).await?.result().await
    }

    /// Starts a run with this message, in a session that has been created.
    pub fn start(&self, session_id: &str, message: impl Into<Message>) -> StartRun {
        StartRun {
            starter: self.clone(),
            session_id: session_id.to_owned(),
            messages: vec![message.into()],
            run_id: None,
            turn_id: None,
            labels: Labels::new(),
            tools: ToolFilter::new(),
            continues: Continues::Nothing,
        }
    }
}

/// A start. Awaiting it gives a handle once the run is durable.
#[derive(Debug)]
#[must_use = "nothing starts unless the call is awaited"]
pub struct StartRun {
    starter: AgentClient,
    session_id: String,
    messages: Vec<Message>,
    run_id: Option<String>,
    turn_id: Option<String>,
    labels: Labels,
    tools: ToolFilter,
    continues: Continues,
}

#[derive(Debug)]
enum Continues {
    Nothing,
    Session,
    Agent,
    Run(String),
}

impl StartRun {
    /// Gives the run this id, which makes the start safe to repeat. The id of a run of another agent
    /// or session is refused.
    pub fn id(self, run_id: impl Into<String>) -> Self {
        Self { run_id: Some(run_id.into()), ..self }
    }

    /// Names the turn of the conversation that the run answers. By default it is the run's id.
    pub fn turn_id(self, turn_id: impl Into<String>) -> Self {
        Self { turn_id: Some(turn_id.into()), ..self }
    }

    /// Adds a label, for searches, policies and prompt scopes. Children inherit it.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Puts these messages before those given so far.
    pub fn after_messages(mut self, earlier: impl IntoIterator<Item = Message>) -> Self {
        self.messages.splice(0..0, earlier);
        self
    }

    /// Narrows the tools that this run is offered and may call. Children inherit the blocks.
    pub fn tools(self, tools: ToolFilter) -> Self {
        Self { tools, ..self }
    }

    /// Goes on from the conversation of the session's latest run that has finished when this one
    /// begins, whichever agent's it is. That conversation is referred to, not copied. Runs that overlap do not see each
    /// other: an agent [in a queue](AgentRef::in_queue) with one run per key takes them in turn.
    pub fn continue_session(self) -> Self {
        Self { continues: Continues::Session, ..self }
    }

    /// Like [`StartRun::continue_session`], but only among this agent's own runs. The model sees
    /// nothing that another agent of the session has said or been told.
    pub fn continue_agent(self) -> Self {
        Self { continues: Continues::Agent, ..self }
    }

    /// Goes on from the conversation of this finished run of the same session.
    pub fn continue_run(self, run_id: impl Into<String>) -> Self {
        Self { continues: Continues::Run(run_id.into()), ..self }
    }

    async fn send(self) -> Result<AgentRun> {
        let AgentClient { client, agent } = &self.starter;
        check_dotted("agent id", agent.id(), "service.agent")?;
        check_id("session id", &self.session_id)?;
        self.run_id.iter().try_for_each(|id| check_id("run id", id))?;
        self.turn_id.iter().try_for_each(|id| check_id("turn id", id))?;
        check_labels(&self.labels, MOST_LABELS)?;
        if Ledger::new(self.messages.clone())?.messages().is_empty() {
            return Err(Error::invalid("messages", "they hold no text or other content"));
        }
        Payload::encode_within(
            &(&self.messages, &self.labels),
            &with_headroom(client.engine.backend().limits()),
            "the run's input",
        )?;
        let policy = client.policy_for(agent)?;
        client.require_active(&self.session_id).await?;

        let continues = self.continued_run().await?;
        let run_id = self.run_id.map_or_else(|| random_id(agent.id()), Ok)?;
        let own_agent_only = matches!(self.continues, Continues::Agent);
        let input = RunInput {
            loop_version: if own_agent_only { SECOND_VERSION } else { FIRST_VERSION },
            agent_id: agent.id().to_owned(),
            session_id: self.session_id,
            turn_id: self.turn_id.unwrap_or_else(|| run_id.clone()),
            labels: self.labels,
            messages: self.messages,
            policy,
            tools: self.tools,
            continues,
            continues_session: matches!(self.continues, Continues::Session | Continues::Agent),
            own_agent_only,
            retries: None,
            caution: None,
            queues: agent.queue.iter().cloned().collect(),
            lineage: None,
        };
        client.launch(&input, &run_id, Labels::new(), agent.queue.clone()).await
    }

    async fn continued_run(&self) -> Result<Option<String>> {
        let Continues::Run(run_id) = &self.continues else { return Ok(None) };
        let run = self.starter.client.engine.attach(run_id.as_str()).describe().await?.info;
        if can_be_continued(&run, &self.session_id) {
            return Ok(Some(run_id.clone()));
        }
        Err(Error::invalid(
            format!("run to continue {run_id:?}"),
            "it is not a run of this session that has begun and finished",
        ))
    }
}

impl RuntimeClient {
    /// The agent's policy, if this process has it. Otherwise the worker supplies it.
    pub(super) fn policy_for(&self, agent: &AgentRef) -> Result<Option<RunPolicy>> {
        let registered = self.services.as_ref().map(|services| services.agents.get(agent.id()));
        // With a log there is only this worker. Elsewhere another may serve the agent's queue.
        let may_be_elsewhere = agent.queue.is_some() && !self.engine.backend().keeps_log();
        if matches!(registered, Some(None)) && !may_be_elsewhere {
            return Err(Error::AgentNotFound(agent.id().to_owned()));
        }
        Ok(registered.flatten().map(|agent| agent.policy()))
    }

    /// Starts a run whose input has been checked. `labels` are the runtime's own.
    pub(super) async fn launch(
        &self,
        input: &RunInput,
        run_id: &str,
        labels: Labels,
        queue: Option<Name>,
    ) -> Result<AgentRun> {
        let mut start = self.engine.start(AGENT_WORKFLOW, input).id(run_id);
        start = input
            .engine_labels(run_id)
            .into_iter()
            .chain(labels)
            .fold(start, |start, (name, value)| start.label(name, value));
        if let Some(queue) = queue {
            start = start.queue(queue).concurrency_key(input.session_id.as_str());
        }
        let run = start.await?;
        if !run.is_new() {
            let labels = run.describe().await?.info.labels;
            if (labels.get(AGENT_LABEL), labels.get(SESSION_LABEL))
                != (Some(&input.agent_id), Some(&input.session_id))
            {
                return Err(engine::Error::already_exists(Subject::Run, run_id).into());
            }
        }
        // Whoever ended or deleted the session meanwhile may have looked too early to see this run.
        match self.require_active(&input.session_id).await {
            Err(Error::SessionEnded(_)) => run.cancel().await?,
            Err(deleted @ Error::SessionNotFound(_)) => {
                return self
                    .delete_all(&Filter::new().label(tree_label(0), run_id), |_| true)
                    .await
                    .and(Err(deleted));
            }
            _ => {}
        }
        Ok(AgentRun::new(self.clone(), run))
    }
}

fn random_id(agent_id: &str) -> Result<String> {
    Ok(format!(
        "{}-{}",
        agent_id.chars().take(48).collect::<String>().replace('.', "-"),
        Uid::random()?
    ))
}

impl IntoFuture for StartRun {
    type Output = Result<AgentRun>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
