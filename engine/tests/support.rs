//! What the tests share. Tests on a paused clock run on one thread, so activities report what they
//! did through a thread-local list.

use std::cell::RefCell;
use std::time::Duration;

pub use cairnflow_engine::client::{ActivityPhase, Content, LogEvent, Scope, Source, Waiting};
pub use cairnflow_engine::history::{Entry, Event, Note};
pub use cairnflow_engine::inspect::{LogReader, Verdict};
pub use cairnflow_engine::testing::{Fault, Harness, IoKind, SimDisk};
pub use cairnflow_engine::time::{days, hours, minutes, seconds};
pub use cairnflow_engine::*;
pub use serde_json::{Value, json};

pub type Flow<T = Value> = Result<T, Failure>;

pub const MAIN: Workflow<Value, Value> = Workflow::new("main");
pub const CHILD: Workflow<Value, Value> = Workflow::new("child");
/// Notes its input, and returns it.
pub const ECHO: Activity<Value, Value> = Activity::new("echo");
/// Notes that it began, takes so many seconds, and returns them.
pub const SLOW: Activity<u64, u64> = Activity::new("slow");
/// Left for each test to define.
pub const CUSTOM: Activity<Value, Value> = Activity::new("custom");
pub const GO: Signal<Value> = Signal::new("go");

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

pub fn with_activities() -> Builder {
    Engine::builder()
        .activity(ECHO, async |_, value: Value| {
            note(value.as_str().map_or_else(|| value.to_string(), str::to_owned));
            Ok(value)
        })
        .activity(SLOW, async |_, duration| {
            note(format!("slow {duration}"));
            tokio::time::sleep(seconds(duration)).await;
            Ok(duration)
        })
}

/// An engine whose [`MAIN`] workflow is `function`.
pub fn app<F>(function: impl Fn(Context, Value) -> F + Send + Sync + 'static) -> Builder
where
    F: Future<Output = Flow> + Send + 'static,
{
    with_activities().workflow(MAIN, function)
}

/// A harness in which the run `r` of [`MAIN`] has gone as far as it can without time passing.
pub async fn launch(builder: Builder) -> Harness {
    let harness = Harness::open(builder).await.unwrap();
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    harness.settle().await;
    harness
}

/// Fails instead of hanging, which on a paused clock takes no time.
pub async fn outcome_of(client: &Client, id: &str) -> Flow {
    match tokio::time::timeout(days(400), client.attach(id).result()).await {
        Ok(Ok(output)) => Ok(output),
        Ok(Err(Error::Failed(failure))) => Err(failure),
        Ok(Err(error)) => panic!("{error}"),
        Err(_) => panic!("{id} never finished: {:#?}", client.attach(id).describe().await),
    }
}

pub async fn output(client: &Client) -> Value {
    outcome_of(client, "r").await.unwrap()
}

pub async fn failure(client: &Client) -> Failure {
    outcome_of(client, "r").await.unwrap_err()
}

pub async fn status_of(client: &Client, id: &str) -> Status {
    client.attach(id).describe().await.unwrap().info.status
}

pub async fn park_reason(client: &Client) -> ParkReason {
    let description = client.attach("r").describe().await.unwrap();
    assert_eq!(description.info.status, Status::Parked);
    description.parked.unwrap()
}

pub async fn send(client: &Client, value: Value) {
    client.attach("r").signal(GO, &value).await.unwrap();
}

pub async fn entries(client: &Client, id: &str) -> Vec<Entry> {
    client
        .attach(id)
        .history()
        .await
        .unwrap()
        .entries()
        .iter()
        .map(|item| item.entry.clone())
        .collect()
}

pub async fn echo(ctx: &Context, text: &str) -> Flow {
    ctx.activity(ECHO, &json!(text)).await
}

/// Whole seconds since the harness's clock began.
pub fn clock(now: Timestamp) -> u64 {
    now.since("2030-01-01T00:00:00Z".parse().unwrap()).as_secs()
}

/// One second between attempts, exactly.
pub fn steady(attempts: u32) -> Retry {
    Retry::attempts(attempts).backoff(seconds(1), 1.0).jitter(0.0)
}

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub async fn forever<T>() -> T {
    std::future::pending().await
}
