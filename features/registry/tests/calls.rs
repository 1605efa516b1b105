use std::collections::BTreeSet;

use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{
    Agent, ModelPlanner, Plan, PlanInput, Retry, Runtime, ToolCall, ToolCallMeta,
};
use futures_util::future::try_join_all;

use crate::support::*;

#[tokio::test]
async fn each_kind_of_failure_has_its_own_error() {
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let _provider = world.provider(&client, maths()).start().await.unwrap();
    let error =
        async |toolset, tool, payload| client.call(toolset, tool, &payload).await.unwrap_err();
    assert!(matches!(error("other", "add", json!({})).await, RegistryError::NotFound(_)));
    assert!(matches!(error("maths", "other", json!({})).await, RegistryError::NotFound(_)));
    let invalid = error("maths", "add", json!({"a": 1, "b": "2"})).await;
    assert!(
        matches!(&invalid, RegistryError::Invalid(why) if why.starts_with("payload/b:")),
        "{invalid}"
    );
    let failed = error("maths", "add", json!({"a": i64::MAX, "b": 1})).await;
    assert!(
        matches!(&failed, RegistryError::Tool { message, .. } if message == "it overflows"),
        "{failed}"
    );
}

#[tokio::test]
async fn a_provider_that_answers_at_once_is_never_too_early() {
    let world = World::new().await;
    let ((_one, first), (_other, second)) =
        (listen(world.builder()).await, listen(world.builder()).await);
    let _provider = world.provider(&second, maths()).start().await.unwrap();
    let call = async |a| first.call("maths", "add", &json!({"a": a, "b": 0})).await;
    assert_eq!(try_join_all((0..200).map(call)).await.unwrap(), Vec::from_iter(0..200));
}

#[tokio::test]
async fn replicas_share_calls_and_each_runs_once() {
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let ((one, mut first), (other, mut second)) =
        (with_held_calls(maths()), with_held_calls(maths()));
    let start =
        async |toolset| world.provider(&client, toolset).max_calls(2).start().await.unwrap();
    let _replicas = (start(one).await, start(other).await);
    let answering = async {
        let held =
            [first.recv().await, first.recv().await, second.recv().await, second.recv().await];
        for (number, call) in held.into_iter().enumerate() {
            call.unwrap().send(json!(number)).unwrap();
        }
    };
    let calls = try_join_all((0..4).map(|_| client.call("maths", "hold", &Value::Null)));
    let answers = tokio::join!(calls, answering).0.unwrap();
    assert_eq!(BTreeSet::from_iter(answers.iter().map(Value::as_u64)).len(), 4);
    assert!(first.is_empty() && second.is_empty());
}

#[tokio::test]
async fn a_toolset_is_unavailable_once_silent_for_the_threshold_and_one_interval_more() {
    let world = World::new().await;
    let builder = world.builder().ping_interval(Duration::from_secs(100)).missed_ping_threshold(3);
    let (_node, client) = listen(builder.call_timeout(INTERVAL)).await;
    world.provider(&client, maths()).start().await.unwrap().shutdown().await;
    world.silence(380).await;
    assert!(matches!(add(&client).await, Err(RegistryError::Timeout(_))));
    assert_eq!(client.is_healthy("maths").await.unwrap(), Some(true));
    world.silence(401).await;
    assert_eq!(client.is_healthy("maths").await.unwrap(), Some(false));
    let consumed =
        cairnflow_runtime::tool::Toolbox::new(client.toolset("maths", "a.maths").await.unwrap())
            .unwrap();
    assert_eq!(consumed.get("add").unwrap().output_schema()["type"], "integer");
    assert!(matches!(add(&client).await, Err(RegistryError::Unhealthy(_))));
    let invalid = client.call("maths", "add", &json!({})).await;
    assert!(matches!(invalid, Err(RegistryError::Invalid(_))), "the payload is checked first");
}

#[tokio::test]
async fn a_provider_answers_pings_also_while_it_is_full() {
    let world = World::new().await;
    let ((_node, client), (toolset, mut held)) =
        (listen(world.builder()).await, with_held_calls(maths()));
    let _provider = world.provider(&client, toolset).max_calls(1).start().await.unwrap();
    let recovers = async || {
        world.silence(9999).await;
        eventually(async || (world.last_pong().await > world.now().await - 9_000_000).then_some(()))
            .await
    };
    recovers().await;
    let holding = async {
        let call = held.recv().await.unwrap();
        recovers().await;
        call.send(json!(1)).unwrap();
    };
    assert_eq!(tokio::join!(client.call("maths", "hold", &Value::Null), holding).0.unwrap(), 1);
}

#[tokio::test]
async fn each_attempt_of_an_agents_call_has_the_same_idempotency_key() {
    let (world, keys) =
        (World::new().await, std::sync::Arc::new(parking_lot::Mutex::new(Vec::new())));
    let ((_node, client), seen) =
        (listen(world.builder().call_timeout(INTERVAL * 5)).await, keys.clone());
    let stall_once = move |meta: ToolCallMeta, _: Value| {
        seen.lock().push(meta.idempotency_key());
        let is_first = seen.lock().len() == 1;
        async move { if is_first { std::future::pending().await } else { Ok(()) } }
    };
    let _provider =
        world.provider(&client, maths().tool(Tool::new("pay", stall_once))).start().await.unwrap();
    let tools = client
        .toolset("maths", "far.maths")
        .await
        .unwrap()
        .map(|tool| tool.retry(Retry::attempts(9)));
    let model = ScriptedModel::new().call("far.maths.pay", json!({})).answer("Paid.");
    let agent = Agent::new("t.main", ModelPlanner::new(model)).toolset(tools);
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime.agent("t.main").run("s", "Pay.").await.unwrap();
    assert_eq!(
        keys.lock().clone().split_first().map(|(first, rest)| *first == rest[0]),
        Some(true)
    );
}

#[tokio::test]
async fn a_call_that_times_out_is_withdrawn_and_its_mapping_has_a_ttl_until_then() {
    use cairnflow_redis::redis::AsyncCommands;
    use cairnflow_redis::redis::streams::StreamRangeReply;
    let world = World::new().await;
    let (_node, client) = listen(world.builder().call_timeout(Duration::from_secs(3))).await;
    world.provider(&client, maths()).start().await.unwrap().shutdown().await;
    let ttl_of = async |key: &str| world.redis.connection().ttl::<_, i64>(key).await.unwrap();
    let watching = async {
        let mut after = "0".to_owned();
        let id = eventually(async || {
            world.next_entry(&mut after).await.1["tool_use_id"].as_str().map(str::to_owned)
        });
        let key = format!("registry:registry:result-stream:{}", id.await);
        assert!((290..=300).contains(&ttl_of(&key).await));
        key
    };
    let (outcome, key) = tokio::join!(add(&client), watching);
    assert!(matches!(outcome, Err(RegistryError::Timeout(_))), "{outcome:?}");
    eventually(async || (ttl_of(&key).await == -2).then_some(())).await;
    let left = async || {
        format!(
            "{:?}",
            world.redis.connection().xrange_all::<_, StreamRangeReply>(STREAM).await.unwrap()
        )
    };
    eventually(async || (!left().await.contains("tool_use_id")).then_some(())).await;
    assert!(left().await.contains("ping_id"));
}

#[tokio::test]
async fn clusters_with_different_names_see_nothing_of_each_other() {
    let world = World::new().await;
    let mut clusters = Vec::new();
    for name in ["registry", "blue", "green"] {
        let (node, client) = listen(world.builder().name(name)).await;
        assert_eq!(client.list(&[]).await.unwrap(), []);
        let toolset = Toolset::new("t.maths")
            .tool(Tool::new("add", move |_, _: Value| async move { Ok(name.to_owned()) }));
        clusters.push((
            name,
            world.provider(&client, toolset).start().await.unwrap(),
            node,
            client,
        ));
    }
    for (name, _, _, client) in clusters.iter().cycle().take(18) {
        assert_eq!(add(client).await.unwrap(), *name);
    }
}

#[tokio::test]
async fn an_agent_uses_a_registrys_toolset_as_its_own() {
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let _provider = world.provider(&client, maths()).start().await.unwrap();
    let planner = async |_, input: PlanInput| {
        let calls = [json!({"a": 2, "b": 3}), json!({"a": 2}), json!({"a": i64::MAX, "b": 1})];
        let words = input.results().iter().map(|result| match &result.outcome {
            Ok(sum) => sum.to_string(),
            Err(error) => json!(error.retry_hint.as_ref().map(|hint| hint.reason)).to_string(),
        });
        Ok(match input.turn() {
            1 => Plan::calls(calls.map(|arguments| ToolCall::new("far.maths.add", arguments))),
            _ => Plan::answer(words.collect::<Vec<_>>().join(" ")),
        })
    };
    let agent =
        Agent::new("t.main", planner).toolset(client.toolset("maths", "far.maths").await.unwrap());
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    let outcome = runtime.agent("t.main").run("s", "Add.").await.unwrap();
    assert_eq!(outcome.text(), Some(r#"5 "missing_fields" null"#));
}

#[tokio::test]
async fn a_remote_tool_learns_its_run_and_its_whole_hint_comes_back() {
    use cairnflow_runtime::tool::{RetryHint, RetryReason};
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let ask = async |meta: ToolCallMeta, (): ()| {
        let mut hint = RetryHint::new(RetryReason::MissingFields).restricted_to("t.maths.add");
        hint.missing_fields = vec![meta.run().session_id.clone(), meta.run().labels["org"].clone()];
        Err::<(), _>(hint.into_failure("more, please"))
    };
    let _provider =
        world.provider(&client, maths().tool(Tool::new("ask", ask))).start().await.unwrap();
    let planner = async |_, input: PlanInput| match input.results() {
        [result] => {
            Ok(Plan::answer(json!(result.outcome.clone().unwrap_err().retry_hint).to_string()))
        }
        _ => Ok(Plan::call("far.maths.ask", ())),
    };
    let agent =
        Agent::new("t.main", planner).toolset(client.toolset("maths", "far.maths").await.unwrap());
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    let run = runtime.agent("t.main").start("s", "Go.").label("org", "ü").await.unwrap();
    assert_eq!(
        run.result().await.unwrap().text().unwrap().parse::<Value>().unwrap(),
        json!({"reason": "missing_fields", "tool": "far.maths.add", "restrict_to_tool": true, "missing_fields": ["s", "ü"]})
    );
}
