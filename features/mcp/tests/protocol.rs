//! What the reference servers never do, from a stand-in.

use crate::support::*;

const TOKEN: &str = "tok-0a1b2c3d4e5f";

fn result(request: &Received, result: Value) -> HttpReply {
    HttpReply::json(200, &json!({"jsonrpc": "2.0", "id": request.json()["id"], "result": result}))
}

fn empty(status: u16) -> HttpReply {
    HttpReply { status, ..HttpReply::pieces("text/plain", Vec::new()) }
}

fn tool(name: &str) -> Value {
    json!({"name": name, "inputSchema": {"type": "object"}})
}

/// A server of the 2025 protocol, whose `tools/` methods `answer` serves.
async fn server(answer: impl Fn(&Received) -> HttpReply + Send + Sync + 'static) -> StandIn {
    let about = json!({"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": {"name": "s", "version": "1"}});
    StandIn::start(move |request, _| match request.json()["method"].as_str() {
        None => empty(405),
        Some("server/discover") => empty(400),
        Some("initialize") => result(request, about.clone()).header("mcp-session-id", "session"),
        Some(method) if method.starts_with("tools/") => answer(request),
        Some(_) => empty(202),
    })
    .await
}

fn is(method: &'static str) -> impl Fn(&Received) -> bool {
    move |request| request.json()["method"] == method
}

#[tokio::test]
async fn every_page_is_listed_and_a_tool_that_cannot_be_used_is_left_out() {
    let remote = json!({"name": "remote", "inputSchema": {"type": "object", "properties": {"a": {"$ref": "file:///nowhere.json"}}}});
    let server = server(move |request| match request.json()["params"]["cursor"].as_str() {
        None => result(
            request,
            json!({"tools": [tool("a"), remote, {"name": "bare"}, tool(&"x".repeat(300))], "nextCursor": "2"}),
        ),
        Some("2") => result(request, json!({"tools": [], "nextCursor": "3"})),
        Some(_) => result(request, json!({"tools": [tool("a"), tool("b/c d")]})),
    });
    let server = server.await;
    let client = McpClient::http(&server.url).connect().await.unwrap();
    let toolset = client.toolset("t.s").await.unwrap();
    assert_eq!(toolset.tools().iter().map(Tool::id).collect::<Vec<_>>(), ["a", "b/c d"]);
    assert_eq!(toolset.tools()[0].tags(), ["mcp", "destructive", "open_world"]);
    assert!(matches!(client.toolset("undotted").await, Err(McpError::Invalid { .. })));
}

#[tokio::test]
async fn a_list_without_an_end_is_an_error() {
    let server =
        server(|request| result(request, json!({"tools": [], "nextCursor": "again"}))).await;
    let client = McpClient::http(&server.url).connect().await.unwrap();
    assert!(matches!(client.tools().await, Err(McpError::Malformed(_))));
}

#[tokio::test]
async fn each_failure_reaches_the_model_with_its_hint_and_nothing_is_sent_twice() {
    use tool::RetryReason::{InvalidArguments, MalformedResponse, RateLimited, ToolUnavailable};
    let table = [
        ("misfit", Some(MalformedResponse)),
        ("params", Some(InvalidArguments)),
        ("no_id", None),
        ("busy", Some(RateLimited)),
        ("denied", Some(ToolUnavailable)),
        ("broken", None),
    ];
    let server = server(move |request| {
        let error = |id: &Value, code: i32| json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": "no"}});
        let mut tools = table.map(|(name, _)| tool(name));
        tools[0]["outputSchema"] = json!({"type": "object", "required": ["n"]});
        match request.json()["params"]["name"].as_str() {
            None => result(request, json!({"tools": tools})),
            Some("misfit") => result(request, json!({"content": [], "structuredContent": {}})),
            Some("params") => HttpReply::json(200, &error(&request.json()["id"], -32602)),
            Some("no_id") => HttpReply::json(400, &error(&Value::Null, -32700)),
            Some("busy") => empty(429),
            Some("denied") => empty(401),
            Some(_) => HttpReply::pieces("text/event-stream", vec![b": hello\n\n".to_vec()])
                .cut(1, Ending::Break),
        }
    });
    let server = server.await;
    let toolset =
        McpClient::http(&server.url).connect().await.unwrap().toolset("t.s").await.unwrap();
    let (_runtime, run) = start(
        Runtime::builder().agent(calling(toolset, &table.map(|(name, _)| (name, json!({}))))),
    )
    .await;
    for (end, (name, reason)) in ends(events_of(&run).await).into_iter().zip(table) {
        assert_eq!(
            (end.error.is_some(), end.retry_hint.map(|hint| hint.reason)),
            (true, reason),
            "{name}: {:?}",
            end.error
        );
    }
    let calls: Vec<_> = server.received().into_iter().filter(is("tools/call")).collect();
    let keys: std::collections::BTreeSet<_> =
        calls.iter().map(|it| it.json()["params"]["_meta"][IDEMPOTENCY_KEY].to_string()).collect();
    assert_eq!((calls.len(), keys.len()), (table.len(), table.len()));
}

#[tokio::test]
async fn a_call_that_is_dropped_or_times_out_is_canceled_at_the_server() {
    for is_dropped in [true, false] {
        let server =
            server(|_| HttpReply::pieces("text/event-stream", Vec::new()).cut(0, Ending::Hang))
                .await;
        let client = McpClient::http(&server.url)
            .idle_timeout(Duration::from_secs(77))
            .connect()
            .await
            .unwrap();
        let mut call = Box::pin(client.call("slow", json!({})));
        let sent = tokio::select! {
            outcome = &mut call => panic!("{outcome:?}"),
            sent = server.wait_for(is("tools/call")) => sent,
        };
        if is_dropped {
            drop(call);
        } else {
            tokio::time::pause();
            tokio::time::advance(Duration::from_secs(77)).await;
            tokio::time::resume();
            assert_eq!(call.await, Err(McpError::Timeout(Duration::from_secs(77))));
        }
        let notice = server.wait_for(is("notifications/cancelled")).await;
        assert_eq!(notice.json()["params"]["requestId"], sent.json()["id"]);
    }
}

#[tokio::test]
async fn headers_go_with_every_request_and_into_no_error_or_trace() {
    let server = server(|request| match request.json()["params"]["name"].as_str() {
        Some("quote") => {
            let error = json!({"code": -32000, "message": format!("bad {}", request.header("authorization").unwrap())});
            HttpReply::json(
                200,
                &json!({"jsonrpc": "2.0", "id": request.json()["id"], "error": error}),
            )
        }
        _ => result(request, json!({"content": []})),
    });
    let (server, logs) = (server.await, Logs::capture());
    let builder = McpClient::http(format!("{}/mcp?key={TOKEN}", server.url))
        .token(TOKEN)
        .header("x-team", "a");
    let client = builder.clone().connect().await.unwrap();
    client.call("plain", json!({})).await.unwrap();
    let traced = logs.text();
    let error = client.call("quote", json!({})).await.unwrap_err();
    client.close().await;
    let requests = server.received();
    assert!(requests.iter().any(|request| request.method == "DELETE"));
    for request in requests {
        assert_eq!(
            (request.header("authorization"), request.header("x-team")),
            (Some(&*format!("Bearer {TOKEN}")), Some("a"))
        );
        assert_eq!(request.path_and_query, format!("/mcp?key={TOKEN}"));
    }
    let shown = format!("{builder:?} {client:?} {error:?} {traced}");
    assert!(
        shown.contains("bad Bearer [redacted]")
            && traced.contains("tools/call")
            && !shown.contains(TOKEN),
        "{shown}"
    );
}

#[tokio::test]
async fn neither_a_legacy_endpoint_nor_a_redirect_takes_the_headers_to_another_origin() {
    let elsewhere = StandIn::replying([empty(202)]).await;
    let event = format!("event: endpoint\ndata: {}/message\n\n", elsewhere.url);
    let pointing =
        StandIn::replying([HttpReply::pieces("text/event-stream", vec![event.into()])]).await;
    let error = McpClient::sse(&pointing.url).token(TOKEN).connect().await.unwrap_err();
    assert!(error.to_string().contains("another origin"), "{error}");
    assert_eq!(pointing.received()[0].header("authorization"), Some(&*format!("Bearer {TOKEN}")));

    let redirecting = StandIn::replying([empty(307).header("location", &elsewhere.url)]).await;
    let error = McpClient::http(&redirecting.url).token(TOKEN).connect().await.unwrap_err();
    assert!(matches!(error, McpError::Http { status: 307, .. }), "{error}");
    assert!(elsewhere.received().is_empty());
}

#[tokio::test]
async fn bad_settings_are_refused_before_anything_starts() {
    let local = || McpClient::http("http://127.0.0.1:1");
    for wrong in [
        McpClient::http("localhost:1"),
        local().arg("x"),
        local().header("a", "b\n"),
        local().idle_timeout(Duration::ZERO),
        McpClient::stdio("x").token("t"),
    ] {
        assert!(matches!(wrong.connect().await, Err(McpError::Invalid { .. })));
    }
}
