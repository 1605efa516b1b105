//! Servers in child processes that misbehave.

use std::path::Path;

use tokio::process::Command;

use crate::support::*;

/// Notes its process id, runs `script`, and then becomes the reference server.
fn after(script: &str, folder: &Path) -> McpClientBuilder {
    let script = format!(r#"echo $$ >pid; {script}; exec "$0" "$1" stdio"#);
    McpClient::stdio("sh")
        .args(["-c", &script])
        .arg(node())
        .arg(node_package(EVERYTHING))
        .current_dir(folder)
}

async fn signal(name: &str, folder: &Path) -> bool {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"kill -s "$0" "$(cat pid)" 2>/dev/null"#, name]).current_dir(folder);
    shell.status().await.unwrap().success()
}

#[tokio::test]
async fn when_it_exits_its_waiters_fail_and_the_next_call_starts_it_again() {
    let folder = tempfile::tempdir().unwrap();
    // What it starts holds its pipes open.
    let client = after("(tail -f /dev/null &)", folder.path()).connect().await.unwrap();
    let call = (SLOW, json!({"duration": 3600, "steps": 360_000}));
    let agent = calling(client.toolset("ref.all").await.unwrap(), &[call.clone(), call]);
    let (_runtime, run) = start(Runtime::builder().agent(agent)).await;
    until_output(&run).await;
    assert!(signal("KILL", folder.path()).await);
    let errors: Vec<_> =
        ends(events_of(&run).await).into_iter().map(|end| end.error.unwrap()).collect();
    assert!(
        errors.len() == 2 && errors.iter().all(|error| error.contains("was lost")),
        "{errors:?}"
    );

    assert_eq!(client.call("echo", json!({"message": "back"})).await.unwrap(), "Echo: back");
    assert!(signal("0", folder.path()).await);
    client.close().await;
    assert!(!signal("0", folder.path()).await, "closing stops the process");
}

#[tokio::test]
async fn when_it_exits_during_an_at_most_once_call_a_person_is_asked() {
    let folder = tempfile::tempdir().unwrap();
    let client = after("true", folder.path()).connect().await.unwrap();
    let tools = client.toolset("ref.all").await.unwrap().map(|tool| tool.at_most_once());
    let agent = calling(tools, &[(SLOW, json!({"duration": 3600, "steps": 360_000}))]);
    let (_runtime, run) = start(Runtime::builder().agent(agent)).await;
    until_output(&run).await;
    assert!(signal("KILL", folder.path()).await);
    let stop = run.next_stop().await.unwrap();
    let cairnflow_runtime::Stop::Awaiting(pending) = stop else { panic!("{stop:?}") };
    assert!(matches!(pending[0].request, cairnflow_runtime::Await::UnknownOutcome(_)));
}

#[tokio::test]
async fn a_flood_on_stderr_and_chatter_on_stdout_hold_nothing_up() {
    let folder = tempfile::tempdir().unwrap();
    let noise =
        "head -c 30000000 /dev/zero >&2; echo 'starting up'; (head -c 30000000 /dev/zero >&2 &)";
    let client = after(noise, folder.path()).connect().await.unwrap();
    assert_eq!(client.call("echo", json!({"message": "calm"})).await.unwrap(), "Echo: calm");
}

#[tokio::test]
async fn one_that_cannot_start_says_why_without_its_secrets() {
    let folder = tempfile::tempdir().unwrap();
    let failing = after(r#"printf 'bad token %s\033[2J\n' "$TOKEN" >&2; exit 1"#, folder.path());
    let error = failing.env("TOKEN", r#"tok-"12345678"#).connect().await.unwrap_err().to_string();
    assert!(error.ends_with(r#"its stderr ends with "bad token [redacted]\u{1b}[2J""#), "{error}");

    let error = McpClient::stdio("no such; program").connect().await.unwrap_err().to_string();
    assert!(error.contains(r#"cannot run "no such; program""#), "{error}");
    let mute = after("exec cat 3>&1 >/dev/null", folder.path())
        .connect_timeout(Duration::from_millis(100));
    assert!(mute.connect().await.unwrap_err().to_string().contains("took longer than"));
}

#[tokio::test]
async fn it_sees_only_the_environment_that_it_is_given() {
    let folder = tempfile::tempdir().unwrap();
    for inherits in [false, true] {
        let client = after(":", folder.path()).env("GIVEN", "yes");
        let client = if inherits { client.inherit_env() } else { client }.connect().await.unwrap();
        let seen: Value = serde_json::from_str(
            client.call("get-env", json!({})).await.unwrap().as_str().unwrap(),
        )
        .unwrap();
        assert!(seen["GIVEN"] == "yes" && seen["PATH"].is_string());
        assert_eq!(seen["CAIRNFLOW_TEST_TOOLS"].is_string(), inherits);
    }
}
