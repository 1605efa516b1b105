//! The protocol's own conformance suite.

use tokio::process::Command;

use crate::support::*;

const SUITE: &str = "@modelcontextprotocol/conformance/dist/index.js";

async fn output_of(command: &mut Command) -> String {
    let output = command.kill_on_drop(true).output().await.unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}:\n{said}");
    said
}

fn assert_passed(said: &str) {
    assert!(said.contains(", 0 failed") && !said.contains("Passed: 0/"), "{said}");
}

#[tokio::test]
async fn the_client_passes_every_scenario_without_oauth() {
    let scenarios = [
        ("initialize", ""),
        ("tools_call", r#"'add_numbers={"a":5,"b":3}'"#),
        ("elicitation-sep1034-client-defaults", "test_client_elicitation_defaults"),
        ("sse-retry", "test_reconnection"),
    ];
    let listed = output_of(Server::node(SUITE).args(["list", "--client"])).await;
    let listed =
        listed.lines().filter_map(|line| line.trim().strip_prefix("- ")?.split(' ').next());
    let without_oauth: Vec<_> = listed.filter(|name| !name.starts_with("auth/")).collect();
    assert_eq!(without_oauth, scenarios.map(|(name, _)| name));
    for (scenario, call) in scenarios {
        let mut suite = Server::node(SUITE);
        suite.env("CLIENT", example("call_tools")).args([
            "client",
            "--scenario",
            scenario,
            "--command",
        ]);
        assert_passed(&output_of(suite.arg(format!(r#""$CLIENT" {call}"#))).await);
    }
}

#[tokio::test]
async fn the_server_passes_the_scenarios_that_need_no_particular_tool() {
    let tool = Tool::new("one", async |_, ()| Ok(1)).description("Gives one.");
    let server = McpServer::new(Toolset::new("t.s").tool(tool))
        .unwrap()
        .listen(":0", Access::loopback())
        .await
        .unwrap();
    for scenario in ["server-initialize", "ping", "tools-list"] {
        assert_passed(
            &output_of(Server::node(SUITE).args([
                "server",
                "--scenario",
                scenario,
                "--url",
                &server.url(),
            ]))
            .await,
        );
    }
}
