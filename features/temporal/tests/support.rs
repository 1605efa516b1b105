use std::any::Any;
use std::ops::Deref;
pub use std::time::Duration;

pub use cairnflow_engine::client::{Content, Waiting};
pub use cairnflow_engine::history::{Entry, Note};
pub use cairnflow_engine::time::{days, seconds};
pub use cairnflow_engine::*;
use cairnflow_mongo::Mongo;
pub use cairnflow_runtime::{self as runtime, Runtime, RuntimeBuilder};
pub use cairnflow_temporal::{Temporal, WorkerBuilder};
pub use cairnflow_testbed::{service, unique_name};
pub use futures_util::TryStreamExt;
pub use serde_json::{Value, json};

pub type Flow<T = Value> = Result<T, Failure>;

pub const MAIN: Workflow<Value, Value> = Workflow::new("main");
pub const CHILD: Workflow<Value, Value> = Workflow::new("child");
pub const ECHO: Activity<Value, Value> = Activity::new("echo");
/// Left for each test to define.
pub const CUSTOM: Activity<Value, Value> = Activity::new("custom");
pub const GO: Signal<Value> = Signal::new("go");
pub const MOMENT: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub enum On {
    Memory,
    Log,
    Temporal,
}

#[derive(Clone)]
pub struct App(Workflows, Activities);

pub fn app<F>(main: impl Fn(Context, Value) -> F + Send + Sync + 'static) -> App
where
    F: Future<Output = Flow> + Send + 'static,
{
    App(
        Workflows::new().workflow(MAIN, main),
        Activities::new().activity(ECHO, async |_, it| Ok(it)),
    )
}

impl App {
    pub fn child<F>(self, child: impl Fn(Context, Value) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Flow> + Send + 'static,
    {
        Self(self.0.workflow(CHILD, child), self.1)
    }

    pub fn custom<F>(
        self,
        custom: impl Fn(ActivityContext, Value) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Flow> + Send + 'static,
    {
        Self(self.0, self.1.activity(CUSTOM, custom))
    }

    /// Adds an activity that never returns.
    pub fn hanging(self, name: &'static str) -> Self {
        Self(self.0, self.1.activity(name, |_, _: Value| std::future::pending::<Flow>()))
    }

    pub fn worker_of(self, temporal: &Temporal) -> WorkerBuilder {
        worker_of(temporal).workflows(self.0).activities(self.1)
    }
}

pub async fn connect(task_queue: &str) -> Temporal {
    Temporal::builder(service("TEMPORAL")).task_queue(task_queue).connect().await.unwrap()
}

pub fn worker_of(temporal: &Temporal) -> WorkerBuilder {
    temporal.worker().event_interval(MOMENT).shutdown_grace(Duration::ZERO)
}

/// An engine at work. It dereferences to a client.
pub struct Stage {
    /// Also its task queue, and the id of its first run.
    pub name: String,
    on: On,
    folder: tempfile::TempDir,
    client: Client,
    worker: Box<dyn Any>,
}

impl Stage {
    pub async fn new(on: On, app: App) -> Self {
        Self::open(on, app, unique_name(), tempfile::tempdir().unwrap()).await
    }

    async fn open(on: On, app: App, name: String, folder: tempfile::TempDir) -> Self {
        let builder = Engine::builder().workflows(app.0.clone()).activities(app.1.clone());
        let embedded = |engine: Result<Engine>| {
            let engine = engine.unwrap();
            (engine.client(), Box::new(engine) as Box<dyn Any>)
        };
        let (client, worker) = match on {
            On::Memory => embedded(builder.in_memory().await),
            On::Log => embedded(builder.open(&folder).await),
            On::Temporal => {
                let temporal = connect(&name).await;
                (temporal.client(), Box::new(app.worker_of(&temporal).start().await.unwrap()) as _)
            }
        };
        Self { name, on, folder, client, worker }
    }

    /// Shuts the worker down, and starts one with this code.
    pub async fn redeploy(self, app: App) -> Self {
        match self.worker.downcast::<Engine>() {
            Ok(engine) => engine.shutdown().await.unwrap(),
            Err(other) => {
                other.downcast::<cairnflow_temporal::Worker>().unwrap().shutdown().await.unwrap()
            }
        }
        Self::open(self.on, app, self.name, self.folder).await
    }

    /// Starts [`MAIN`] under the stage's name.
    pub async fn launch(&self) -> RunHandle {
        self.start(MAIN, &Value::Null).id(&*self.name).await.unwrap()
    }
}

impl Deref for Stage {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Runs [`MAIN`] to its end.
pub async fn outcome(on: On, app: App) -> Flow {
    let stage = Stage::new(on, app).await;
    outcome_of(&stage.launch().await).await
}

pub async fn outcome_of(run: &RunHandle) -> Flow {
    match run.result().await {
        Err(Error::Failed(failure)) => Err(failure),
        other => Ok(other.unwrap()),
    }
}

/// Waits for the run's first event of this kind.
pub async fn published(run: &RunHandle, kind: &str) -> Value {
    let mut events = run.subscribe().await.unwrap();
    loop {
        match events.next().await.unwrap().unwrap().content {
            Content::Published { event, .. } if event.kind == kind => {
                return event.payload.decode().unwrap();
            }
            _ => {}
        }
    }
}

pub async fn parked(run: &RunHandle) -> ParkReason {
    let mut events = run.subscribe().await.unwrap();
    loop {
        if let Content::Entry(Entry::Note(Note::Parked(reason))) =
            events.next().await.unwrap().unwrap().content
        {
            return reason;
        }
    }
}

pub fn quickly(attempts: u32) -> Retry {
    Retry::attempts(attempts).backoff(MOMENT, 1.0)
}

/// A runtime at work, with a session.
pub struct Agents {
    pub runtime: Runtime,
    pub session: String,
    _folder: tempfile::TempDir,
}

impl Agents {
    pub async fn new(on: On, builder: RuntimeBuilder) -> Self {
        let (session, folder) = (unique_name(), tempfile::tempdir().unwrap());
        let runtime = match on {
            On::Memory => builder.in_memory().await,
            On::Log => builder.open(&folder).await,
            On::Temporal => {
                let stores =
                    Mongo::connect(&service("MONGO"), "temporal_tests").await.unwrap().stores();
                builder.stores(stores).launch_on(worker_of(&connect(&session).await)).await
            }
        };
        let runtime = runtime.unwrap();
        runtime.create_session(&session).await.unwrap();
        Self { runtime, session, _folder: folder }
    }

    pub fn start(&self, text: &str) -> runtime::client::StartRun {
        self.runtime.agent("t.main").start(&self.session, text)
    }
}

/// Runs Temporal's own command-line client against a server, and gives what it prints as JSON.
pub async fn temporal_cli(address: &str, arguments: &[&str]) -> Value {
    let mut command = tokio::process::Command::new(cairnflow_testbed::installed("bin/temporal"));
    command.args(arguments).args(["--address", address, "--output", "json"]);
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap_or_default()
}

/// The events of a run's latest execution.
pub async fn history_of(run_id: &str) -> Vec<Value> {
    let shown = temporal_cli(&service("TEMPORAL"), &["workflow", "show", "-w", run_id]).await;
    shown["events"].as_array().unwrap().clone()
}

/// Tests that move megabytes through unoptimised code take turns, or their tasks would time out.
pub async fn heavy_turn() -> impl Drop {
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    TURN.lock().await
}
