//! A toolset as a server.

use std::sync::Arc;

use parking_lot::Mutex;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, ClientConfig, ElicitRequestParams, ElicitResult,
    ProtocolVersion,
};
use rmcp::service::RequestContext;
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::{ClientHandler, ClientLifecycleMode, ClientServiceExt, ErrorData, RoleClient};
use tokio::sync::mpsc;

use crate::support::*;

/// Pays someone.
#[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
struct Payment {
    amount: u32,
    #[serde(default)]
    note: String,
}

type Paid = Arc<Mutex<Vec<u32>>>;

fn bank() -> (McpServer, Paid) {
    let paid = Paid::default();
    let ledger = paid.clone();
    let pay = move |_, payment: Payment| {
        ledger.lock().push(payment.amount);
        std::future::ready(Ok(payment))
    };
    let large =
        Confirmation::new("Pay {{ amount }}?").when(|payment| payment["amount"].as_u64() > Some(9));
    let toolset = Toolset::new("bank.api")
        .tool(Tool::new("pay", pay).confirm(large))
        .tool(Tool::new("quote", async |_, payment: Payment| Ok(payment)).tag("read_only"))
        .tool(Tool::new("fail", async |_, ()| Err::<(), _>(Failure::new("closed today"))))
        .tool(Tool::new("panic", async |_, ()| -> Result<(), Failure> { panic!("on purpose") }));
    (McpServer::new(toolset).unwrap(), paid)
}

async fn listen(server: McpServer) -> Listening {
    server.listen(":0", Access::loopback()).await.unwrap()
}

fn replying(approve: bool) -> impl Fn(Elicitation) -> std::future::Ready<Reply> {
    move |form| {
        assert!(form.message.starts_with("Confirm command: Pay "), "{form:?}");
        std::future::ready(Reply::Accept(json!({"approve": approve}).as_object().cloned().unwrap()))
    }
}

#[tokio::test]
async fn tools_are_described_validated_and_run() {
    let server = listen(bank().0.instructions("Mind the fees.")).await;
    let client = McpClient::http(server.url()).connect().await.unwrap();
    assert_eq!(client.instructions().await.unwrap().unwrap(), "Mind the fees.");
    let quote = client.tools().await.unwrap().remove(0);
    assert_eq!(
        (&*quote.name, &*quote.description, quote.is_read_only),
        ("quote", "Pays someone.", true)
    );
    assert_eq!(quote.output_schema.unwrap()["type"], "object");
    assert_eq!(
        client.call("quote", json!({"amount": 3})).await.unwrap(),
        json!({"amount": 3, "note": ""})
    );
    for (tool, error) in [
        ("quote", "invalid arguments: amount is required"),
        ("fail", "closed today"),
        ("panic", "the tool panicked"),
    ] {
        let failed = client.call(tool, json!({})).await;
        assert!(
            matches!(&failed, Err(McpError::Tool { message, .. }) if message == error),
            "{failed:?}"
        );
    }
}

#[tokio::test]
async fn a_tool_that_needs_confirmation_runs_only_with_it() {
    let (server, paid) = bank();
    let server = listen(server).await;
    let unable = McpClient::http(server.url()).connect().await.unwrap();
    assert!(unable.tools().await.unwrap().iter().all(|tool| tool.name != "pay"));
    assert!(matches!(
        unable.call("pay", json!({"amount": 10})).await,
        Err(McpError::Refused { code: -32602, .. })
    ));

    let declining = McpClient::http(server.url())
        .on_elicitation(async |_| Reply::Decline)
        .connect()
        .await
        .unwrap();
    assert!(matches!(
        declining.call("pay", json!({"amount": 20})).await,
        Err(McpError::Tool { .. })
    ));
    declining.call("pay", json!({"amount": 1})).await.unwrap();
    for (approve, amount) in [(false, 30), (true, 40)] {
        let client = McpClient::http(server.url())
            .on_elicitation(replying(approve))
            .connect()
            .await
            .unwrap();
        assert_eq!(client.call("pay", json!({"amount": amount})).await.is_ok(), approve);
    }
    assert_eq!(*paid.lock(), [1, 40]);
}

#[tokio::test]
async fn the_server_can_decide_confirmations_itself_whatever_the_client_says() {
    let (server, paid) = bank();
    let server = listen(server.confirm_with(async |request| request.prompt == "Pay 10?")).await;
    let client =
        McpClient::http(server.url()).on_elicitation(replying(true)).connect().await.unwrap();
    assert!(client.call("pay", json!({"amount": 10})).await.is_ok());
    assert!(client.call("pay", json!({"amount": 11})).await.is_err());
    assert_eq!(*paid.lock(), [10]);
}

/// A bare client, whose user approves a payment of 10 and no other.
struct Bare;

impl ClientHandler for Bare {
    fn get_info(&self) -> ClientConfig {
        let about = json!({"protocolVersion": "2025-11-25", "capabilities": {"elicitation": {}}, "clientInfo": {"name": "bare", "version": "1"}});
        serde_json::from_value(about).unwrap()
    }

    async fn create_elicitation(
        &self,
        form: ElicitRequestParams,
        _: RequestContext<RoleClient>,
    ) -> Result<ElicitResult, ErrorData> {
        let approve = json!(form)["message"] == "Confirm command: Pay 10?";
        Ok(serde_json::from_value(json!({"action": "accept", "content": {"approve": approve}}))
            .unwrap())
    }
}

fn paying(amount: u32) -> CallToolRequestParams {
    serde_json::from_value(json!({"name": "pay", "arguments": {"amount": amount}})).unwrap()
}

#[tokio::test]
async fn a_client_of_the_older_protocol_is_asked_too() {
    let (server, paid) = bank();
    let server = listen(server).await;
    let transport = StreamableHttpClientTransport::from_uri(server.url());
    let client =
        Bare.serve_with_lifecycle(transport, ClientLifecycleMode::Initialize).await.unwrap();
    for amount in [10, 11] {
        assert_eq!(client.call_tool(paying(amount)).await.unwrap().is_error, Some(amount == 11));
    }
    assert_eq!(*paid.lock(), [10]);
}

#[tokio::test]
async fn an_approval_counts_once_and_only_for_the_call_that_was_asked_about() {
    let (server, paid) = bank();
    let server = listen(server).await;
    let mode =
        ClientLifecycleMode::Discover { preferred_versions: vec![ProtocolVersion::V_2026_07_28] };
    let client = Bare
        .serve_with_lifecycle(StreamableHttpClientTransport::from_uri(server.url()), mode)
        .await
        .unwrap();
    let approving = async |amount, state: Option<String>| {
        let mut call = paying(amount);
        let yes = json!({"action": "accept", "content": {"approve": true}});
        (call.input_responses, call.request_state) =
            (Some([("approve".to_owned(), yes)].into()), state);
        match client.peer().call_tool_once(call).await.unwrap() {
            CallToolResponse::InputRequired(question) => question.request_state,
            _ => None,
        }
    };
    let about_ten = approving(10, None).await;
    assert!(about_ten.is_some() && approving(99, about_ten).await.is_some());
    let about_ten = approving(10, None).await;
    assert!(
        approving(10, about_ten.clone()).await.is_none()
            && approving(10, about_ten).await.is_some()
    );
    assert_eq!(*paid.lock(), [10]);
}

#[tokio::test]
async fn output_becomes_progress_and_canceling_the_run_stops_the_served_tool() {
    let (stopped, mut heard) = mpsc::channel(1);
    let wait = move |meta: ToolCallMeta, ()| {
        let stopped = stopped.clone();
        async move {
            meta.output("stdout", "waiting").await?;
            meta.canceled().await;
            Ok(stopped.send(meta.idempotency_key()).await?)
        }
    };
    let server =
        listen(McpServer::new(Toolset::new("t.s").tool(Tool::new("wait", wait))).unwrap()).await;
    let toolset =
        McpClient::http(server.url()).connect().await.unwrap().toolset("t.s").await.unwrap();
    let (runtime, run) =
        start(Runtime::builder().agent(calling(toolset, &[("wait", json!({}))]))).await;
    until_output(&run).await;
    run.cancel().await.unwrap();
    let uid = runtime.engine().attach(run.id()).history().await.unwrap().opening().uid;
    assert!(heard.recv().await.unwrap().starts_with(&uid.to_string()));
}

#[tokio::test]
async fn progress_keeps_a_call_alive_past_the_idle_timeout() {
    let (nudge, nudges) = tokio::sync::watch::channel(0);
    let work = move |meta: ToolCallMeta, ()| {
        let mut nudges = nudges.clone();
        async move {
            while *nudges.borrow_and_update() < 3 {
                meta.output("stdout", "working").await?;
                nudges.changed().await?;
            }
            Ok("done")
        }
    };
    let work = Tool::new("work", work).timeout(Duration::from_secs(3600));
    let server = listen(McpServer::new(Toolset::new("t.s").tool(work)).unwrap()).await;
    let client = McpClient::http(server.url())
        .idle_timeout(Duration::from_secs(100))
        .connect()
        .await
        .unwrap();
    let agent = calling(client.toolset("t.s").await.unwrap(), &[("work", json!({}))]);
    let (_runtime, run) = start(Runtime::builder().agent(agent)).await;
    let mut events = run.events(Profile::agent_debug(), Cursor::START).await.unwrap();
    while let Some(event) = events.next().await {
        if let events::StreamPayload::ToolOutputDelta(_) = event.unwrap().payload {
            tokio::time::pause();
            tokio::time::advance(Duration::from_secs(60)).await;
            tokio::time::resume();
            nudge.send_modify(|count| *count += 1);
        }
    }
    assert_eq!(ends(events_of(&run).await)[0].result, "done");
}

#[tokio::test]
async fn web_pages_strangers_and_unprotected_addresses_are_refused() {
    let server = listen(bank().0).await;
    for (name, value) in [("origin", "http://page.example"), ("host", "page.example")] {
        let refused = McpClient::http(server.url()).header(name, value).connect().await;
        assert!(matches!(refused, Err(McpError::Http { status: 403, .. })), "{name}: {refused:?}");
    }
    assert!(matches!(
        bank().0.listen("0.0.0.0:0", Access::loopback()).await,
        Err(McpError::Invalid { .. })
    ));

    let server = bank().0.listen("127.0.0.1:0", Access::token("s3cret").unwrap()).await.unwrap();
    let refused = McpClient::http(server.url()).token("guess").connect().await;
    assert!(matches!(refused, Err(McpError::Http { status: 401, .. })), "{refused:?}");
    McpClient::http(server.url()).token("s3cret").connect().await.unwrap().tools().await.unwrap();
}

#[tokio::test]
async fn the_example_serves_on_stdio_and_other_kinds_of_tool_cannot_be_served() {
    let client = McpClient::stdio(example("serve_tools")).connect().await.unwrap();
    assert_eq!(client.call("count", json!({"text": "a b c"})).await.unwrap(), json!({"words": 3}));
    assert_eq!(client.tools().await.unwrap().len(), 1);
    let external = McpServer::new(Toolset::new("t.s").tool(Tool::external::<()>("click")));
    assert!(external.unwrap_err().to_string().contains("runs a function"));
}
