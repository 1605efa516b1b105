//! MCP tools in an agent, with the reference filesystem server.

use cairnflow_runtime::policy::{BasicPolicy, ToolFilter};
use cairnflow_runtime::tool::RetryReason;

use crate::support::*;

async fn files(folder: &std::path::Path) -> Toolset {
    let server = node_package("@modelcontextprotocol/server-filesystem/dist/index.js");
    McpClient::stdio(node())
        .arg(server)
        .arg(folder)
        .connect()
        .await
        .unwrap()
        .toolset("ref.files")
        .await
        .unwrap()
}

#[tokio::test]
async fn arguments_are_validated_and_policy_applies_before_the_server_hears_of_a_call() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.txt");
    let calls = [
        ("write_file", json!({"path": path, "content": "x"})),
        ("read_text_file", json!({})),
        ("list_directory", json!({"path": folder.path()})),
    ];
    let policy = BasicPolicy::new(ToolFilter::new().block_tags(["destructive"]));
    let (_runtime, run) = start(
        Runtime::builder().agent(calling(files(folder.path()).await, &calls)).policy_engine(policy),
    )
    .await;
    let reasons: Vec<_> = ends(events_of(&run).await)
        .into_iter()
        .map(|end| end.retry_hint.map(|hint| hint.reason))
        .collect();
    assert_eq!(
        reasons,
        [Some(RetryReason::ToolUnavailable), Some(RetryReason::MissingFields), None]
    );
    assert!(!path.exists());
}

#[tokio::test]
async fn a_confirmation_waits_through_a_restart_and_a_finished_call_is_not_repeated() {
    let (folder, log) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let [made, approved, denied] =
        ["made", "approved", "denied"].map(|name| folder.path().join(name));
    let write = |path| ("write_file", json!({"path": path, "content": "x"}));
    let calls = [("create_directory", json!({"path": made})), write(&approved), write(&denied)];
    let open = async || {
        let toolset = files(folder.path()).await;
        assert!(toolset.clone().configure("write_flie", |tool| tool).is_err());
        let toolset =
            toolset.configure("write_file", |tool| tool.confirm("Write {{ content }}?")).unwrap();
        Runtime::builder().agent(calling(toolset, &calls)).open(&log).await.unwrap()
    };
    let runtime = open().await;
    runtime.create_session("s").await.unwrap();
    let run = runtime.agent("test.chat").start("s", "Go.").id("r").await.unwrap();
    let mut events = run.events(Profile::agent_debug(), Cursor::START).await.unwrap();
    while !matches!(
        events.next().await.unwrap().unwrap().payload,
        events::StreamPayload::ToolEnd(_)
    ) {}
    drop(runtime);
    std::fs::remove_dir(&made).unwrap();

    let runtime = open().await;
    let run = runtime.attach("r");
    let pending = run.awaits().await.unwrap();
    assert!(!approved.exists());
    run.provide_confirmation(pending[0].request.id(), Decision::approve("ada")).await.unwrap();
    run.provide_confirmation(pending[1].request.id(), Decision::deny("ada")).await.unwrap();
    run.result().await.unwrap();
    assert_eq!([made, approved, denied].map(|path| path.exists()), [false, true, false]);
}
