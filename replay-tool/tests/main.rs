//! The `replay-tool` binary on real logs, and the library over a user's workflows.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use cairnflow_engine::{Context, Engine, Failure, Workflows};
use cairnflow_replay_tool::{Exit, ReplayTool};
use cairnflow_runtime::{Agent, Plan, PlanInput, Runtime, Tool};
use serde_json::{Value, json};
use tempfile::TempDir;

const NASTY: &str = "evil\u{1b}[2J\u{9b}\u{202e}\nid";

async fn order(ctx: Context, item: String) -> Result<String, Failure> {
    ctx.activity("pack", &item).await
}

async fn reordered(ctx: Context, item: String) -> Result<String, Failure> {
    ctx.activity("ship", &item).await
}

/// A worker that has a finished agent run, `done`, and a waiting one, `waiting`.
async fn worker() -> (TempDir, Runtime) {
    let planner = |_, input: PlanInput| async move {
        Ok(match (input.turn(), &*input.run().run_id) {
            (1, _) => Plan::call("shop.tools.look", ()),
            (_, "waiting") => Plan::clarify(NASTY),
            _ => Plan::answer(NASTY),
        })
    };
    let agent = Agent::new("shop.chat", planner)
        .tool(Tool::new("shop.tools.look", async |_, (): ()| Ok(1)));
    let engine = Engine::builder()
        .workflow("order", order)
        .activity("pack", async |_, item: String| Ok(item))
        .segment_bytes(4096);
    let folder = tempfile::tempdir().unwrap();
    let runtime = Runtime::builder().agent(agent).engine(engine).open(&folder).await.unwrap();
    runtime.create_session("s").await.unwrap();
    for id in ["done", "waiting"] {
        runtime
            .agent("shop.chat")
            .start("s", "Hi.")
            .id(id)
            .await
            .unwrap()
            .next_stop()
            .await
            .unwrap();
    }
    (folder, runtime)
}

async fn place_order(runtime: &Runtime, id: &str) {
    runtime
        .engine()
        .start::<_, String>("order", &NASTY)
        .id(id)
        .label(NASTY, NASTY)
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
}

fn command(name: &str, log: &Path, rest: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_replay-tool"));
    command.arg(name).arg(log).args(rest);
    command
}

/// The exit code, and all that was printed.
fn tool(name: &str, log: impl AsRef<Path>, rest: &[&str]) -> (i32, String) {
    let output = command(name, log.as_ref(), rest).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn as_json(name: &str, log: impl AsRef<Path>, rest: &[&str]) -> (i32, Value) {
    let output = command(name, log.as_ref(), rest).arg("--json").output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

fn segments(log: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(log.as_ref().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

fn counts(report: &Value) -> [&Value; 3] {
    ["matched", "mismatched", "not_checked"].map(|count| &report[count])
}

#[tokio::test(flavor = "multi_thread")]
async fn all_commands_work_while_the_worker_holds_the_log() {
    let (log, _worker) = worker().await;
    let (code, listed) = as_json("list", &log, &[]);
    let runs: Vec<_> = listed["runs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|run| json!([run["id"], run["status"], run["confirmed"]]))
        .collect();
    assert_eq!(
        (code, runs),
        (0, vec![json!(["done", "completed", true]), json!(["waiting", "running", false])])
    );
    let (code, table) = tool("list", &log, &[]);
    assert!(
        code == 0
            && table.contains("done     agent shop.chat  completed")
            && table.contains("running (paused)*"),
        "{table}"
    );

    let (code, shown) = tool("show", &log, &["done"]);
    assert!(
        code == 0
            && shown.contains("hook tool_result_received")
            && shown.contains("3     activity #2 returned"),
        "{shown}"
    );
    let (code, shown) = as_json("show", &log, &["waiting"]);
    assert_eq!(
        (code, &shown["run"]["info"]["id"], &shown["history"][0]["entry"]["opened"]["run_id"]),
        (0, &json!("waiting"), &json!("waiting"))
    );

    let (code, replayed) = as_json("replay", &log, &[]);
    assert_eq!((code, counts(&replayed)), (0, [&json!(2), &json!(0), &json!(0)]));
    let (code, verified) = as_json("verify", &log, &[]);
    assert_eq!(
        (code, &verified["runs"], &verified["segments"]),
        (0, &json!(2), &json!(segments(&log).len()))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_without_code_is_not_checked_and_the_library_checks_it() {
    let (log, worker) = worker().await;
    place_order(&worker, "o1").await;
    let (code, replayed) = as_json("replay", &log, &[]);
    assert_eq!((code, counts(&replayed)), (3, [&json!(2), &json!(0), &json!(1)]));
    assert_eq!((tool("replay", &log, &["o1"]).0, tool("replay", &log, &["done"]).0), (3, 0));

    place_order(&worker, "o2").await;
    let replay = |workflows, rest: &[&str]| {
        let (mut out, arguments) =
            (Vec::new(), [&["tool", "replay", log.path().to_str().unwrap()], rest].concat());
        (
            ReplayTool::new().workflows(workflows).run(arguments, &mut out, &mut Vec::new()),
            String::from_utf8(out).unwrap(),
        )
    };
    assert_eq!(replay(Workflows::new().workflow("order", order), &[]).0, Exit::Sound);
    let (exit, text) = replay(Workflows::new().workflow("order", reordered), &["o2"]);
    assert!(
        exit == Exit::Unsound
            && text.contains(
                r#"o2: the code does not match the history at step 1: expected activity #1 "pack""#
            ),
        "{text}"
    );
    let (exit, json) = replay(Workflows::new().workflow("order", reordered), &["--json"]);
    assert_eq!(
        (exit, counts(&serde_json::from_str(&json).unwrap())),
        (Exit::Unsound, [&json!(2), &json!(2), &json!(0)])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_tail_is_reported_and_left_alone_and_damage_is_exit_code_1() {
    let (log, worker) = worker().await;
    worker.shutdown().await.unwrap();
    let (first, last) = (segments(&log).remove(0), segments(&log).pop().unwrap());
    let torn = [fs::read(&last).unwrap(), b"half a batch".to_vec()].concat();
    fs::write(&last, &torn).unwrap();
    let commands = [("list", &[][..]), ("show", &["done"]), ("replay", &[]), ("verify", &[])];
    for (name, rest) in commands {
        let ((code, text), (json_code, json)) = (tool(name, &log, rest), as_json(name, &log, rest));
        assert!(
            (code, json_code) == (0, 0)
                && text.contains("torn tail: 12 bytes")
                && json["torn_tail"]["bytes"] == 12,
            "{name}: {text}"
        );
    }
    assert_eq!(fs::read(&last).unwrap(), torn);

    let mut bytes = fs::read(&first).unwrap();
    bytes[110] ^= 1;
    fs::write(&first, bytes).unwrap();
    for (name, rest) in commands {
        let ((code, text), (json_code, json)) = (tool(name, &log, rest), as_json(name, &log, rest));
        assert!(
            (code, json_code) == (1, 1) && text.contains("0001.seg\" is damaged at offset 96"),
            "{name}: {text}"
        );
        assert_eq!(json["damage"], json!({"file": first, "offset": 96}));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_use_and_what_is_not_a_log_are_exit_code_2() {
    let (log, _worker) = worker().await;
    let empty = tempfile::tempdir().unwrap();
    let table = [
        (tool("list", &empty, &[]), "is not a Cairnflow log"),
        (tool("verify", empty.path().join("absent"), &[]), "is not a Cairnflow log"),
        (tool("replay", log.path().join("manifest"), &[]), "is not a Cairnflow log"),
        (tool("show", &log, &["nobody"]), "there is no run \"nobody\""),
        (tool("replay", &log, &["nobody"]), "there is no run"),
        (tool("show", &log, &[]), "<RUN>"),
        (tool("lsit", &log, &[]), "list"),
    ];
    for ((code, text), cause) in table {
        assert!(code == 2 && text.contains(cause), "{code}: {text}");
    }
    assert_eq!((tool("list", &log, &["--help"]).0, fs::read_dir(&empty).unwrap().count()), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn text_from_the_log_never_reaches_the_terminal_raw_and_json_keeps_it_whole() {
    let (log, worker) = worker().await;
    place_order(&worker, NASTY).await;
    for (name, run) in [
        ("list", None),
        ("replay", None),
        ("show", Some(NASTY)),
        ("show", Some("done")),
        ("show", Some("waiting")),
    ] {
        for format in [None, Some("--json")] {
            let (_, text) = tool(name, &log, &run.into_iter().chain(format).collect::<Vec<_>>());
            assert!(
                text.contains("evil")
                    && !text.contains(['\u{1b}', '\u{9b}', '\u{202e}'])
                    && !text.contains("\nid"),
                "{name}: {text:?}"
            );
        }
    }
    assert_eq!(as_json("list", &log, &[]).1["runs"][2]["id"], NASTY);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_pipe_is_quiet_and_does_not_change_the_verdict() {
    let (log, worker) = worker().await;
    place_order(&worker, "o1").await;
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output =
        command("replay", log.path(), &[]).stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(3), Vec::new()));
}

fn json_of(name: &str, log: &Path, rest: &[&str]) -> (Option<i32>, Value) {
    let output = command(name, log, rest).arg("--json").output().unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

#[tokio::test]
async fn stats_backup_and_compact_look_after_a_log() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    runtime.compact().await.unwrap();
    runtime.delete_run("done").await.unwrap();
    let (log, copy) = (folder.path(), copies.path().join("copy"));
    let (_, before) = json_of("stats", log, &[]);
    assert_eq!(before["runs"], json!({"running": 1}));
    assert!(before["reclaimable_bytes"].as_u64() > Some(1000), "{before}");

    let refused = command("compact", log, &[]).output().unwrap();
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8(refused.stderr).unwrap().contains("Engine::compact"));
    assert_eq!(json_of("backup", log, &[copy.to_str().unwrap()]).0, Some(0));
    assert_eq!(json_of("backup", log, &[copy.to_str().unwrap()]).0, Some(2));
    assert!(json_of("compact", &copy, &[]).1["freed_bytes"].as_u64() > Some(1000));
    let (_, after) = json_of("stats", &copy, &[]);
    assert_eq!(
        (&after["reclaimable_bytes"], &after["run_bytes"]),
        (&json!(0), &before["run_bytes"])
    );
    assert_eq!(json_of("replay", &copy, &[]).1["matched"], 1);
}

#[tokio::test]
async fn salvage_names_the_affected_runs_and_leaves_a_sound_log() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    place_order(&runtime, NASTY).await;
    runtime.shutdown().await.unwrap();
    let segment = fs::read_dir(folder.path().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .max()
        .unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes.len() - 50;
    bytes[at] ^= 1;
    fs::write(&segment, &bytes).unwrap();

    let output =
        command("salvage", folder.path(), &[copies.path().to_str().unwrap()]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        text.contains("evil\\u{1b}") && text.contains("parked") && !text.contains("done"),
        "{text}"
    );
    assert_eq!(fs::read(&segment).unwrap(), bytes);
    assert_eq!(json_of("verify", copies.path(), &[]).1["runs"], 3);
}

#[tokio::test]
async fn every_command_reports_a_torn_tail_and_wrong_use_in_json_too() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    runtime.shutdown().await.unwrap();
    let segment = fs::read_dir(folder.path().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .max()
        .unwrap();
    fs::write(&segment, [fs::read(&segment).unwrap(), b"torn".to_vec()].concat()).unwrap();
    for name in ["backup", "salvage", "compact"] {
        let to = copies.path().join(name);
        let (code, report) = json_of(
            name,
            folder.path(),
            Some(to.to_str().unwrap()).filter(|_| name != "compact").as_slice(),
        );
        assert_eq!((code, &report["torn_tail"]["bytes"]), (Some(0), &json!(4)), "{name}");
    }
    assert!(json_of("show", folder.path(), &[]).1["error"].is_string());
    let listing = command("list", folder.path(), &[]).output().unwrap().stdout;
    assert!(String::from_utf8(listing).unwrap().contains("running (paused)"));
}
