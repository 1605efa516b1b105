//! Large requests and responses, and clients that lag. The `cairnflow` binary's tests measure memory.

use cairnflow_engine::client::Scope;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::support::*;

const MIB: usize = 1 << 20;

/// Its agent answers with as many bytes as its message says.
async fn world() -> World {
    let wordy = async |_, input: PlanInput| {
        Ok(Plan::answer("x".repeat(input.transcript().last().unwrap().text().parse().unwrap())))
    };
    let runtime = builder().agent(Agent::new("t.wordy", wordy)).in_memory().await.unwrap();
    World::of(runtime, |server| server).await
}

async fn say(world: &World, id: &str, bytes: usize) {
    let run = world.agent("t.wordy").start("s", bytes.to_string()).id(id).await.unwrap();
    run.result().await.unwrap();
}

/// A client that has read its first `x`s, and whose system takes little more for it.
async fn lagging(world: &World, path: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let mut client = socket.connect(world.server.address()).await.unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    client.write_all(request.as_bytes()).await.unwrap();
    let mut seen = [0; 4];
    while &seen != b"xxxx" {
        seen.rotate_left(1);
        seen[3] = client.read_u8().await.unwrap();
    }
    client
}

#[tokio::test]
async fn a_client_that_lags_when_its_session_is_deleted_gets_only_what_was_in_the_sockets() {
    for (runs, bytes) in [(100, 50_000), (1, 5 * MIB)] {
        let world = world().await;
        for number in 0..runs {
            say(&world, &format!("r{number}"), bytes).await;
        }
        let mut clients = Vec::new();
        for path in ["sessions/s/events", "runs/r0/events", "runs/r0/transcript", "runs/r0"] {
            clients.push((path, lagging(&world, &format!("/v1/{path}")).await));
        }
        world.delete_session("s").await.unwrap();
        for (path, mut client) in clients {
            let mut rest = Vec::new();
            let read =
                tokio::time::timeout(engine::time::minutes(1), client.read_to_end(&mut rest));
            // The connection may end with a reset.
            drop(read.await.expect("the stream has not ended"));
            assert!(rest.len() < MIB, "{path} gave {} bytes", rest.len());
        }
    }
}

#[tokio::test]
async fn large_events_and_answers_arrive_whole_while_others_hold_all_the_room() {
    let world = world().await;
    say(&world, "r", 7 * MIB).await;
    let remote = Remote::new(world.server.url()).connect().await.unwrap();
    let mut live = remote.engine().subscribe(Scope::Stream("s".into())).live_only().await.unwrap();
    let mut stalled = Vec::new();
    for _ in 0..9 {
        stalled.push(lagging(&world, "/v1/runs/r/events").await);
    }
    let cursor = world.engine().publish("s", "text", &"y".repeat(7 * MIB)).await.unwrap();
    let events = async {
        let text = world.request(Method::GET, "/v1/runs/r/events").send().await.unwrap().text();
        let text = text.await.unwrap();
        let data = text.lines().filter_map(|line| line.strip_prefix("data: "));
        data.map(|data| data.parse::<Value>().unwrap()).collect::<Vec<_>>()
    };
    let (events, published, transcript) =
        tokio::join!(events, live.try_next(), world.get("/v1/runs/r/transcript"));
    let expected = world.attach("r").events(Profile::user_chat(), Cursor::START).await.unwrap();
    let expected: Vec<_> = expected.map_ok(|event| json!(event)).try_collect().await.unwrap();
    assert!(events == expected);
    assert_eq!(published.unwrap().unwrap().cursor, cursor);
    assert!(transcript == json!(world.attach("r").transcript().await.unwrap()));
}

#[tokio::test]
async fn too_many_values_are_refused_wherever_they_would_be_parsed_and_nowhere_else() {
    let world = world().await;
    world.waiting("r").await;
    let many = Value::from(vec![json!({}); 50_000]);
    let message = json!({"role": "user", "parts": [{"text": "1"}], "meta": {"many": many}});
    for (path, body) in [
        ("/v1/runs", json!({"agent_id": "t.wordy", "session_id": "s", "message": message})),
        ("/v1/runs/r/resume", json!({"by": "ada", "messages": [message]})),
        ("/v1/runs/r/awaits/a", json!({"kind": "clarification", "text": many})),
    ] {
        let (status, problem) = world.post(path, body).await;
        assert_eq!(status, 400, "{path}");
        assert!(problem["message"].as_str().unwrap().contains("1000000 JSON values"), "{path}");
    }
    let (status, problem) = world.post("/v1/runs", json!({"workflow": "no", "input": many})).await;
    assert_eq!(status, 404, "{problem}");
    let results =
        json!({"kind": "external_tools", "results": [{"tool_call_id": "a", "result": many}]});
    let (status, problem) = world.post("/v1/runs/r/awaits/a", results).await;
    assert_eq!(status, 422, "it reaches the run, which has no such await: {problem}");
    assert_eq!(world.post("/v1/runs/r/signals/any", many).await.0, 204);
}
