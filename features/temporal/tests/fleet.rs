//! The `fleet` example: a client and two workers, each a process of its own.

use cairnflow_mongo::Mongo;
use cairnflow_runtime::store::{RunFilter, RunStatus};
use cairnflow_runtime::{Profile, RuntimeClient};
use cairnflow_testbed::{RedisServer, Server, example};
use tokio::process::Command;

use crate::support::*;

#[tokio::test]
async fn when_the_worker_of_a_run_is_killed_the_other_finishes_it_and_the_stream_is_whole() {
    let (name, redis) = (unique_name(), RedisServer::start().await);
    let command = || {
        let mut command = Command::new(example("fleet"));
        command.args(["--temporal", &service("TEMPORAL"), "--mongo", &service("MONGO")]);
        command.args(["--redis", &redis.address, "--name", &name]);
        command
    };
    let mut one = Server::start(&mut command(), "polling").await;
    let mut other = Server::start(&mut command(), "polling").await;
    let mut client = Server::start(command().args(["--start", &name]), "prompted").await;

    let is_one = tokio::select! {
        _ = one.wait_for("attempt 1") => true,
        _ = other.wait_for("attempt 1") => false,
    };
    let (victim, mut survivor) = if is_one { (one, other) } else { (other, one) };
    victim.kill().await;
    survivor.wait_for("attempt 2").await;
    survivor.type_line("").await;
    client.wait_for("Refund 500 cents? [y/N]").await;
    client.type_line("y").await;
    client.wait_for("run_stream_end").await;
    assert!(client.exit().await.success());

    let seen: Vec<Value> = client.printed.lines().filter_map(|line| line.parse().ok()).collect();
    let stores = Mongo::connect(&service("MONGO"), &name).await.unwrap().stores();
    let reader = RuntimeClient::new(connect(&name).await.client(), stores);
    let run = reader.attach(seen[0]["run_id"].as_str().unwrap());
    assert_eq!(run.result().await.unwrap().text(), Some("Your refund is on its way."));
    let recorded: Vec<_> =
        run.events(Profile::user_chat(), Cursor::START).await.unwrap().try_collect().await.unwrap();
    assert_eq!(json!(seen), json!(recorded));
    let count = |kind| seen.iter().filter(|event| event["type"] == kind).count();
    assert_eq!(["tool_start", "tool_end", "tool_authorization"].map(count), [2, 2, 1]);

    // The stores are fed beside the sink, and may be a moment behind it.
    let (hooks, stores) = (
        run.hooks(Cursor::START).await.unwrap().try_collect::<Vec<_>>().await.unwrap(),
        reader.stores(),
    );
    let completed = RunFilter::new().session(&name).status(RunStatus::Completed);
    let caught_up = async {
        while stores.runs.list(&completed, None, 9).await.unwrap().items.len() != 1
            || stores.run_log.list(run.id(), None, 1000).await.unwrap().items != hooks
        {}
    };
    tokio::time::timeout(seconds(60), caught_up).await.unwrap();
}
