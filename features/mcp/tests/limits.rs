//! What clients over HTTP can make the server hold.

use cairnflow_mcp::McpServer;
use cairnflow_runtime::{Access, Listening, Tool, Toolset};
use serde_json::{Value, json};

struct Served {
    listening: Listening,
    http: reqwest::Client,
}

impl Served {
    /// Its one tool never ends.
    async fn start() -> Self {
        let endless =
            Tool::dynamic("endless", json!({"type": "object"}), |_, _| std::future::pending());
        let server = McpServer::new(Toolset::new("t.tools").tool(endless)).unwrap();
        let listening = server.listen(":0", Access::loopback()).await.unwrap();
        Self { listening, http: reqwest::Client::builder().no_proxy().build().unwrap() }
    }

    fn request(&self, message: &Value) -> reqwest::RequestBuilder {
        let request = self.http.post(self.listening.url()).body(message.to_string());
        let request = request.header("accept", "application/json, text/event-stream");
        request.header("content-type", "application/json")
    }

    async fn initialize(&self, name: &str) -> reqwest::Response {
        let client = json!({"name": name, "version": "1"});
        let params =
            json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client});
        let message = json!({"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": params});
        self.request(&message).send().await.unwrap()
    }

    async fn send(&self, session: &reqwest::Response, message: Value) -> u16 {
        let request =
            self.request(&message).header("mcp-session-id", &session.headers()["mcp-session-id"]);
        request.send().await.unwrap().status().as_u16()
    }
}

fn call(id: usize, arguments: Value) -> Value {
    let params = json!({"name": "endless", "arguments": arguments});
    json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": params})
}

#[tokio::test]
async fn sessions_are_bounded_in_size_and_number() {
    let served = Served::start().await;
    assert_eq!(served.initialize(&"x".repeat(100_000)).await.status(), 413);
    for _ in 0..1024 {
        served.initialize("x").await.error_for_status().unwrap().bytes().await.unwrap();
    }
    assert_eq!(served.initialize("x").await.status(), 429);
}

#[tokio::test]
async fn calls_are_bounded_in_size_and_number_even_if_their_clients_hang_up() {
    let served = Served::start().await;
    let session = served.initialize("x").await;
    let initialized = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});
    assert_eq!(served.send(&session, initialized).await, 202);
    let many = json!({"many": vec![0; 250_000]});
    let mut padded = call(1, json!({}));
    padded["params"]["_meta"] = many.clone();
    assert_eq!(served.send(&session, padded).await, 413);
    assert_eq!(served.send(&session, call(1, many)).await, 200, "arguments are exempt");
    for id in 2..=1024 {
        assert_eq!(served.send(&session, call(id, json!({}))).await, 200);
    }
    assert_eq!(served.send(&session, call(1025, json!({}))).await, 429);
}
