//! Finding a run, and seeing why it did what it did.

use std::io::{BufRead, BufReader};

use crate::support::*;

fn ids(report: &Value) -> Vec<&str> {
    report["runs"].as_array().unwrap().iter().map(|run| run["run_id"].as_str().unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_filter_narrows_the_list() {
    let (log, worker) = worker().await;
    place_order(&worker, "o1").await;
    let label = format!("{NASTY}={NASTY}");
    let table: [(&[&str], &[&str]); 10] = [
        (&["--status", "paused"], &["waiting"]),
        (&["--status", "running"], &[]),
        (&["--agent", "shop.chat", "--status", "completed"], &["done"]),
        (&["--session", "s"], &["done", "waiting"]),
        (&["--workflow", "order"], &["o1"]),
        (&["--label", &label], &["o1"]),
        (&["--text", "AIT"], &["waiting"]),
        (&["--started-from", "1h", "-n", "2"], &["waiting", "o1"]),
        (&["--started-before", "1h"], &[]),
        (&["--started-from", "2999-01-01T00:00:00Z"], &[]),
    ];
    for (filters, expected) in table {
        assert_eq!(ids(&as_json("list", &log, filters).1), expected, "{filters:?}");
    }
    assert!(tool("list", &log, &["--status", "pasued"]).1.contains("'paused'"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prefix_names_a_run_unless_others_have_it_too() {
    let (log, worker) = worker().await;
    for id in ["o1", "o10", "o20", "o21"] {
        place_order(&worker, id).await;
    }
    for (prefix, id) in [("w", "waiting"), ("o1", "o1")] {
        assert_eq!(as_json("show", &log, &[prefix]).1["run"]["run_id"], id);
    }
    let (code, text) = tool("show", &log, &["o2"]);
    assert!(code == 2 && text.contains(r#"2 ids begin so, such as ["o20", "o21"]"#), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_is_drawn_from_any_of_its_runs() {
    let nest = async |ctx: Context, depth: u32| {
        let child =
            |name| ctx.child::<_, ()>("nest", &(depth - 1)).id(format!("{}{name}", ctx.run_id()));
        ctx.join_all(["a", "b"].into_iter().filter(|_| depth > 0).map(child))
            .await
            .into_iter()
            .collect::<Result<(), _>>()
    };
    let log = tempfile::tempdir().unwrap();
    let engine = Engine::builder().workflow("nest", nest).open(&log).await.unwrap();
    engine.start::<_, ()>("nest", &2).id("r").await.unwrap().result().await.unwrap();
    let text = tool("tree", &log, &["rba"]).1;
    let names: Vec<_> =
        text.lines().filter_map(|line| Some(line.split_once("  nest")?.0.trim_end())).collect();
    assert_eq!(names, ["r", "├─ ra", "│  ├─ raa", "│  └─ rab", "└─ rb", "   ├─ rba", "   └─ rbb"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn show_at_gives_the_run_as_it_was_after_that_step() {
    let (log, _worker) = worker().await;
    let (code, text) = tool("show", &log, &["done", "--at", "2"]);
    let expected = [
        "status    running",
        "2 of 4",
        "executing_tools",
        "tool  shop.tools.look",
        "its first 1 message",
        "→ shop.tools.look",
    ];
    assert!(
        code == 0 && expected.iter().all(|it| text.contains(it)) && !text.contains('←'),
        "{text}"
    );
    let moment = as_json("show", &log, &["done", "--at", "3"]).1["moment"].take();
    assert_eq!(
        [&moment["phase"], &moment["planner"]["message_count"]],
        [&json!("planning"), &json!(3)]
    );
    let text = tool("show", &log, &["done", "--at", "4"]).1;
    assert!(
        text.contains("← 1") && text.contains("evil") && !text.contains(['\u{1b}', '\u{202e}']),
        "{text}"
    );
    let (code, text) = tool("show", &log, &["done", "--at", "5"]);
    assert!(code == 2 && text.contains("the run has taken 4"), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_diff_leaves_ids_and_times_aside() {
    let (log, worker) = worker().await;
    worker.agent("shop.chat").start("s", "Hi.").id("twin").await.unwrap().result().await.unwrap();
    assert_eq!(tool("diff", &log, &["done", "twin"]), (0, "the runs do not differ\n".to_owned()));
    worker
        .agent("shop.chat")
        .start("s", "Hello.")
        .id("other")
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
    let (code, report) = as_json("diff", &log, &["done", "other"]);
    let expected = [
        json!({"first": 1, "second": null, "text": "user: Hi."}),
        json!({"first": null, "second": 1, "text": "user: Hello."}),
    ];
    assert_eq!((code, &report["hunks"][0].as_array().unwrap()[..2]), (1, &expected[..]));

    for (id, end) in [("o1", "a"), ("o2", "b")] {
        let run = worker
            .engine()
            .start::<_, String>("order", &("x".repeat(500) + end))
            .id(id)
            .await
            .unwrap();
        run.result().await.unwrap();
    }
    assert_eq!(tool("diff", &log, &["o1", "o2"]).0, 1, "long values are compared whole");
}

#[tokio::test(flavor = "multi_thread")]
async fn tail_follows_a_run_to_its_end_and_all_runs_until_nobody_reads() {
    let (log, worker) = worker().await;
    let last = String::from_utf8(
        command("tail", log.path(), &["done", "-n", "2"]).output().unwrap().stdout,
    )
    .unwrap();
    assert!(last.lines().count() == 2 && last.ends_with("done  completed\n"), "{last}");

    let follow = |rest: &[&str]| {
        let mut child = command("tail", log.path(), rest)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(lines.next().unwrap().contains("run_paused"));
        (child, lines)
    };
    let ((mut one, lines), (all, unread)) =
        (follow(&["waiting", "-f", "-n", "1"]), follow(&["-f", "-n", "1", "--json"]));
    drop(unread);
    worker.attach("waiting").cancel().await.unwrap();
    let lines: Vec<_> = lines.collect();
    assert!(
        lines[0].ends_with("asked to cancel") && lines.last().unwrap().ends_with("canceled"),
        "{lines:?}"
    );
    let output = all.wait_with_output().unwrap();
    assert_eq!(
        (one.wait().unwrap().code(), output.status.code(), output.stderr),
        (Some(0), Some(0), Vec::new())
    );
}
