//! What a provider in another language finds in Redis.

use cairnflow_redis::redis::AsyncCommands;
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{Agent, ModelPlanner, Retry, Runtime};
use tonic::Request;
use tonic::transport::Endpoint;

use crate::support::*;

#[allow(clippy::all, dead_code, missing_docs, reason = "it is generated")]
mod pb {
    tonic::include_proto!("registry");
}

type Stub = pb::registry_client::RegistryClient<tonic::transport::Channel>;

/// Registers a toolset that nobody serves. The node sends no pings, which would create its stream.
async fn registered(world: &World) -> (Registry, RegistryClient, Stub) {
    let mut redis = world.redis.connection();
    redis.set_ex::<_, _, ()>("registry:registry:pinger", "another node", 3600).await.unwrap();
    let (node, client) = listen(world.builder()).await;
    let endpoint = Endpoint::from_shared(format!("http://{}", node.address())).unwrap();
    let mut stub = Stub::new(endpoint.connect().await.unwrap());
    let tool =
        pb::ToolSchema { name: "add".into(), input_schema: "{}".into(), ..Default::default() };
    let request =
        pb::RegisterRequest { name: "maths".into(), tools: vec![tool], ..Default::default() };
    stub.register(request).await.unwrap();
    (node, client, stub)
}

async fn timeout_of_next_call(world: &World) -> u64 {
    world.next_entry(&mut "0".to_owned()).await.1["timeout_ms"].as_u64().unwrap()
}

#[tokio::test]
async fn the_stream_exists_once_register_has_returned() {
    let world = World::new().await;
    let _registered = registered(&world).await;
    let mut redis = world.redis.connection();
    redis.xgroup_create::<_, _, _, ()>(STREAM, "theirs", "$").await.unwrap();
    assert_eq!(redis.xlen::<_, u64>(STREAM).await.unwrap(), 0);
}

#[tokio::test]
async fn a_provider_is_told_the_callers_deadline_or_the_nodes_if_that_is_sooner() {
    for (seconds, expected) in [(9, 1..=9000), (3600, 9001..=30_000)] {
        let world = World::new().await;
        let (_node, _, mut stub) = registered(&world).await;
        let call = pb::CallToolRequest {
            toolset: "maths".into(),
            tool: "add".into(),
            ..Default::default()
        };
        let mut request = Request::new(call);
        request.set_timeout(Duration::from_secs(seconds));
        tokio::select! {
            answer = stub.call_tool(request) => panic!("{answer:?}"),
            millis = timeout_of_next_call(&world) => assert!(expected.contains(&millis), "{millis}"),
        }
    }
}

#[tokio::test]
async fn the_timeout_of_an_agents_tool_is_its_calls_deadline() {
    let world = World::new().await;
    let (_node, client, _) = registered(&world).await;
    let tools = client.toolset("maths", "far.maths").await.unwrap();
    let tools = tools.map(|tool| tool.timeout(Duration::from_secs(9)).retry(Retry::never()));
    let model = ScriptedModel::new().call("far.maths.add", json!({}));
    let agent = Agent::new("t.main", ModelPlanner::new(model)).toolset(tools);
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime.agent("t.main").start("s", "Add.").await.unwrap();
    let millis = timeout_of_next_call(&world).await;
    assert!((1..10_000).contains(&millis), "{millis}");
}

#[tokio::test]
async fn a_call_that_reaches_its_callers_deadline_ends_as_deadline_exceeded() {
    let world = World::new().await;
    let (_node, _, mut stub) = registered(&world).await;
    let call =
        pb::CallToolRequest { toolset: "maths".into(), tool: "add".into(), ..Default::default() };
    let mut request = Request::new(call);
    request.set_timeout(Duration::from_secs(8));
    assert_eq!(stub.call_tool(request).await.unwrap_err().code(), tonic::Code::DeadlineExceeded);
}
