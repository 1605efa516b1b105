use std::collections::{BTreeMap, BTreeSet};

use cairnflow_engine::client::{Content, RunDescription, RunInfo, Scope, Waiting};
use cairnflow_engine::{self as engine, Cursor, ParkReason, Payload, RunHandle, Update};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{CALLS_AT_ONCE, RuntimeClient};
use crate::agent_loop::{AGENT_WORKFLOW, ANSWER, PAUSE, Pause, RESUME, WAS_ANSWERED};
use crate::awaits::{
    Answer, Decision, ExternalResult, PendingAwait, Requester, Resolution, Resume,
};
use crate::error::{Error, Result, unless_deleted};
use crate::events::{EventStream, Hook, HookStream, Phase, Profile, RunNews, events_of, hooks_of};
use crate::model::Message;
use crate::names::{depth_of, tree_label, with_headroom};
use crate::outcome::{RunError, RunOutcome};
use crate::prompt::PromptRef;
use crate::store::{RunRecord, RunStatus};
use crate::worker::changes_status;

/// An agent run. Dropping the handle does nothing to it.
#[derive(Debug, Clone)]
pub struct AgentRun {
    client: RuntimeClient,
    run: RunHandle<RunOutcome>,
}

/// Why a run, with its children, cannot go on by itself.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Stop {
    /// It has ended.
    Finished(RunOutcome),
    /// These need an answer.
    Awaiting(Vec<PendingAwait>),
    /// A run of the tree is paused by hand.
    #[non_exhaustive]
    Paused {
        /// Which: the one to resume.
        run_id: String,
        /// Why.
        reason: String,
        /// Who paused it.
        by: Requester,
    },
    /// A run of the tree is parked.
    #[non_exhaustive]
    Parked {
        /// Which.
        run_id: String,
        /// Why.
        reason: ParkReason,
    },
}

/// A run's record, and what takes reading its events.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AgentRunDescription {
    /// The record.
    pub record: RunRecord,
    /// Its phase, once it has begun.
    pub phase: Option<Phase>,
    /// The prompts that it has rendered, each once.
    pub prompt_refs: Vec<PromptRef>,
    /// The children that it has started.
    pub child_run_ids: Vec<String>,
    /// Why it is parked, if it is.
    pub parked: Option<ParkReason>,
}

impl AgentRun {
    pub(super) fn new(client: RuntimeClient, run: RunHandle<RunOutcome>) -> Self {
        Self { client, run }
    }

    /// Whether the call that returned this handle created the run.
    pub fn is_new(&self) -> bool {
        self.run.is_new()
    }

    /// The run's id.
    pub fn id(&self) -> &str {
        self.run.id()
    }

    /// Waits until the run has ended, however long its awaits take. A failure is [`Error::Failed`].
    pub async fn result(&self) -> Result<RunOutcome> {
        match self.run.result().await {
            Err(engine::Error::Failed(failure)) if failure.is_canceled() => {
                Ok(RunOutcome::canceled().of_run(self.id()))
            }
            Err(engine::Error::Failed(failure)) => {
                Err(Error::Failed(Box::new(RunError::of(&failure).of_run(self.id()))))
            }
            outcome => Ok(outcome?.of_run(self.id())),
        }
    }

    /// Waits until the run has ended or needs someone. A failure is [`Error::Failed`].
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> cairnflow_runtime::Result<()> {
    /// use cairnflow_runtime::{Agent, Decision, Plan, PlanInput, Runtime, Stop, Tool};
    ///
    /// let planner = async |_, input: PlanInput| match input.results().first() {
    ///     None => Ok(Plan::call("door.lock.open", ())),
    ///     Some(result) => Ok(Plan::answer(if result.denied { "Shut." } else { "Open." })),
    /// };
    /// let open = Tool::new("door.lock.open", async |_, (): ()| Ok(())).confirm("Open the door?");
    /// let runtime = Runtime::builder().agent(Agent::new("door.keeper", planner).tool(open)).in_memory().await?;
    /// runtime.create_session("ada").await?;
    ///
    /// let run = runtime.agent("door.keeper").start("ada", "Let me in.").await?;
    /// while let Stop::Awaiting(pending) = run.next_stop().await? {
    ///     let request = &pending[0].request;
    ///     assert_eq!(request.prompt(), "Open the door?");
    ///     run.provide_confirmation(request.id(), Decision::approve("user:bob")).await?;
    /// }
    /// assert_eq!(run.result().await?.text(), Some("Open."));
    /// # runtime.shutdown().await }
    /// ```
    pub async fn next_stop(&self) -> Result<Stop> {
        let mut events = self.client.engine.subscribe(self.tree().await?.0).live_only().await?;
        loop {
            if let Some(stop) = self.stop_now().await? {
                return Ok(stop);
            }
            loop {
                let event = match events.try_next().await {
                    // The next look says that the run is gone.
                    Err(engine::Error::Deleted) => break,
                    event => event?.ok_or(engine::Error::ShutDown)?,
                };
                let is_pause = |news: &RunNews| matches!(news.event().hook, Hook::RunPaused { .. });
                if matches!(&event.content, Content::Entry(entry) if changes_status(entry))
                    || RunNews::of(&event).iter().any(is_pause)
                {
                    break;
                }
            }
        }
    }

    async fn stop_now(&self) -> Result<Option<Stop>> {
        let open = self.open_tree().await?;
        if open.is_empty() {
            return self.result().await.map(|outcome| Some(Stop::Finished(outcome)));
        }
        if let Some((run, reason)) = open.iter().find_map(|run| Some((run, run.parked.clone()?))) {
            return Ok(Some(Stop::Parked { run_id: run.info.run_id.to_string(), reason }));
        }
        Ok(match self.client.waits_of(paused_among(open)).await? {
            (awaits, _) if !awaits.is_empty() => Some(Stop::Awaiting(awaits)),
            (_, paused) => paused,
        })
    }

    /// The run and those below it, if it is open, level by level. It asks each for its children,
    /// since another engine's lists may lag.
    async fn open_tree(&self) -> Result<Vec<RunDescription>> {
        let (mut level, mut open) = (vec![self.agent_run().await?], Vec::new());
        while !level.is_empty() {
            level.retain(|run| !run.info.status.is_finished());
            let children: Vec<_> = (level.iter().flat_map(|run| &run.waiting))
                .filter_map(|wait| match wait {
                    Waiting::Child { run_id, .. } => {
                        Some(self.client.engine.attach(run_id.clone()?))
                    }
                    _ => None,
                })
                .collect();
            open.append(&mut level);
            let described = stream::iter(children)
                .map(|child| async move { unless_deleted(child.describe().await) });
            let described: Vec<_> = described.buffered(CALLS_AT_ONCE).try_collect().await?;
            level.extend(described.into_iter().flatten());
        }
        Ok(open)
    }

    /// What the run and all runs below it are waiting for, its own first.
    pub async fn awaits(&self) -> Result<Vec<PendingAwait>> {
        Ok(self.client.waits_of(paused_among(self.open_tree().await?)).await?.0)
    }

    /// Approves or denies a tool call.
    ///
    /// As with every answer, a wrong id or a malformed answer is [`Error::Refused`] and the run
    /// keeps waiting. The same answer again succeeds, even after the run has ended, and a contrary
    /// one is refused. An empty id will do if the run has had only one await of that kind.
    pub async fn provide_confirmation(&self, await_id: &str, decision: Decision) -> Result<()> {
        self.answer(await_id, Answer::Confirmation(decision)).await
    }

    /// Answers a clarification. Unless the text is empty, it becomes a user message.
    pub async fn provide_clarification(
        &self,
        await_id: &str,
        text: impl Into<String>,
    ) -> Result<()> {
        self.answer(await_id, Answer::Clarification(text.into())).await
    }

    /// Answers questions, with a pair of question id and option id for each choice.
    pub async fn provide_answers(&self, await_id: &str, choices: &[(&str, &str)]) -> Result<()> {
        let mut chosen = BTreeMap::<_, BTreeSet<_>>::new();
        for &(question, option) in choices {
            chosen.entry(question.to_owned()).or_default().insert(option.to_owned());
        }
        self.answer(await_id, Answer::Questions(chosen)).await
    }

    /// Gives the results of external tool calls: exactly one for each.
    pub async fn provide_tool_results(
        &self,
        await_id: &str,
        mut results: Vec<ExternalResult>,
    ) -> Result<()> {
        results.sort_by(|a, b| a.tool_call_id.cmp(&b.tool_call_id));
        self.answer(await_id, Answer::ExternalTools(results)).await
    }

    /// Says what became of a call whose outcome is unknown.
    pub async fn provide_resolution(&self, await_id: &str, resolution: Resolution) -> Result<()> {
        self.answer(await_id, Answer::Resolution(resolution)).await
    }

    async fn answer(&self, await_id: &str, answer: Answer) -> Result<()> {
        let request = (await_id.to_owned(), answer);
        match self.update(ANSWER, &request).await {
            Err(Error::Finished(_))
                if self.run.query(WAS_ANSWERED, &request).await.is_ok_and(|was| was) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Pauses the run once what is under way has ended, and before anything more begins. Its policy
    /// must [allow interrupts](crate::RunPolicy::interrupts_allowed). Pausing twice is one pause.
    /// A child that is under way goes on, unless it is paused itself.
    pub async fn pause(&self, reason: impl Into<String>, by: impl Into<Requester>) -> Result<()> {
        self.update(PAUSE, &Pause { reason: reason.into(), by: by.into() }).await
    }

    /// Ends a manual pause. Without one it is refused, so messages are never added twice.
    pub async fn resume(&self, resume: Resume) -> Result<()> {
        self.update(RESUME, &resume).await
    }

    async fn update<I: Serialize>(&self, update: Update<I, ()>, input: &I) -> Result<()> {
        Payload::encode_within(
            input,
            &with_headroom(self.client.engine.backend().limits()),
            "the answer",
        )?;
        match self.run.update(update, input).await {
            Err(engine::Error::Failed(failure)) => Err(Error::refused(&failure)),
            outcome => Ok(outcome?),
        }
    }

    /// Takes a failed run on from its last good step, in a new run that takes its place in the
    /// session. No finished tool runs again, and no approval is asked for again.
    ///
    /// It is safe to repeat: while a retry is open or has not failed, that is the run returned.
    pub async fn retry(&self) -> Result<AgentRun> {
        self.client.retry_agent_run(self.agent_run().await?.info).await
    }

    /// Asks the run and its children to cancel. Does nothing to a finished run.
    pub async fn cancel(&self) -> Result<()> {
        Ok(self.run.cancel().await?)
    }

    /// The run's events: stored ones first, then live ones, up to its `run_stream_end`. Pass
    /// [`Cursor::START`], or the id of the last event that you had.
    pub async fn events(&self, profile: Profile, after: Cursor) -> Result<EventStream> {
        let (tree, info) = self.tree().await?;
        let call = match profile.shows_children() {
            true => self.client.engine.subscribe(tree),
            false => self.run.subscribe(),
        };
        // The cursor may be past the end marker, which would then never come.
        let call = if info.status.is_finished() { call.stored_only() } else { call };
        events_of(call, Some(self.id().to_owned()), profile, after).await
    }

    /// The run's own hook events: stored ones first, then live ones, until it has ended.
    pub async fn hooks(&self, after: Cursor) -> Result<HookStream> {
        hooks_of(self.run.subscribe(), after).await
    }

    /// The whole conversation, with that of any runs that this one continues. No edit changes it.
    pub async fn transcript(&self) -> Result<Vec<Message>> {
        self.client.transcript_of(self.id()).await
    }

    /// The run in detail, from the log itself.
    pub async fn describe(&self) -> Result<AgentRunDescription> {
        let description = self.run.describe().await?;
        let record = RunRecord::of(description.info)
            .ok_or_else(|| Error::RunNotFound(self.id().to_owned()))?;
        let mut described = AgentRunDescription {
            record,
            phase: None,
            prompt_refs: Vec::new(),
            child_run_ids: Vec::new(),
            parked: description.parked,
        };
        let mut hooks = hooks_of(self.run.subscribe().stored_only(), Cursor::START).await?;
        while let Some(event) = hooks.next().await {
            let hook = match event {
                // An engine without a log gets a run's events from its code.
                Err(Error::Engine(engine::Error::Parked { .. })) => break,
                event => event?.hook,
            };
            match hook {
                Hook::RunPhaseChanged { phase } => described.phase = Some(phase),
                Hook::RunCompleted(progress) => described.phase = Some(progress.phase),
                Hook::ChildRunLinked(link) => described.child_run_ids.push(link.child_run_id),
                Hook::PromptRendered(prompt) => {
                    let reference =
                        PromptRef { prompt_id: prompt.prompt_id, version: prompt.version };
                    if !described.prompt_refs.contains(&reference) {
                        described.prompt_refs.push(reference);
                    }
                }
                _ => {}
            }
        }
        Ok(described)
    }

    /// The scope of this run and all below it.
    async fn tree(&self) -> Result<(Scope, RunInfo)> {
        let info = self.agent_run().await?.info;
        Ok((Scope::Tree(tree_label(depth_of(&info.labels)), self.id().to_owned()), info))
    }

    async fn agent_run(&self) -> Result<RunDescription> {
        let run = Some(self.run.describe().await?)
            .filter(|run| run.info.workflow == AGENT_WORKFLOW.name());
        run.ok_or_else(|| Error::RunNotFound(self.id().to_owned()))
    }
}

fn paused_among(runs: Vec<RunDescription>) -> Vec<RunInfo> {
    let is_paused = |run: &RunInfo| RunStatus::of(run) == RunStatus::Paused;
    runs.into_iter().map(|run| run.info).filter(is_paused).collect()
}
