//! The `registry` binary.

use cairnflow_testbed::{Server, installed, node};
use tokio::process::Command;

use crate::support::*;

fn command(world: &World) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_registry"));
    command.env_clear().env("REGISTRY_ADDR", ":0").env("PING_INTERVAL", "1s");
    command.env("MISSED_PING_THRESHOLD", "20");
    command.env("REDIS_URL", world.server.address.replace("127.0.0.1", "localhost"));
    command
}

struct Process {
    server: Server,
    id: String,
    client: RegistryClient,
}

async fn start(world: &World) -> Process {
    let server = Server::start(&mut command(world), "registry listens on ").await;
    let id = server.printed.split_once("Node ").unwrap().1.split(' ').next().unwrap().to_owned();
    Process { client: RegistryClient::new([&server.address]).unwrap(), id, server }
}

#[tokio::test]
async fn three_nodes_pass_a_call_along_and_outlive_their_pinger_and_their_redis() {
    let mut world = World::new().await;
    let mut nodes = vec![start(&world).await, start(&world).await, start(&world).await];
    assert!(
        nodes[0].server.address.starts_with("127.0.0.1:")
            && nodes[0].server.printed.contains("loopback only")
    );
    let from_the_last =
        RegistryClient::new(nodes.iter().rev().map(|node| &node.server.address)).unwrap();
    let _provider = world.provider(&from_the_last, maths()).start().await.unwrap();
    assert_eq!(add(&nodes[0].client).await.unwrap(), 5);

    let mut after = "$".to_owned();
    let (mut last_at, ping) = world.next_entry(&mut after).await;
    let sent_by =
        |node: &Process, ping: &Value| ping["ping_id"].as_str().unwrap().starts_with(&node.id);
    let pinger = nodes.remove(nodes.iter().position(|node| sent_by(node, &ping)).unwrap());
    pinger.server.kill().await;
    let first_at = last_at;
    for _ in 0..5 {
        let (at, ping) = world.next_entry(&mut after).await;
        assert!(nodes.iter().any(|node| sent_by(node, &ping)) || at < first_at + 2500);
        assert!(at - last_at < 2 * 1000, "no turn is left out");
        last_at = at;
    }
    assert!(last_at - first_at >= 4000, "only one node pings in each interval");
    assert_eq!(add(&nodes[0].client).await.unwrap(), 5);

    world.server.go_down().await;
    assert!(matches!(add(&nodes[0].client).await, Err(RegistryError::Unreachable(_))));
    world.server.come_back().await;
    for node in &nodes {
        assert_eq!(eventually(async || add(&node.client).await.ok()).await, 5);
    }
    assert_eq!(world.next_entry(&mut "$".to_owned()).await.1["type"], "ping");
}

#[tokio::test]
async fn a_node_that_is_asked_to_stop_finishes_its_calls_first() {
    let world = World::new().await;
    let (Process { mut server, client, .. }, (toolset, mut held)) =
        (start(&world).await, with_held_calls(maths()));
    let _provider = world.provider(&client, toolset).start().await.unwrap();
    let stopping = async {
        let call = held.recv().await.unwrap();
        server.ask_to_stop();
        eventually(async || {
            matches!(add(&client).await, Err(RegistryError::Unreachable(_))).then_some(())
        })
        .await;
        call.send(json!("late")).unwrap();
    };
    assert_eq!(
        tokio::join!(client.call("maths", "hold", &Value::Null), stopping).0.unwrap(),
        "late"
    );
    assert!(server.exit().await.success());
}

#[tokio::test]
async fn a_bad_setting_stops_it_with_a_message_that_names_the_cause() {
    let world = World::new().await;
    let table = [
        ("REGISTRY_ADDR", "192.0.2.1:9090", "needs a token"),
        ("PING_INTERVAL", "soon", "ping-interval"),
        ("PING_INTERVAL", "0s", "interval"),
        ("REGISTRY_NAME", "a:b", "cluster's name"),
        ("REDIS_URL", "http://localhost", "Redis address"),
    ];
    for (name, value, cause) in table {
        let output = command(&world).env(name, value).output().await.unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && said.contains(cause), "{name}: {said}");
    }
}

#[tokio::test]
async fn a_client_in_javascript_that_has_only_the_proto_calls_a_tool() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (process, proto) = (start(&world).await, folder.path().join("registry.proto"));
    let _provider = world.provider(&process.client, maths()).start().await.unwrap();
    std::fs::write(&proto, PROTO).unwrap();
    let call = async |method: &str, request: Value| -> Value {
        let mut command = Command::new(node());
        command.arg(installed("registry_client.mjs")).arg(&proto);
        let output = command
            .args([&process.server.address, method, &request.to_string()])
            .output()
            .await
            .unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
    };
    let tool = |name, payload: &str| {
        let payload =
            json!({"@type": "type.googleapis.com/google.protobuf.Value", "stringValue": payload});
        json!({"toolset": "maths", "tool": name, "payload": payload})
    };
    assert_eq!(
        call("CallTool", tool("add", r#"{"a": 2, "b": 3}"#)).await["result"]["stringValue"],
        "5"
    );
    assert_eq!(call("CallTool", tool("add", "{}")).await, "INVALID_ARGUMENT");
    assert_eq!(call("CallTool", tool("other", "{}")).await, "NOT_FOUND");
    assert_eq!(call("ListToolsets", json!({})).await["toolsets"][0]["tool_count"], 1);
    assert_eq!(call("EmitToolResult", json!({"tool_use_id": "x"})).await, "NOT_FOUND");

    let elsewhere =
        cairnflow_testbed::StandIn::replying([cairnflow_testbed::Reply::json(200, &json!({}))])
            .await;
    let schema = json!({"$ref": elsewhere.url}).to_string().into_bytes();
    let toolset = json!({"name": "far", "tools": [{"name": "t", "input_schema": schema}]});
    assert_eq!(call("Register", toolset).await, "INVALID_ARGUMENT");
    assert!(elsewhere.received().is_empty(), "no schema is fetched");
}

#[tokio::test]
async fn it_answers_health_checks_and_reflection() {
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
    use tonic_reflection::pb::v1::{
        ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    };

    let mut world = World::new().await;
    let process = start(&world).await;
    let channel = tonic::transport::Endpoint::new(format!("http://{}", process.server.address))
        .unwrap()
        .connect_lazy();
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let request = futures_util::stream::iter([ServerReflectionRequest {
        host: String::new(),
        message_request,
    }]);
    let answers =
        ServerReflectionClient::new(channel.clone()).server_reflection_info(request).await;
    assert!(
        format!("{:?}", answers.unwrap().into_inner().message().await)
            .contains("registry.Registry")
    );

    let watch = HealthClient::new(channel).watch(HealthCheckRequest::default()).await;
    let mut statuses = watch.unwrap().into_inner();
    let mut next = async || statuses.message().await.unwrap().unwrap().status();
    assert_eq!(next().await, ServingStatus::Serving);
    world.server.go_down().await;
    while next().await != ServingStatus::NotServing {}
    world.server.come_back().await;
    assert_eq!(next().await, ServingStatus::Serving);
}
