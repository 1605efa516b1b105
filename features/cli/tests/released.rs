//! What users of a release may count on.

use std::os::unix::fs::PermissionsExt;

use cairnflow_corpus::{files, surface};
use cairnflow_testbed::{node, node_package};

use crate::support::*;

const BINARY: &str = env!("CARGO_BIN_EXE_cairnflow");
const EVERYTHING: &str = "@modelcontextprotocol/server-everything/dist/index.js";

#[test]
fn every_released_flag_is_still_there() {
    surface::check("flags-cairnflow.txt", &surface::flags("cairnflow", BINARY));
}

#[tokio::test]
async fn every_released_key_is_still_taken_and_no_other_is_required() {
    let project = Project::new([]).await;
    let mut node_command = Server::node(EVERYTHING);
    let remote =
        Server::start(node_command.arg("streamableHttp").env("PORT", "0"), "bound to ").await;
    // A script, so that the server can be declared without `args`.
    let script = project.path("server.sh");
    fs::write(
        &script,
        format!("#!/bin/sh\nexec {:?} {:?} stdio\n", node(), node_package(EVERYTHING)),
    )
    .unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();
    fs::write(project.path("prompt.md"), "Be brief.").unwrap();

    for release in files::releases() {
        for name in ["agents-all-keys.toml", "agents-fewest-keys.toml"] {
            let released = release.join("surface").join(name);
            fs::copy(&released, project.path("agents.toml")).unwrap();
            let mut check = project.command(&["check"]);
            check.env("MCP_COMMAND", &script).env("MCP_URL", format!("{}/mcp", remote.address));
            for variable in
                ["MODEL_URL", "OPENAI_BASE_URL", "ANTHROPIC_BASE_URL", "AWS_ENDPOINT_URL"]
            {
                check.env(variable, &project.model.url);
            }
            for variable in [
                "SECRET",
                "OPENAI_API_KEY",
                "ANTHROPIC_API_KEY",
                "AWS_ACCESS_KEY_ID",
                "AWS_SECRET_ACCESS_KEY",
            ] {
                check.env(variable, KEY);
            }
            check.env("AWS_REGION", "eu-west-1").env("AWS_EC2_METADATA_DISABLED", "true");
            let output = check.output().await.unwrap();
            assert!(
                output.status.success(),
                "this breaks {released:?}:\n{}",
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }
}

#[test]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
fn record_a_release() {
    surface::record("flags-cairnflow.txt", &surface::flags("cairnflow", BINARY));
}
