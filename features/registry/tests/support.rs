pub use std::time::Duration;

pub use cairnflow_redis::Redis;
use cairnflow_redis::redis::streams::{StreamReadOptions, StreamReadReply};
use cairnflow_redis::redis::{AsyncCommands, cmd};
pub use cairnflow_registry::*;
pub use cairnflow_runtime::{Access, Failure, Tool, Toolset};
pub use cairnflow_testbed::RedisServer;
pub use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

pub const INTERVAL: Duration = Duration::from_millis(200);
const HEALTH: &str = "registry:registry:health";
pub const STREAM: &str = "pulse:stream:toolset:maths:requests";

/// Adds two numbers.
#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Sum {
    a: i64,
    b: i64,
}

pub fn maths() -> Toolset {
    let add = async |_, Sum { a, b }| a.checked_add(b).ok_or_else(|| Failure::new("it overflows"));
    Toolset::new("t.maths").tool(Tool::new("add", add))
}

/// Adds the tool `hold`, whose calls the test gets, and answers when it likes.
pub fn with_held_calls(
    toolset: Toolset,
) -> (Toolset, mpsc::UnboundedReceiver<oneshot::Sender<Value>>) {
    let (calls, held) = mpsc::unbounded_channel();
    let hold = move |_, _: Value| {
        let (answer, answered) = oneshot::channel::<Value>();
        calls.send(answer).unwrap();
        async { Ok(answered.await?) }
    };
    (toolset.tool(Tool::new("hold", hold)), held)
}

pub struct World {
    pub server: RedisServer,
    pub redis: Redis,
}

impl World {
    pub async fn new() -> Self {
        let server = RedisServer::start().await;
        Self { redis: Redis::connect(&server.address).await.unwrap(), server }
    }

    /// It pings often, and is slow to give a provider up.
    pub fn builder(&self) -> RegistryBuilder {
        Registry::builder(self.redis.clone()).ping_interval(INTERVAL).missed_ping_threshold(500)
    }

    pub fn provider(&self, client: &RegistryClient, toolset: Toolset) -> ProviderBuilder {
        Provider::builder(client.clone(), self.redis.clone(), toolset).name("maths")
    }

    pub async fn now(&self) -> u64 {
        cmd("TIME").query_async::<(u64, u64)>(&mut self.redis.connection()).await.unwrap().0 * 1000
    }

    /// Puts the toolset's last pong so many seconds into the past.
    pub async fn silence(&self, seconds: u64) {
        self.redis
            .connection()
            .hset(HEALTH, "maths", self.now().await - seconds * 1000)
            .await
            .unwrap()
    }

    pub async fn last_pong(&self) -> u64 {
        self.redis.connection().hget(HEALTH, "maths").await.unwrap()
    }

    /// The next entry of the toolset's stream, with the millisecond of its id.
    pub async fn next_entry(&self, after: &mut String) -> (u64, Value) {
        let mut connection = self.redis.blocking_connection(Duration::from_secs(60)).await.unwrap();
        let options = StreamReadOptions::default().count(1).block(60_000);
        let read: StreamReadReply =
            connection.xread_options(&[STREAM], &[&*after], &options).await.unwrap();
        let entry = &read.keys[0].ids[0];
        after.clone_from(&entry.id);
        let millis = entry.id.split('-').next().unwrap().parse().unwrap();
        (millis, entry.get::<String>("p").unwrap().parse().unwrap())
    }
}

pub async fn listen(builder: RegistryBuilder) -> (Registry, RegistryClient) {
    let node = builder.listen(":0", Access::loopback()).await.unwrap();
    let client = RegistryClient::new([node.address().to_string()]).unwrap();
    (node, client)
}

pub async fn add(client: &RegistryClient) -> Result<Value, RegistryError> {
    client.call("maths", "add", &json!({"a": 2, "b": 3})).await
}

/// Asks until there is an answer. What a cluster does by itself sends no event to wait for.
pub async fn eventually<T>(mut ask: impl AsyncFnMut() -> Option<T>) -> T {
    let mut ticks = tokio::time::interval(INTERVAL / 4);
    for _ in 0..1200 {
        ticks.tick().await;
        if let Some(answer) = ask().await {
            return answer;
        }
    }
    panic!("it never happened");
}
