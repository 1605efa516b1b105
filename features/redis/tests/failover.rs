//! A failover that leaves connections open, to a server that has become a replica.

use std::time::Duration;

use cairnflow_models::RateLimiter;
use cairnflow_redis::redis::pipe;
use cairnflow_redis::{Position, Redis};
use cairnflow_runtime::model::{Message, ModelClient, Request};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_testbed::RedisPair;
use tokio::time::timeout;

use crate::streams::{SESSION, converse, runtime_with, to_the_end};

#[tokio::test]
async fn a_sink_and_a_waiting_subscriber_go_on_with_the_new_primary() {
    let mut pair = RedisPair::start().await;
    let redis = Redis::connect(&pair.address).await.unwrap();
    let runtime = runtime_with(redis.sink()).await;
    let mut subscriber = redis.subscribe(SESSION, Position::START);
    let failing_over = async {
        pair.primary.wait_for_info("blocked_clients:1").await;
        pair.fail_over().await;
        converse(&runtime).await
    };
    let both = async { tokio::join!(to_the_end(&mut subscriber), failing_over) };
    let ((_, events), logged) = timeout(Duration::from_secs(60), both).await.unwrap();
    assert_eq!(events, logged);
}

#[tokio::test]
async fn the_first_command_or_script_after_a_failover_succeeds() {
    let mut pair = RedisPair::start().await;
    let redis = Redis::connect(&pair.address).await.unwrap();
    let budget = Redis::connect(&pair.address).await.unwrap().budget("b");
    pair.fail_over().await;

    redis.delete_stream(SESSION).await.unwrap();
    let limiter = RateLimiter::builder(600_000).budget(budget).build().unwrap();
    let model = limiter.wrap(ScriptedModel::new().answer("ok"));
    model.complete(Request::new(vec![Message::user("Hi.")])).await.unwrap();
    assert!(pair.primary.ask("EXISTS cairnflow:budget:b").await.starts_with(":1"));
}

#[tokio::test]
async fn a_refused_pipeline_or_transaction_makes_the_next_one_connect_again() {
    let mut pair = RedisPair::start().await;
    let mut plain = Redis::connect(&pair.address).await.unwrap().connection();
    let mut atomic = Redis::connect(&pair.address).await.unwrap().connection();
    pair.fail_over().await;

    pipe().set("a", 1).exec_async(&mut plain).await.unwrap_err();
    pipe().set("a", 1).exec_async(&mut plain).await.unwrap();
    pipe().atomic().set("b", 1).exec_async(&mut atomic).await.unwrap_err();
    pipe().atomic().set("b", 1).exec_async(&mut atomic).await.unwrap();
}

#[tokio::test]
async fn a_subscriber_leaves_an_old_primary_that_gets_no_news() {
    let mut pair = RedisPair::start().await;
    let redis = Redis::connect(&pair.address).await.unwrap();
    let runtime = runtime_with(redis.sink()).await;
    let mut subscriber = redis.subscribe(SESSION, Position::START);
    converse(&runtime).await;
    // It is between two reads, so the failover has nothing to unblock.
    to_the_end(&mut subscriber).await;
    pair.primary.ask("CONFIG SET masteruser nobody\nCONFIG SET masterauth wrong").await;
    pair.fail_over().await;

    let logged = converse(&runtime).await;
    let read = timeout(Duration::from_secs(60), to_the_end(&mut subscriber)).await;
    assert_eq!(read.unwrap().1, logged);
    assert!(pair.replica.ask("INFO").await.contains("master_link_status:down"));
}
