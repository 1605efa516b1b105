//! What the tests share. On a paused clock all runs on one thread, so tools report what they did
//! through a thread-local list.

use std::cell::RefCell;
use std::ops::Deref;
use std::time::Duration;

use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::time::{Clock, TokioClock};
pub use cairnflow_engine::time::{days, hours, minutes, seconds};
use cairnflow_engine::{Engine, Queue, Timestamp};
pub use cairnflow_runtime::awaits::*;
pub use cairnflow_runtime::events::*;
pub use cairnflow_runtime::model::*;
pub use cairnflow_runtime::policy::*;
pub use cairnflow_runtime::store::*;
pub use cairnflow_runtime::testing::ScriptedModel;
pub use cairnflow_runtime::tool::*;
pub use cairnflow_runtime::*;
pub use futures_util::TryStreamExt;
pub use schemars::JsonSchema;
pub use serde::{Deserialize, Serialize};
pub use serde_json::{Value, json};

pub const MAIN: AgentRef = AgentRef::new("test.main");
pub const HELPER: AgentRef = AgentRef::new("test.helper");
/// Notes its name, takes so many seconds, and returns the name or fails.
pub const WORK: &str = "test.tools.work";
/// The same, after a confirmation.
pub const GATED: &str = "test.tools.gated";
/// Runs [`HELPER`].
pub const DELEGATE: &str = "test.agents.helper";

thread_local! {
    static NOTES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

pub fn note(what: impl ToString) {
    NOTES.with_borrow_mut(|notes| notes.push(what.to_string()));
}

/// The notes made since the last call.
pub fn notes() -> Vec<String> {
    NOTES.take()
}

/// Does some work.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Job {
    /// what to call it
    pub name: String,
    #[serde(default)]
    pub seconds: u64,
    #[serde(default)]
    pub fails: bool,
}

pub async fn do_job(_: ToolCallMeta, job: Job) -> Result<String, Failure> {
    note(&job.name);
    tokio::time::sleep(seconds(job.seconds)).await;
    if job.fails { Err(Failure::new(format!("{} failed", job.name))) } else { Ok(job.name) }
}

pub fn work(name: &str, seconds: u64) -> ToolCall {
    ToolCall::new(WORK, json!({"name": name, "seconds": seconds}))
}

pub fn failing(name: &str) -> ToolCall {
    ToolCall::new(WORK, json!({"name": name, "fails": true}))
}

pub fn gated(name: &str) -> ToolCall {
    ToolCall::new(GATED, json!({"name": name}))
}

pub fn delegate(name: &str) -> ToolCall {
    ToolCall::new(DELEGATE, json!({"name": name}))
}

/// Follows `plans` turn by turn. After them, or when finalizing, it answers with all results.
pub fn following(plans: impl IntoIterator<Item = Plan>) -> impl Planner {
    let plans: Vec<_> = plans.into_iter().collect();
    move |_, input: PlanInput| {
        let planned = plans.get(input.turn() as usize - 1).filter(|_| input.finalizing().is_none());
        std::future::ready(Ok(planned
            .cloned()
            .unwrap_or_else(|| Plan::answer(summary(input.all_results())))))
    }
}

pub fn summary(results: &[ToolResult]) -> String {
    let word = |result: &ToolResult| match &result.outcome {
        _ if result.denied => "denied".to_owned(),
        Ok(value) => value.as_str().map_or_else(|| value.to_string(), str::to_owned),
        Err(error) => format!("<{}>", error.message),
    };
    results.iter().map(word).collect::<Vec<_>>().join(" ")
}

pub fn with_tools(agent: Agent) -> Agent {
    agent
        .tool(Tool::new(WORK, do_job).timeout(days(1)))
        .tool(Tool::new(GATED, do_job).tag("risky").confirm("Run {{ name | quote }}?"))
}

pub fn agent(plans: impl IntoIterator<Item = Plan>) -> Agent {
    with_tools(Agent::new(MAIN, following(plans)))
}

pub fn helper(plans: impl IntoIterator<Item = Plan>) -> Agent {
    with_tools(Agent::new(HELPER, following(plans)))
}

pub fn delegation() -> Tool {
    Tool::agent::<Job>(DELEGATE, HELPER, "Please do {{ name }}.")
}

pub fn app(agent: Agent) -> RuntimeBuilder {
    Runtime::builder().agent(agent)
}

/// A runtime on a simulated disk and a paused clock, with the session `s`.
pub struct World {
    runtime: Runtime,
    pub disk: SimDisk,
    clock: TokioClock,
}

impl World {
    pub async fn new(builder: RuntimeBuilder) -> Self {
        Self::open(builder, SimDisk::new(0), TokioClock::starting_at(Timestamp::from_millis(0)))
            .await
    }

    /// A world in which the run `r` of [`MAIN`] has gone as far as it can without time passing.
    pub async fn launch(builder: RuntimeBuilder) -> Self {
        let world = Self::new(builder).await;
        world.agent(MAIN).start("s", "Go.").id("r").await.unwrap();
        world.advance(Duration::ZERO).await;
        world
    }

    async fn open(builder: RuntimeBuilder, disk: SimDisk, clock: TokioClock) -> Self {
        let engine = Engine::builder()
            .clock(clock)
            .seed(0)
            .queue(Queue::new("narrow").per_key(1))
            .queue(Queue::new("single").concurrency(1));
        let runtime = builder.engine(engine).open_on(disk.clone(), "/log").await.unwrap();
        drop(runtime.create_session("s").await);
        Self { runtime, disk, clock }
    }

    pub async fn crash(self, builder: RuntimeBuilder) -> Self {
        self.crash_for(Duration::ZERO, builder).await
    }

    pub async fn crash_for(self, downtime: Duration, builder: RuntimeBuilder) -> Self {
        let disk = self.disk.cut_power();
        drop(self.runtime);
        tokio::time::sleep(downtime).await;
        Self::open(builder, disk, self.clock).await
    }

    pub async fn restart(self, builder: RuntimeBuilder) -> Self {
        self.runtime.shutdown().await.unwrap();
        Self::open(builder, self.disk, self.clock).await
    }

    pub async fn advance(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    /// Whole seconds since the world began.
    pub fn seconds(&self) -> u64 {
        self.clock.now().as_millis() / 1000
    }

    pub fn run(&self) -> AgentRun {
        self.attach("r")
    }

    /// Fails instead of hanging, which on a paused clock takes no time.
    pub async fn outcome(&self) -> Result<RunOutcome> {
        tokio::time::timeout(days(400), self.run().result()).await.expect("the run never ended")
    }

    pub async fn output(&self) -> RunOutput {
        self.outcome().await.unwrap().output().unwrap().clone()
    }

    pub async fn text(&self) -> String {
        self.output().await.text
    }

    pub async fn error(&self) -> RunError {
        match self.outcome().await {
            Err(Error::Failed(error)) => *error,
            other => panic!("{other:?}"),
        }
    }

    pub async fn pending(&self) -> Vec<PendingAwait> {
        match tokio::time::timeout(days(400), self.run().next_stop()).await {
            Ok(Ok(Stop::Awaiting(pending))) => pending,
            other => panic!("{other:?}"),
        }
    }

    /// The id of the one await that is open.
    pub async fn await_id(&self) -> String {
        let [pending] = &self.pending().await[..] else { panic!("several awaits are open") };
        pending.request.id().to_owned()
    }

    pub async fn status(&self, run_id: &str) -> RunStatus {
        self.stores().runs.get(run_id).await.unwrap().unwrap().status
    }

    pub async fn hooks_of(&self, run_id: &str) -> Vec<HookEvent> {
        self.stores().run_log.list(run_id, None, usize::MAX).await.unwrap().items
    }

    /// The payloads of the run `r`'s hook events of one type.
    pub async fn payloads(&self, kind: &str) -> Vec<Value> {
        let events = self.hooks_of("r").await.into_iter().map(|event| json!(event));
        events.filter(|event| event["type"] == kind).map(|event| event["payload"].clone()).collect()
    }

    /// Checks that each tool use of the run has exactly one start, one end and one result.
    pub async fn assert_paired(&self, run_id: &str) {
        let transcript = self.attach(run_id).transcript().await.unwrap();
        check_order(&transcript).unwrap();
        assert!(!json!(transcript).to_string().contains("has not finished"));
        let used = transcript.iter().flat_map(|message| &message.parts).filter_map(|part| {
            if let Part::ToolUse { id, .. } = part { Some(id.clone()) } else { None }
        });
        let (mut used, mut started, mut ended) = (used.collect::<Vec<_>>(), Vec::new(), Vec::new());
        for event in self.hooks_of(run_id).await {
            match event.hook {
                Hook::ToolCallScheduled(start) => started.push(start.tool_call_id),
                Hook::ToolResultReceived(end) => ended.push(end.tool_call_id),
                _ => {}
            }
        }
        [&mut used, &mut started, &mut ended].into_iter().for_each(|ids| ids.sort());
        assert!(
            !used.is_empty() && used == started && used == ended,
            "{used:?} {started:?} {ended:?}"
        );
    }
}

impl Deref for World {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.runtime
    }
}

/// Compares events, a line each, with a file under `transcripts/`. `UPDATE_GOLDEN=1 cargo test`
/// rewrites the files; read the difference before you commit it.
pub fn assert_transcript<T: Serialize>(name: &str, events: &[T]) {
    let line = |event: &T| {
        let event = json!(event);
        let attempt = event.get("attempt").map_or(String::new(), |attempt| {
            format!(" [{} #{}]", attempt["call"].as_str().unwrap(), attempt["number"])
        });
        let (second, run) =
            (event["timestamp"].as_u64().unwrap() / 1000, event["run_id"].as_str().unwrap());
        format!(
            "{second:>4}s {run} {}{attempt} {}\n",
            event["type"].as_str().unwrap(),
            event["payload"]
        )
    };
    let (text, path): (String, _) = (
        events.iter().map(line).collect(),
        format!("{}/tests/transcripts/{name}.txt", env!("CARGO_MANIFEST_DIR")),
    );
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(text == std::fs::read_to_string(&path).unwrap(), "{name} is now:\n{text}");
}

/// Runs the stock `replay-tool`, requires that all is sound, and returns what it printed.
pub fn replay_tool(command: &str, log: &std::path::Path) -> Value {
    let (mut out, arguments) =
        (Vec::new(), ["replay-tool", command, log.to_str().unwrap(), "--json"]);
    let exit =
        cairnflow_replay_tool::ReplayTool::new().run(arguments, &mut out, &mut std::io::stderr());
    assert_eq!(exit, cairnflow_replay_tool::Exit::Sound, "{}", String::from_utf8_lossy(&out));
    serde_json::from_slice(&out).unwrap()
}
