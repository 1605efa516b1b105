//! The reference server `server-everything`, on all three transports.

use cairnflow_runtime::events::StreamPayload;

use crate::support::*;

const TRANSPORTS: [&str; 3] = ["stdio", "streamableHttp", "sse"];

async fn serve(transport: &str, port: &str) -> Server {
    Server::start(Server::node(EVERYTHING).arg(transport).env("PORT", port), "bound to ").await
}

async fn everything(transport: &str) -> (Option<Server>, McpClientBuilder) {
    if transport == "stdio" {
        return (None, McpClient::stdio(node()).arg(node_package(EVERYTHING)).arg("stdio"));
    }
    let server = serve(transport, "0").await;
    let client = match transport {
        "sse" => McpClient::sse(format!("{}/sse", server.address)),
        _ => McpClient::http(format!("{}/mcp", server.address)),
    };
    (Some(server), client)
}

#[tokio::test]
async fn tools_are_discovered_and_give_text_structure_images_errors_and_progress() {
    for transport in TRANSPORTS {
        let (_server, client) = everything(transport).await;
        let client = client.connect().await.unwrap();
        let (listed, toolset) =
            (client.tools().await.unwrap(), client.toolset("ref.all").await.unwrap());
        assert!(
            listed.len() > 10 && toolset.tools().len() == listed.len(),
            "{transport}: {toolset:?}"
        );
        assert!(client.instructions().await.unwrap().is_some());
        let calls = [
            ("echo", json!({"message": "hej 🌊\n{}"})),
            ("get-structured-content", json!({"location": "Chicago"})),
            ("get-tiny-image", json!({})),
            ("get-resource-reference", json!({"resourceId": 0})),
            (SLOW, json!({"duration": 0.03, "steps": 3})),
        ];
        let (_runtime, run) = start(Runtime::builder().agent(calling(toolset, &calls))).await;
        let events = events_of(&run).await;
        let progress = events.iter().filter_map(|event| match event {
            StreamPayload::ToolOutputDelta(output) => Some(output.delta.as_str()),
            _ => None,
        });
        assert_eq!(progress.collect::<String>(), "1/3\n2/3\n3/3\n", "{transport}");
        let ends = ends(events);
        assert_eq!(ends[0].result, "Echo: hej 🌊\n{}");
        assert_eq!(ends[1].result["temperature"], 36);
        assert_eq!(ends[2].result["content"][1]["mimeType"], "image/png");
        assert!(ends[3].error.as_ref().unwrap().contains("resourceId"), "{:?}", ends[3]);
        client.close().await;
        assert_eq!(client.tools().await, Err(McpError::Closed));
    }
}

#[tokio::test]
async fn a_call_that_times_out_leaves_the_session_usable_and_a_form_is_answered() {
    for transport in TRANSPORTS {
        let (_server, client) = everything(transport).await;
        let name = json!({"name": "Ada"}).as_object().cloned().unwrap();
        let client =
            client.on_elicitation(move |_| std::future::ready(Reply::Accept(name.clone())));
        let client = client.connect().await.unwrap();
        let toolset = client.toolset("ref.all").await.unwrap();
        let toolset =
            toolset.configure(SLOW, |tool| tool.timeout(Duration::from_millis(50))).unwrap();
        let calls = [(SLOW, json!({"duration": 3600, "steps": 1}))];
        let (_runtime, run) = start(Runtime::builder().agent(calling(toolset, &calls))).await;
        let hint = ends(events_of(&run).await).remove(0).retry_hint.unwrap();
        assert_eq!(hint.reason, tool::RetryReason::Timeout);
        let answered = client.call("trigger-elicitation-request", json!({})).await.unwrap();
        assert!(answered.as_str().unwrap().contains("Ada"), "{transport}: {answered}");
    }
}

#[tokio::test]
async fn when_an_http_server_dies_its_calls_fail_and_the_next_one_connects_again() {
    for transport in &TRANSPORTS[1..] {
        let (server, client) = everything(transport).await;
        let (server, client) = (server.unwrap(), client.connect().await.unwrap());
        let port = server.port().to_owned();
        let calls = [(SLOW, json!({"duration": 3600, "steps": 360_000}))];
        let agent = calling(client.toolset("ref.all").await.unwrap(), &calls);
        let (_runtime, run) = start(Runtime::builder().agent(agent)).await;
        until_output(&run).await;
        server.kill().await;
        let error = ends(events_of(&run).await).remove(0).error.unwrap();
        assert!(error.contains("the outcome is unknown"), "{transport}: {error}");
        let echo = || client.call("echo", json!({"message": "again"}));
        assert!(matches!(echo().await, Err(McpError::Unreachable(_))), "{transport}");

        let server = serve(transport, &port).await;
        assert_eq!(echo().await.unwrap(), "Echo: again");
        // Between calls, a restart goes unnoticed.
        server.kill().await;
        let _server = serve(transport, &port).await;
        assert_eq!(echo().await.unwrap(), "Echo: again", "{transport}");
    }
}

#[tokio::test]
async fn an_http_client_falls_back_to_a_legacy_server() {
    let server = serve("sse", "0").await;
    let client = McpClient::http(format!("{}/sse", server.address)).connect().await.unwrap();
    assert_eq!(client.call("echo", json!({"message": "old"})).await.unwrap(), "Echo: old");
}
