//! Failed runs, outages and unknown outcomes: over HTTP, through `Remote`, and in the console.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use cairnflow_engine::FailureKind;
use cairnflow_runtime::model::ModelError;
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_testbed::Browser;

use crate::support::*;

const MARKUP: &str = "<b id=made>bold</b>";

/// A server whose agent `t.payer` pays and then answers. Its run `r` has stopped.
struct Bank {
    world: World,
    payments: Arc<AtomicU32>,
}

impl Bank {
    /// The run has paid, and then its model has refused it.
    async fn with_failed_run() -> Self {
        let bank = Self::new(Ok(1), Some(ModelError::new(ErrorKind::Auth, "no credit"))).await;
        assert!(matches!(bank.world.attach("r").result().await, Err(Error::Failed(_))));
        bank
    }

    async fn with_unknown_outcome() -> Self {
        let lost = Failure::of(FailureKind::OutcomeUnknown, format_args!("the line died {MARKUP}"));
        let bank = Self::new(Err(lost), None).await;
        assert!(matches!(bank.world.attach("r").next_stop().await, Ok(Stop::Awaiting(_))));
        bank
    }

    async fn new(outcome: Result<u32, Failure>, fault: Option<ModelError>) -> Self {
        let mut model = ScriptedModel::new().call("t.bank.pay", json!({"cents": 4990}));
        if let Some(fault) = fault {
            model = model.fail_once(fault);
        }
        let payments = Arc::new(AtomicU32::new(0));
        let counter = payments.clone();
        let pay = Tool::new("t.bank.pay", move |_, _: Value| {
            counter.fetch_add(1, Ordering::SeqCst);
            std::future::ready(outcome.clone())
        });
        let agent = Agent::new("t.payer", ModelPlanner::new(model.answer("Paid.")))
            .tool(pay.at_most_once());
        let world =
            World::of(builder().agent(agent).in_memory().await.unwrap(), |server| server).await;
        world.agent("t.payer").start("s", "Pay.").id("r").await.unwrap();
        Self { world, payments }
    }

    fn payments(&self) -> u32 {
        self.payments.load(Ordering::SeqCst)
    }

    async fn open(&self, page: &str) -> Browser {
        Browser::open(&format!("{}/console/#/{page}", self.world.server.url())).await
    }

    /// What the model was told of the call, once the run has ended.
    async fn told(&self) -> Value {
        self.world.attach("r").result().await.unwrap();
        self.world.get("/v1/runs/r/transcript").await[2]["parts"][0]["tool_result"].take()
    }
}

/// A server with the failed workflow `w`, whose activity succeeds at its second call.
async fn with_failed_workflow() -> World {
    let calls = AtomicU32::new(0);
    let flaky = move |_, (): ()| {
        let is_first = calls.fetch_add(1, Ordering::SeqCst) == 0;
        std::future::ready(if is_first { Err(Failure::permanent("no stock")) } else { Ok(7) })
    };
    let order = async |ctx: Context, (): ()| ctx.activity::<_, u32>("flaky", &()).await;
    let engine = Engine::builder().workflow("order", order).activity("flaky", flaky);
    let runtime = Runtime::builder().engine(engine).in_memory().await.unwrap();
    let world = World::of(runtime, |server| server).await;
    let run = world.engine().start::<_, u32>("order", &()).id("w").await.unwrap();
    run.result().await.unwrap_err();
    world
}

#[tokio::test]
async fn a_failed_agent_run_is_retried_once_however_often_that_is_asked() {
    let bank = Bank::with_failed_run().await;
    for expected in [201, 200] {
        let (status, retry) = bank.world.post("/v1/runs/r/retry", Value::Null).await;
        assert_eq!(status, expected, "{retry}");
        assert_eq!(retry["run_id"], "r-retry-1");
    }
    assert_eq!(bank.world.get("/v1/runs/r-retry-1?wait=30").await["output"]["text"], "Paid.");
    assert_eq!(bank.payments(), 1);

    let (status, problem) = bank.world.post("/v1/runs/r-retry-1/retry", Value::Null).await;
    assert_eq!(status, 409);
    assert_eq!(problem["code"], "not_retryable");
    assert_eq!(bank.world.post("/v1/runs/absent/retry", Value::Null).await.0, 404);
}

#[tokio::test]
async fn a_failed_workflow_is_retried_and_an_open_one_is_refused() {
    let world = with_failed_workflow().await;
    assert_eq!(world.post("/v1/runs/w/retry", Value::Null).await.0, 201);
    assert_eq!(world.get("/v1/runs/w?wait=30").await["output"], 7);

    let world = World::new().await;
    world.engine().start::<_, u64>("counter", &0).id("open").await.unwrap();
    let (status, problem) = world.post("/v1/runs/open/retry", Value::Null).await;
    assert_eq!(status, 409);
    assert_eq!(problem["code"], "not_retryable");
}

#[tokio::test]
async fn an_unknown_outcome_is_in_the_inbox_until_it_is_resolved() {
    let bank = Bank::with_unknown_outcome().await;
    let request = bank.world.get("/v1/awaits").await["items"][0]["request"].take();
    assert_eq!(request["kind"], "unknown_outcome");
    assert_eq!(request["payload"], json!({"cents": 4990}));
    assert!(request["idempotency_key"].is_string(), "{request}");

    let path = format!("/v1/runs/r/awaits/{}", request["id"].as_str().unwrap());
    let happened = json!({"kind": "unknown_outcome", "happened": true, "result": 81, "by": "ada"});
    let answers = [
        (approval(), 422),
        (json!({"kind": "unknown_outcome", "by": "ada"}), 400),
        (json!({"kind": "unknown_outcome", "happened": false, "result": 81, "by": "ada"}), 400),
        (json!({"kind": "unknown_outcome", "happened": true, "by": ""}), 422),
        (happened.clone(), 204),
        (happened, 204),
    ];
    for (answer, expected) in answers {
        let (status, body) = bank.world.post(&path, answer.clone()).await;
        assert_eq!(status, expected, "{answer}: {body}");
    }
    assert_eq!(bank.told().await["content"], 81);
    assert_eq!(bank.world.get("/v1/awaits").await["items"], json!([]));
    assert_eq!(bank.payments(), 1);
}

#[tokio::test]
async fn a_remote_client_retries_and_resolves() {
    let bank = Bank::with_failed_run().await;
    let client = Remote::new(bank.world.server.url()).connect().await.unwrap();
    let retry = client.retry("r").await.unwrap();
    assert!(retry.is_new);
    assert_eq!(client.attach(&retry.run_id).result().await.unwrap().text(), Some("Paid."));
    assert_eq!(bank.payments(), 1);
    let refusal = client.retry(&retry.run_id).await.unwrap_err();
    assert!(matches!(refusal, Error::Engine(engine::Error::NotRetryable { .. })), "{refusal}");

    let world = with_failed_workflow().await;
    let client = Remote::new(world.server.url()).connect().await.unwrap();
    assert!(client.retry("w").await.unwrap().is_new);
    assert_eq!(client.engine().attach("w").returning::<u32>().result().await.unwrap(), 7);

    let bank = Bank::with_unknown_outcome().await;
    let run = Remote::new(bank.world.server.url()).connect().await.unwrap().attach("r");
    let request = run.awaits().await.unwrap().remove(0).request;
    assert!(matches!(request, Await::UnknownOutcome(_)));
    run.provide_resolution(request.id(), Resolution::did_not_happen("ada")).await.unwrap();
    assert_eq!(bank.told().await["is_error"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_inbox_takes_the_result_of_a_call_that_happened() {
    let bank = Bank::with_unknown_outcome().await;
    let mut browser = bank.open("inbox").await;
    for text in ["An unknown outcome", "4990", MARKUP, "idempotency key"] {
        browser.sees(text).await;
    }
    let fill = "await page.getByLabel('its result as JSON').fill(given)";
    browser.run_with(fill, json!("re_81")).await;
    browser.press("It happened").await;
    browser.sees("The result is not JSON").await;
    browser.screenshot("unknown-outcome").await;
    browser.run_with(fill, json!(r#"{"receipt": "re_81"}"#)).await;
    browser.press("It happened").await;
    assert_eq!(bank.told().await["content"], json!({"receipt": "re_81"}));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_of_a_run_takes_that_a_call_did_not_happen() {
    let bank = Bank::with_unknown_outcome().await;
    let mut browser = bank.open("runs/r").await;
    browser.press("It did not happen").await;
    browser.sees("Paid.").await;
    assert_eq!(bank.told().await["is_error"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_retry_button_leads_to_the_new_run() {
    let bank = Bank::with_failed_run().await;
    let mut browser = bank.open("runs/r").await;
    browser.sees("This run has failed").await;
    browser.screenshot("failed").await;
    browser.press("Retry").await;
    browser.press("Retry run").await;
    browser.sees("r-retry-1").await;
    browser.sees("Paid.").await;
    assert_eq!(bank.payments(), 1);

    let world = with_failed_workflow().await;
    let mut browser = Browser::open(&format!("{}/console/#/runs/w", world.server.url())).await;
    browser.press("Retry").await;
    browser.press("Retry run").await;
    browser.sees("Output").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_of_a_run_shows_a_retry_wait() {
    let mut busy = ModelError::new(ErrorKind::RateLimited, "over capacity");
    busy.retry_after = Some(Duration::from_secs(300));
    let bank = Bank::new(Ok(1), Some(busy)).await;
    let mut browser = bank.open("runs/r").await;
    browser.sees("Waiting to try again. 1 attempt failed").await;
    browser.sees("over capacity").await;
    browser.screenshot("retry-wait").await;
}
