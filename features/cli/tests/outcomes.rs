//! A call that a kill has cut off is for a person to judge.

use std::io::Write;

use cairnflow_testbed::node;
use rustix::fs::{Mode, OFlags, open};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::support::*;

const RUN: [&str; 4] = ["run", "payer", "Pay.", "--yes"];

/// An MCP server that notes each payment in a file, and never answers the first.
const BANK: &str = r#"
const fs = require("fs");
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const { id, method, params } = JSON.parse(line);
  const send = (reply) => console.log(JSON.stringify({ jsonrpc: "2.0", id, ...reply }));
  if (method === "initialize") {
    const serverInfo = { name: "bank", version: "1" };
    send({ result: { protocolVersion: params.protocolVersion, capabilities: { tools: {} }, serverInfo } });
  } else if (method === "tools/list") {
    send({ result: { tools: [{ name: "pay", description: "Pays.", inputSchema: { type: "object" } }] } });
  } else if (method === "tools/call") {
    const isFirst = !fs.existsSync("payments");
    fs.appendFileSync("payments", "x");
    if (isFirst) fetch(process.env.WITNESS, { method: "POST", body: '"paid"' }).catch(() => {});
    else send({ result: { content: [{ type: "text", text: "ok" }] } });
  } else if (id !== undefined) {
    send({ error: { code: -32601, message: "no such method" } });
  }
});
"#;

fn pays() -> Reply {
    calls("mcp__bank__pay", json!({"cents": 4990}))
}

/// Runs the command, whose model pays, and kills it while the bank has the call.
async fn killed_while_paying(command: &[&str], later_replies: Vec<Reply>) -> Project {
    let project = Project::new([pays()].into_iter().chain(later_replies)).await;
    let witness = StandIn::replying([Reply::json(200, &json!({}))]).await;
    fs::write(project.path("bank.cjs"), BANK).unwrap();
    project.add_settings(&format!(
        r#"
[mcp.bank]
command = {:?}
args = ["bank.cjs"]
env = {{ WITNESS = "{}" }}

[agents.payer]
model = "default"
tools = ["bank"]
confirm = ["bank"]
at_most_once = ["bank"]
"#,
        node(),
        witness.url
    ));
    let first = Server::start(&mut project.command(command), "→ mcp.bank.pay").await;
    witness.wait_for(|_| true).await;
    first.kill().await;
    project
}

fn payments(project: &Project) -> usize {
    fs::read(project.path("payments")).unwrap().len()
}

/// Runs the command with a terminal as its input. Gives the exit code and standard error.
async fn type_into(project: &Project, arguments: &[&str], typed: &str) -> (i32, String) {
    let near = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&near).unwrap();
    unlockpt(&near).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let far = open(ptsname(&near, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    let mut keyboard = fs::File::from(near);
    // Ctrl-D ends the input, so a question too many cannot hang the test.
    write!(keyboard, "{typed}\u{4}").unwrap();
    let mut command = project.command(arguments);
    let output = command.env("USER", "ada").stdin(far).output().await.unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

fn last_sent(project: &Project) -> String {
    project.model.received().pop().unwrap().json().to_string()
}

#[tokio::test]
async fn only_whole_words_on_a_terminal_resolve_an_unknown_outcome() {
    let project = killed_while_paying(&RUN, vec![says("Paid.")]).await;
    let (code, _, said) = project.run(&RUN, "y\nhappened\n\n").await;
    assert_eq!(code, 3, "{said}");
    for fact in
        ["mcp.bank.pay", "\"cents\": 4990", "Reason: ", "Idempotency key: ", "on a terminal"]
    {
        assert!(said.contains(fact), "{fact}: {said}");
    }
    assert_eq!(type_into(&project, &RUN, "y\nyes\n\n").await.0, 3);

    let (code, said) =
        type_into(&project, &RUN, "happened\nre_81\n{\"receipt\": \"re_81\"}\n").await;
    assert_eq!(code, 0, "{said}");
    assert!(said.contains("That is not JSON"), "{said}");
    assert!(said.contains("the call of mcp.bank.pay happened, says ada"), "{said}");
    assert!(last_sent(&project).contains("re_81"));
    assert_eq!(payments(&project), 1);
}

#[tokio::test]
async fn a_call_that_did_not_happen_may_be_made_again() {
    let project = killed_while_paying(&RUN, vec![pays(), says("Paid.")]).await;
    let (code, said) = type_into(&project, &RUN, "did not happen\n").await;
    assert_eq!(code, 0, "{said}");
    assert_eq!(payments(&project), 2);
}

#[tokio::test]
async fn yes_does_not_approve_a_possible_repeat() {
    let first = ["run", "payer", "Pay.", "--yes", "-s", "ada"];
    let project = killed_while_paying(&first, vec![pays(), says("Paid.")]).await;
    // Canceling the run leaves the outcome of its call unknown for the session's next turn.
    let mut server =
        Server::start(&mut project.command(&["serve", "--addr", ":0"]), "are at ").await;
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let runs = format!("{}/v1/runs", server.address);
    let listed = http.get(&runs).send().await.unwrap().text().await.unwrap();
    let listed: Value = listed.parse().unwrap();
    let run = format!("{runs}/{}", listed["items"][0]["run_id"].as_str().unwrap());
    http.post(format!("{run}/cancel")).send().await.unwrap().error_for_status().unwrap();
    http.get(format!("{run}/events")).send().await.unwrap().text().await.unwrap();
    server.ask_to_stop();
    server.exit().await;

    let second = ["run", "payer", "Pay now.", "--yes", "-s", "ada"];
    let (code, _, said) = project.run(&second, "y\n").await;
    assert_eq!(code, 3, "{said}");
    assert!(said.contains("An earlier call of mcp.bank.pay"), "{said}");
    assert_eq!(payments(&project), 1);
    let (code, said) = type_into(&project, &second, "y\n").await;
    assert_eq!(code, 0, "{said}");
    assert_eq!(payments(&project), 2);
}
