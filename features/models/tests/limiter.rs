//! The rate limiter, in simulated time.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_models::limiter::{Bucket, Budget, Change, estimate_tokens};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{Agent, Failure, ModelPlanner, Retry, RunPolicy, Runtime, async_trait};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::client;
use crate::support::*;

fn costing(tokens: usize) -> Request {
    Request::new(vec![Message::user("abc".repeat(tokens - 500))])
}

fn fixed(tokens_per_minute: u64) -> impl ModelClient {
    RateLimiter::builder(tokens_per_minute).build().unwrap().wrap(ScriptedModel::new().answer("ok"))
}

/// The second at which each call is let through, if all come at once.
async fn seconds_of(calls: &[(&dyn ModelClient, usize)]) -> Vec<u64> {
    let began = Instant::now();
    let call = async |(model, tokens): &(&dyn ModelClient, usize)| {
        model.complete(costing(*tokens)).await.unwrap();
        began.elapsed().as_secs_f64().round() as u64
    };
    join_all(calls.iter().map(call)).await
}

#[test]
fn the_estimate_counts_text_results_tools_and_images() {
    let mut request = costing(600);
    assert_eq!(estimate_tokens(&request), 600);
    request.tools = vec![ToolDefinition::new("a.b", "cdef", json!({}))];
    request.messages[0].parts.extend([
        Part::tool_result("1", json!([1, 22])),
        Part::image("image/png", "A".repeat(1 << 20)),
    ]);
    assert_eq!(estimate_tokens(&request), 600 + 3 + 2 + 1600);
}

#[tokio::test(start_paused = true)]
async fn small_calls_do_not_overtake_a_large_one() {
    let model = fixed(6000);
    let calls = [5000, 5000, 500, 500].map(|tokens| (&model as &dyn ModelClient, tokens));
    assert_eq!(seconds_of(&calls).await, [0, 40, 45, 50]);
}

#[tokio::test(start_paused = true)]
async fn a_call_larger_than_the_whole_bucket_is_admitted_in_time() {
    let model = fixed(6000);
    let calls = [600, 100_000, 600].map(|tokens| (&model as &dyn ModelClient, tokens));
    assert_eq!(seconds_of(&calls).await, [0, 6, 12]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_gives_up_waiting_costs_nothing() {
    let model = fixed(6000);
    model.complete(costing(6000)).await.unwrap();
    timeout(seconds(1), model.complete(costing(6000))).await.unwrap_err();
    assert_eq!(seconds_of(&[(&model, 600)]).await, [5]);
}

#[tokio::test(start_paused = true)]
async fn throttling_halves_the_budget_also_in_mid_stream_and_other_errors_do_not() {
    for format in FORMATS {
        let replies = [
            format.throttles(),
            format.throttles_in_mid_stream("later"),
            format.error(500, "x", "y"),
            format.says("ok"),
        ];
        let (_server, model) = serving(format, replies).await;
        let limiter = RateLimiter::builder(80_000).build().unwrap();
        let (model, mut budgets): (Model, _) =
            (Arc::new(limiter.wrap(ClockHeld(model))), Vec::new());
        for _ in 0..4 {
            drop(streamed(&model, asking("hi")).await);
            budgets.push(limiter.tokens_per_minute());
        }
        assert_eq!(budgets, [40_000, 20_000, 20_000, 22_000], "{format:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_in_line_does_not_use_up_a_planners_time() {
    let model = ScriptedModel::new().answer("ok");
    let planner = ModelPlanner::new(RateLimiter::builder(500).build().unwrap().wrap(model.clone()));
    let policy = RunPolicy::new().planner_timeout(seconds(30)).planner_retry(Retry::never());
    let runtime = Runtime::builder()
        .agent(Agent::new("w.chat", planner).policy(policy))
        .in_memory()
        .await
        .unwrap();
    runtime.create_session("s").await.unwrap();
    let (began, agent) = (Instant::now(), runtime.agent("w.chat"));
    assert!(join_all((0..5).map(|_| agent.run("s", "hi"))).await.iter().all(Result::is_ok));
    assert_eq!((model.requests().len(), began.elapsed().as_secs()), (5, 240));
}

#[tokio::test(start_paused = true)]
async fn a_waiting_call_hears_of_a_refund() {
    let mut cheap = Response::text("ok");
    cheap.usage = Usage::new(90, 10);
    let model = RateLimiter::builder(6000).build().unwrap().wrap(ScriptedModel::new().reply(cheap));
    let first = model.stream(costing(5000)).await.unwrap();
    let finish_late = async {
        sleep(seconds(2)).await;
        drain(first).await.unwrap()
    };
    let second = [(&model as &dyn ModelClient, 5000)];
    assert_eq!(tokio::join!(seconds_of(&second), finish_late).0, [2]);
}

#[test]
fn bounds_that_are_out_of_order_are_refused() {
    let builder = RateLimiter::builder;
    for wrong in [builder(0), builder(10).maximum(9), builder(10).floor(11), builder(10).floor(0)] {
        assert!(wrong.build().is_err());
    }
}

/// Keeps the bucket as text, as a server would.
struct Shared {
    origin: Instant,
    stored: Mutex<Option<String>>,
    is_down: Mutex<bool>,
}

#[async_trait]
impl Budget for Shared {
    async fn update(&self, change: Change<'_>) -> Result<Bucket, Failure> {
        if *self.is_down.lock() {
            return std::future::pending().await;
        }
        let mut stored = self.stored.lock();
        let bucket =
            change(stored.as_deref().map(serde_json::from_str).transpose()?, self.origin.elapsed());
        *stored = Some(serde_json::to_string(&bucket)?);
        Ok(bucket)
    }
}

#[tokio::test(start_paused = true)]
async fn limiters_that_share_a_budget_keep_to_it_together_and_go_on_without_it() {
    let budget =
        Arc::new(Shared { origin: Instant::now(), stored: None.into(), is_down: false.into() });
    let model = || {
        RateLimiter::builder(6000)
            .budget(budget.clone())
            .build()
            .unwrap()
            .wrap(ScriptedModel::new().answer("ok"))
    };
    let (first, second) = (model(), model());
    assert_eq!(seconds_of(&[(&first, 6000), (&second, 1000), (&first, 1000)]).await, [0, 10, 20]);
    *budget.is_down.lock() = true;
    sleep(seconds(10)).await;
    assert_eq!(seconds_of(&[(&first, 500), (&first, 500), (&first, 700)]).await, [2, 2, 7]);
}

/// A provider's own token bucket, which holds ten seconds of its limit.
#[derive(Default)]
struct Provider {
    tokens: f64,
    /// The second of each call, and whether it was served.
    calls: Vec<(f64, bool)>,
}

#[tokio::test(start_paused = true)]
async fn it_settles_near_the_limit_of_a_throttling_server() {
    const LIMIT: f64 = 100_000.0;
    const CALL: usize = 2000;
    for start in [25_000, 100_000, 400_000] {
        let (provider, began) = (Arc::new(Mutex::new(Provider::default())), Instant::now());
        let state = provider.clone();
        let server = StandIn::start(move |_, _| {
            let (mut state, now) = (state.lock(), began.elapsed().as_secs_f64());
            let since = now - state.calls.last().map_or(-10.0, |call| call.0);
            state.tokens = (state.tokens + since * LIMIT / 60.0).min(LIMIT / 6.0);
            let is_served = state.tokens >= CALL as f64;
            state.calls.push((now, is_served));
            if !is_served {
                return Format::OpenAi.throttles();
            }
            state.tokens -= CALL as f64;
            sse([delta(json!({"content": "ok"})), finish("stop")])
        });
        let server = server.await;
        let limiter = RateLimiter::builder(start).maximum(1_000_000).build().unwrap();
        let model = limiter.wrap(ClockHeld(client!(Format::OpenAi, &server.url)));
        let keep_asking = async |_| loop {
            drop(model.complete(costing(CALL)).await);
            sleep(Duration::from_millis(1)).await;
        };
        drop(timeout(seconds(20 * 60), join_all((0..16).map(keep_asking))).await);

        let settled: Vec<_> =
            provider.lock().calls.iter().filter(|call| call.0 > 300.0).map(|call| call.1).collect();
        let served = settled.iter().filter(|is_served| **is_served).count() as f64;
        let (used, throttled) =
            (served * CALL as f64 / 15.0 / LIMIT, 1.0 - served / settled.len() as f64);
        println!(
            "from {start}: {:.1}% of the limit used, {:.1}% of calls throttled",
            used * 100.0,
            throttled * 100.0
        );
        assert!(used > 0.9 && throttled < 0.1, "from {start}: {used} used, {throttled} throttled");
    }
}
