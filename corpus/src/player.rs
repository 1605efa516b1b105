//! Takes the steps of scenarios, through the clients of either engine.

use std::time::Duration;

use cairnflow_engine::client::{ActivityPhase, Content, RunInfo, Waiting};
use cairnflow_engine::history::Entry;
use cairnflow_engine::time::{days, minutes};
use cairnflow_engine::{
    Client, Error, Failure, Filter, IdReuse, Overlap, RunHandle, SCHEDULE_LABEL, Status, Timing,
};
use cairnflow_runtime::awaits::{ExternalResult, Requester, Resolution, Resume};
use cairnflow_runtime::model::{Message, Part, Role};
use cairnflow_runtime::policy::ToolFilter;
use cairnflow_runtime::store::CustomStores;
use cairnflow_runtime::{Await, Decision, RuntimeClient, Stop};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::app::{App, LONG, NEVER, SHORT, WORKFLOW, agent_ref};
use crate::scenario::{AgentStart, Scenario, Step, Wait, WorkflowStart};

/// A step that takes longer has failed. It is generous, since test machines can be very busy.
pub(crate) const MAX_STEP_TIME: Duration = minutes(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// More would make a development server miss the [`SHORT`] timers.
pub(crate) const MAX_AT_ONCE: usize = 8;

/// The world outside a worker.
pub struct Player {
    app: App,
    pub(crate) client: RuntimeClient,
    /// A client that has no agents.
    remote: RuntimeClient,
}

/// Polls, since neither engine has an event for every state that a scenario waits for.
pub(crate) async fn until(
    is_reached: impl AsyncFn() -> Result<bool, Failure>,
) -> Result<(), Failure> {
    while !is_reached().await? {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

pub(crate) async fn list(engine: &Client, filter: &Filter) -> Result<Vec<RunInfo>, Failure> {
    let mut page = engine.list(filter, None, 100).await?;
    let mut runs = page.items;
    while let Some(after) = page.next {
        page = engine.list(filter, Some(&after), 100).await?;
        runs.extend(page.items);
    }
    Ok(runs)
}

/// The kinds and payloads of what a run has published so far, with their times.
pub(crate) async fn published(run: &RunHandle) -> Result<Vec<Value>, Error> {
    let events: Vec<_> = run.subscribe().stored_only().await?.try_collect().await?;
    let mut found = Vec::new();
    for logged in events {
        if let Content::Published { event, attempt, .. } = logged.content {
            let payload: Value = event.payload.decode()?;
            let mut event = json!({"timestamp": logged.at, "type": event.kind, "payload": payload});
            if let Some((op, number)) = attempt {
                event["attempt"] = json!({"call": op, "number": number});
            }
            found.push(event);
        }
    }
    Ok(found)
}

fn requester() -> Requester {
    Requester::new("user:1").label("via", "mail").metadata("ticket", 7)
}

impl Player {
    /// For a worker that runs `app` with these stores.
    pub fn new(app: App, client: RuntimeClient, stores: CustomStores) -> Self {
        Self { app, remote: RuntimeClient::new(client.engine().clone(), stores), client }
    }

    pub(crate) fn has_policy_engine(&self) -> bool {
        self.app.has_policy_engine
    }

    /// Plays the scenarios with timers, or those without, up to their cuts.
    pub(crate) async fn play_to_cut(&self, scenarios: &[Scenario], is_timed: bool) {
        let chosen = scenarios.iter().filter(|scenario| scenario.is_timed == is_timed);
        let played = self.play_all(chosen.map(|it| (&*it.id, &*it.before_cut))).await;
        played.unwrap_or_else(|problem| panic!("{problem}"));
    }

    /// Plays what comes after the cuts, and says what went wrong.
    pub(crate) async fn play_from_cut(&self, scenarios: &[Scenario]) -> Result<(), String> {
        let open = scenarios.iter().filter(|scenario| scenario.is_open());
        self.play_all(open.map(|it| (&*it.id, &*it.after_cut))).await
    }

    /// After a failure, the other stories are dropped: each of them might wait as long in vain.
    async fn play_all(&self, stories: impl Iterator<Item = (&str, &[Step])>) -> Result<(), String> {
        let plays = stream::iter(stories).map(|(id, steps)| self.play(id, steps));
        plays.buffer_unordered(MAX_AT_ONCE).try_collect().await
    }

    async fn play(&self, id: &str, steps: &[Step]) -> Result<(), String> {
        // On Temporal, sessions are in a database that is not part of the corpus.
        self.client.create_session(id).await.map_err(|error| format!("{id}: {error}"))?;
        for step in steps {
            let (run_id, inner) = match step {
                Step::On(suffix, inner) => (format!("{id}{suffix}"), &**inner),
                _ => (id.to_owned(), step),
            };
            match tokio::time::timeout(MAX_STEP_TIME, self.take(id, &run_id, inner)).await {
                Ok(Ok(())) => {}
                Ok(Err(failure)) => return Err(format!("{id}: {step:?} failed: {failure}")),
                Err(_) => {
                    let state = self.client.engine().attach(run_id).describe().await;
                    return Err(format!("{id}: {step:?} never ended: {state:?}"));
                }
            }
        }
        Ok(())
    }

    async fn take(&self, scenario: &str, id: &str, step: &Step) -> Result<(), Failure> {
        let engine = self.client.engine();
        let run = engine.attach(id);
        let agent_run = self.client.attach(id);
        match step {
            Step::On(..) => panic!("suffixes do not nest"),
            Step::StartAgent { agent, script, how } => {
                self.start_agent(scenario, id, agent, script, how).await?
            }
            Step::StartWorkflow { script, how } => {
                let start = engine.start(WORKFLOW, script).id(id).label("scenario", scenario);
                let start = match how {
                    WorkflowStart::Plain => start,
                    WorkflowStart::WithSignal => start.with_signal("go", &"early"),
                    WorkflowStart::ShortTimeout => start.timeout(SHORT),
                    WorkflowStart::LongTimeout => start.timeout(LONG),
                    WorkflowStart::Queued => {
                        start.queue("per-key").concurrency_key(scenario).priority(1)
                    }
                    WorkflowStart::TerminateExisting => start.id_reuse(IdReuse::TerminateExisting),
                };
                start.await?;
            }
            Step::Until(wait) => self.wait(id, wait).await?,
            Step::Open(gate) => self.app.gates.open(id, *gate),
            Step::Accept => self.answer(id, true).await?,
            Step::Decline => self.answer(id, false).await?,
            Step::Pause => agent_run.pause("review", requester()).await?,
            Step::Resume => agent_run.resume(Resume::default()).await?,
            Step::ResumeWithMessage => {
                agent_run.resume(Resume::by(requester()).notes("fine").message("And this.")).await?
            }
            Step::Cancel => run.cancel().await?,
            Step::Terminate => run.terminate("enough").await?,
            Step::EndSession => _ = self.client.end_session(scenario).await?,
            Step::Unpark => {
                if run.describe().await?.parked.is_some() {
                    run.unpark().await?;
                }
            }
            Step::Fork => fork(&run, id).await?,
            Step::ForkChild => {
                let children = agent_run.describe().await?.child_run_ids;
                fork(&engine.attach(children[0].as_str()), id).await?;
            }
            Step::Signal(name) => run.signal(name.as_str(), name).key(name.as_str()).await?,
            Step::Update(amount) => match update(&run, *amount).await {
                Err(Error::Failed(_)) if *amount < 0 => {}
                reply => assert_eq!(reply?, *amount, "{id}: the update was applied once"),
            },
            Step::BeginUpdate(amount) => drop(tokio::spawn(update(&run, *amount))),
            Step::CompleteActivity => {
                engine.complete_activity(&token(&run).await?, "from outside").await?
            }
            Step::FailActivity => {
                engine.fail_activity(&token(&run).await?, Failure::permanent("declined")).await?
            }
            Step::FillHistory => {
                let filler = "x".repeat(1 << 20);
                for _ in 0..37 {
                    run.signal("filler", &filler).await?;
                }
            }
            Step::TriggerSchedule(overlap) => {
                let script = "wait signal".to_owned();
                let set = engine.set_schedule(id, Timing::every(NEVER), WORKFLOW, &script);
                let schedule = set.overlap(*overlap).await?;
                for _ in 0..3 {
                    schedule.trigger().await?;
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
            }
            Step::MissSchedule(catch_up) => {
                let script = "activity quick".to_owned();
                let set = engine.set_schedule(id, Timing::every(days(3)), WORKFLOW, &script);
                set.overlap(Overlap::BufferAll).catch_up(*catch_up).await?;
            }
            Step::PauseSchedule => engine.schedule(id).pause().await?,
            Step::ResumeSchedule => engine.schedule(id).resume().await?,
            Step::DrainSchedule => until(async || drain_schedule(engine, id).await).await?,
        }
        Ok(())
    }

    async fn start_agent(
        &self,
        scenario: &str,
        id: &str,
        agent: &str,
        script: &str,
        how: &AgentStart,
    ) -> Result<(), Failure> {
        let client = if *how == AgentStart::Remote { &self.remote } else { &self.client };
        let message = Message::user(format!("do {script}"));
        let start = client.agent(agent_ref(agent)).start(scenario, message).id(id);
        let start = match how {
            AgentStart::Plain | AgentStart::Remote => start,
            AgentStart::Governed(policy) => start.label("policy", policy),
            AgentStart::ContinueSession => start.continue_session(),
            AgentStart::ContinueRun => start.continue_run(scenario),
            AgentStart::Elaborate => start
                .turn_id("turn-1")
                .label("org", "acme")
                .tools(ToolFilter::new().block_tools(["corpus.tools.blocked"]))
                .after_messages(earlier_messages()),
        };
        start.await?;
        Ok(())
    }

    async fn wait(&self, id: &str, wait: &Wait) -> Result<(), Failure> {
        let run = self.client.engine().attach(id);
        let agent_run = self.client.attach(id);
        let status = async || run.describe().await.map(|it| it.info.status);
        match wait {
            Wait::Held(gate) => {
                self.app.gates.until_reached(id, *gate).await;
                Ok(())
            }
            Wait::Asked(count) => {
                until(async || Ok(agent_run.awaits().await?.len() == *count)).await
            }
            Wait::Paused => {
                until(async || Ok(matches!(agent_run.next_stop().await?, Stop::Paused { .. })))
                    .await
            }
            Wait::Parked => until(async || Ok(status().await? == Status::Parked)).await,
            Wait::Pending => until(async || Ok(status().await? == Status::Pending)).await,
            Wait::BackingOff => {
                let is_backoff = |wait: &Waiting| matches!(wait, Waiting::Activity(it) if it.last_failure.is_some() && matches!(it.phase, ActivityPhase::RetryAt(_)));
                until(async || Ok(run.describe().await?.waiting.iter().any(is_backoff))).await
            }
            Wait::Published(kind) => {
                until(async || match published(&run).await {
                    // A child that has not been started yet.
                    Err(Error::NotFound { .. }) => Ok(false),
                    events => Ok(events?.iter().any(|event| event["type"] == **kind)),
                })
                .await
            }
            Wait::Finished => match run.result().await {
                Ok(_) | Err(Error::Failed(_)) => Ok(()),
                Err(error) => Err(error.into()),
            },
        }
    }

    /// The last await, since confirmations come first and their tools would race with later answers.
    async fn answer(&self, id: &str, accepts: bool) -> Result<(), Failure> {
        let pending = self.client.attach(id).awaits().await?.pop();
        let pending = pending.ok_or_else(|| Failure::new("the run awaits nothing"))?;
        let run = self.client.attach(&pending.run_id);
        let id = pending.request.id();
        match &pending.request {
            Await::Confirmation(_) if accepts => {
                run.provide_confirmation(id, Decision::approve(requester())).await?
            }
            Await::Confirmation(_) => {
                run.provide_confirmation(id, Decision::deny(requester())).await?
            }
            Await::Questions(_) => run.provide_answers(id, &[("size", "s"), ("size", "l")]).await?,
            Await::ExternalTools(calls) => {
                let results = calls.items.iter().map(|call| {
                    if accepts {
                        ExternalResult::ok(&call.tool_call_id, json!({"ran": call.tool_name}))
                    } else {
                        ExternalResult::error(&call.tool_call_id, "it did not work")
                    }
                });
                run.provide_tool_results(id, results.collect()).await?
            }
            Await::UnknownOutcome(_) if accepts => {
                run.provide_resolution(id, Resolution::happened(requester())).await?
            }
            Await::UnknownOutcome(_) => {
                run.provide_resolution(id, Resolution::did_not_happen(requester())).await?
            }
            _ => run.provide_clarification(id, if accepts { "That one." } else { "" }).await?,
        }
        Ok(())
    }
}

fn earlier_messages() -> Vec<Message> {
    let question = vec![
        Part::image("image/png", "AA=="),
        Part::document("terms", "application/pdf", "AA=="),
        Part::cache_checkpoint(),
    ];
    let reply = vec![
        Part::citations("It says so.", vec![json!({"page": 1})]),
        Part::tool_use("earlier", "corpus.tools.look", json!({})),
    ];
    vec![
        Message::system("Be kind."),
        Message::new(Role::User, question),
        Message::new(Role::Assistant, reply),
        Message::new(Role::User, vec![Part::tool_result("earlier", json!("done"))]),
    ]
}

/// It has a key, so that it can be sent before the cut and again after it.
fn update(run: &RunHandle, amount: i32) -> impl Future<Output = Result<i32, Error>> + use<> {
    run.update::<_, i32>("add", &amount).key(format!("add {amount}")).into_future()
}

async fn token(run: &RunHandle) -> Result<String, Failure> {
    let events = published(run).await?;
    let event = events.iter().find(|event| event["type"] == "token");
    Ok(event.and_then(|event| event["payload"].as_str()).unwrap().to_owned())
}

async fn fork(run: &RunHandle, scenario: &str) -> Result<(), Failure> {
    let history = run.history().await?;
    let steps =
        history.entries().iter().filter(|it| matches!(it.entry, Entry::Decision(_))).count();
    run.fork(steps as u64, format!("{scenario}+fork")).await?;
    Ok(())
}

/// Signals the schedule's open runs, and says whether it had nothing left to do.
async fn drain_schedule(engine: &Client, id: &str) -> Result<bool, Failure> {
    let buffered = engine.schedule(id).describe().await?.pending;
    let open = list(engine, &Filter::new().label(SCHEDULE_LABEL, id).open()).await?;
    for run in &open {
        match engine.attach_listed(run).signal("go", &"go").await {
            Ok(()) | Err(Error::Finished { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(buffered == 0 && open.is_empty())
}
