//! What clients can do to the files of a real node.

use cairnflow_testbed::Server;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::*;

#[tokio::test]
async fn idle_connections_make_way_for_providers_and_callers() {
    let world = World::new().await;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", r#"ulimit -n 128 && exec "$0""#, env!("CARGO_BIN_EXE_registry")]);
    command.env_clear().env("REGISTRY_ADDR", ":0").env("REDIS_URL", &world.server.address);
    let node = Server::start(&mut command, "registry listens on ").await;
    let mut idle = Vec::new();
    for _ in 0..200 {
        idle.push(TcpStream::connect(&node.address).await.unwrap());
    }
    let served = async {
        let client = RegistryClient::new([&node.address]).unwrap();
        let _provider = world.provider(&client, maths()).start().await.unwrap();
        assert_eq!(add(&client).await.unwrap(), 5);
        idle[0].read_to_end(&mut Vec::new()).await.unwrap();
    };
    tokio::time::timeout(Duration::from_secs(25), served).await.unwrap();
}

#[tokio::test]
async fn large_calls_on_one_channel_do_not_hold_each_other_up() {
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let _provider = world.provider(&client, maths()).start().await.unwrap();
    let sum = json!({"a": 2, "b": 3, "note": "x".repeat(200_000)});
    let calls = (0..32).map(|_| client.call("maths", "add", &sum));
    assert_eq!(futures_util::future::try_join_all(calls).await.unwrap(), vec![json!(5); 32]);
}
