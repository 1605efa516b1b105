use std::time::{Duration, Instant};

use cairnflow_models::RateLimiter;
use cairnflow_redis::Redis;
use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::model::{Message, ModelClient, ModelError, Request};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_testbed::RedisServer;
use futures_util::{StreamExt, stream};

/// As a process has it: on a connection of its own, and sharing no memory with the others.
async fn limiter(server: &RedisServer, name: &str) -> RateLimiter {
    let budget = Redis::connect(&server.address).await.unwrap().budget(name);
    RateLimiter::builder(600_000).budget(budget).build().unwrap()
}

fn costing(tokens: usize) -> Request {
    Request::new(vec![Message::user("abc".repeat(tokens - 500))])
}

#[tokio::test]
async fn four_limiters_together_keep_to_one_budget() {
    let (server, began) = (RedisServer::start().await, Instant::now());
    let mut models = Vec::new();
    for _ in 0..4 {
        models.push(limiter(&server, "shared").await.wrap(ScriptedModel::new().answer("ok")));
    }
    // The bucket holds 60 of these, and gains one a second.
    let calls =
        stream::iter(models.iter().cycle().take(63)).map(|model| model.complete(costing(10_000)));
    calls.buffer_unordered(63).for_each(async |reply| drop(reply.unwrap())).await;
    assert!(began.elapsed() >= Duration::from_secs(3), "{:?}", began.elapsed());
}

#[tokio::test]
async fn throttling_seen_by_one_lowers_the_budget_of_all_with_its_name() {
    let server = RedisServer::start().await;
    let (first, second) = (limiter(&server, "a").await, limiter(&server, "a").await);
    let stranger = limiter(&server, "b").await;
    let throttled =
        ScriptedModel::new().fail_once(ModelError::new(ErrorKind::RateLimited, "later"));
    first.wrap(throttled).complete(costing(600)).await.unwrap_err();
    for limiter in [&second, &stranger] {
        limiter.wrap(ScriptedModel::new().answer("ok")).complete(costing(600)).await.unwrap();
    }
    assert!(
        (300_000..400_000).contains(&second.tokens_per_minute()),
        "{}",
        second.tokens_per_minute()
    );
    assert_eq!(stranger.tokens_per_minute(), 600_000);
}

#[tokio::test]
async fn calls_go_on_while_redis_is_down() {
    let mut server = RedisServer::start().await;
    let model = limiter(&server, "a").await.wrap(ScriptedModel::new().answer("ok"));
    server.go_down().await;
    assert_eq!(model.complete(costing(600)).await.unwrap().text, "ok");
}
