//! Listing, replaying and verifying.

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn all_commands_work_while_the_worker_holds_the_log() {
    let (log, _worker) = worker().await;
    let (code, listed) = as_json("list", &log, &[]);
    let runs: Vec<_> = listed["runs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|run| json!([run["run_id"], run["status"], run["confirmed"]]))
        .collect();
    assert_eq!(
        (code, runs),
        (0, vec![json!(["done", "completed", true]), json!(["waiting", "paused", false])])
    );
    let (code, table) = tool("list", &log, &[]);
    assert!(
        code == 0
            && table.contains("done     agent shop.chat  s        completed")
            && table.contains("paused*"),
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
        (code, &shown["run"]["run_id"], &shown["history"][0]["entry"]["opened"]["run_id"]),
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
            && text.contains("at step       1\n  expected      activity #1 \"pack\"")
            && text.contains("found         activity #1 \"ship\"")
            && text.contains("likely cause  A call was renamed"),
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
        ("tree", Some(NASTY)),
        ("tail", None),
        ("export", None),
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
    assert_eq!(as_json("list", &log, &[]).1["runs"][2]["run_id"], NASTY);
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
