//! Reading a log, and adding to it, from outside its worker.

use std::path::Path;

use cairnflow_engine::history::{Difference, History};
use cairnflow_engine::inspect::{self, LiveLog};
use futures_util::TryStreamExt;

use crate::support::*;

const SEEN: Query<(), Vec<Value>> = Query::new("seen");

/// Echoes signals until one is null. With an input, it leaves that to a child.
async fn collect(ctx: Context, input: Value) -> Flow {
    if !input.is_null() {
        return ctx.child(MAIN, &Value::Null).id("child").await;
    }
    let seen = ctx.state(Vec::new());
    let read = seen.clone();
    ctx.on_query(SEEN, move |()| read.get());
    loop {
        let signal = ctx.signal(GO).await?;
        if signal.is_null() {
            return Ok(seen.get().into());
        }
        let echoed = ctx.activity(ECHO, &signal).await?;
        seen.update(|seen| seen.push(echoed));
    }
}

fn workflows() -> Workflows {
    Workflows::new().workflow(MAIN, collect)
}

async fn open(folder: impl AsRef<Path>) -> Engine {
    app(collect).segment_bytes(4096).open(folder).await.unwrap()
}

/// Returns once the run has taken both steps that the value brings.
async fn feed(engine: &Engine, id: &str, value: u64) {
    let (run, mut events) =
        (engine.attach(id), engine.attach(id).subscribe().live_only().await.unwrap());
    run.signal(GO, &json!(value)).await.unwrap();
    while !matches!(
        events.next().await.unwrap().unwrap().content,
        Content::Entry(Entry::Event(Event::ActivityEnded { .. }))
    ) {}
}

async fn finish(client: &Client, id: &str) -> Value {
    client.attach(id).signal(GO, &Value::Null).await.unwrap();
    client.attach(id).result().await.unwrap()
}

fn histories(folder: impl AsRef<Path>) -> Vec<History> {
    let log = LogReader::open(folder).unwrap();
    log.runs().map(|run| log.history(&run).unwrap()).collect()
}

#[tokio::test]
async fn a_live_log_gives_what_the_worker_gives_through_new_segments_and_a_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let engine = open(&folder).await;
    let outside = LiveLog::new(LogReader::open(&folder).unwrap(), workflows()).client();
    for id in ["gone", "r"] {
        engine.start(MAIN, &Value::Null).id(id).label("kind", "Rare").await.unwrap();
    }
    let following =
        tokio::spawn(outside.attach("r").subscribe().await.unwrap().try_collect::<Vec<_>>());
    for value in 0..40 {
        feed(&engine, "r", value).await;
        if value == 20 {
            finish(&engine, "gone").await;
            engine.attach("gone").delete().await.unwrap();
            engine.compact().await.unwrap();
        }
        assert_eq!(outside.attach("r").query(SEEN, &()).await.unwrap().len() as u64, value + 1);
    }
    assert_eq!(finish(&engine, "r").await, outside.attach("r").result().await.unwrap());
    let own: Vec<_> = engine.attach("r").subscribe().await.unwrap().try_collect().await.unwrap();
    assert_eq!(following.await.unwrap().unwrap(), own);
    for (filter, count) in
        [(Filter::new(), 1), (Filter::new().text("rAR"), 1), (Filter::new().text("common"), 0)]
    {
        let listed = engine.list(&filter, None, 9).await.unwrap();
        assert_eq!(
            (listed.items.len(), &listed),
            (count, &outside.list(&filter, None, 9).await.unwrap())
        );
    }
    assert!(matches!(outside.attach("r").cancel().await, Err(Error::Unsupported(_))));
}

#[tokio::test]
async fn a_history_can_be_wound_back_to_each_step() {
    let engine = app(collect).in_memory().await.unwrap();
    let run = engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    feed(&engine, "r", 7).await;
    finish(&engine, "r").await;
    let history = run.history().await.unwrap();
    let at = |step| {
        let then = history.until(step).unwrap();
        let seen = inspect::restore(&then, &workflows(), |_| {})
            .unwrap()
            .query("seen", &Payload::encode(&()).unwrap());
        let description = then.describe();
        (
            then.steps(),
            seen.unwrap().as_json().to_owned(),
            description.waiting.len(),
            description.info.status,
        )
    };
    let expected = [
        (1, "[]", 0, Status::Running),
        (2, "[]", 1, Status::Running),
        (3, "[7]", 0, Status::Running),
        (4, "[7]", 0, Status::Completed),
    ];
    assert_eq!(
        [1, 2, 3, 4].map(at),
        expected.map(|(step, seen, waits, status)| (step, seen.to_owned(), waits, status))
    );
    assert!(history.until(0).is_err() && history.until(5).is_err());
}

#[tokio::test]
async fn a_fork_from_outside_moves_no_run_and_goes_on_when_the_log_is_opened() {
    let folder = tempfile::tempdir().unwrap();
    let engine = open(&folder).await;
    engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    feed(&engine, "r", 1).await;
    feed(&engine, "r", 2).await;
    assert!(matches!(storage::fork(&folder, "r", 3, "f"), Err(Error::Locked { .. })));
    engine.shutdown().await.unwrap();

    let before = histories(&folder);
    assert!(matches!(storage::fork(&folder, "r", 3, "r"), Err(Error::AlreadyExists { .. })));
    assert!(matches!(storage::fork(&folder, "r", 99, "f"), Err(Error::Invalid { .. })));
    for (steps, id) in [(0, "anew"), (3, "f")] {
        storage::fork(&folder, "r", steps, id).unwrap();
    }
    assert_eq!(histories(&folder)[0], before[0]);
    let engine = open(&folder).await;
    assert_eq!(
        [finish(&engine, "anew").await, finish(&engine, "f").await],
        [json!([]), json!([1])]
    );
}

#[tokio::test]
async fn imported_runs_keep_their_links_and_do_nothing_until_they_are_unparked() {
    let (from, to) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let stalling =
        app(collect).substitute(ECHO, async |_, _| forever().await).shutdown_grace(millis(0));
    let engine = stalling.open(&from).await.unwrap();
    engine.start(MAIN, &json!("with a child")).id("r").await.unwrap();
    engine.attach("child").signal(GO, &json!(1)).await.unwrap();
    engine.shutdown().await.unwrap();
    let engine = open(&to).await;
    engine.start(MAIN, &Value::Null).id("own").await.unwrap();
    engine.shutdown().await.unwrap();

    let exported = histories(&from);
    let error = storage::import(&to, &exported[..1]).unwrap_err();
    assert!(error.to_string().contains("waits for a child"), "{error}");
    storage::import(&to, &exported).unwrap();
    assert!(matches!(storage::import(&to, &exported), Err(Error::AlreadyExists { .. })));
    LogReader::open(&to).unwrap().verify().unwrap();

    let engine = open(&to).await;
    finish(&engine, "own").await;
    assert_eq!((park_reason(&engine).await, notes()), (ParkReason::Imported, Vec::new()));
    for id in ["r", "child"] {
        engine.attach(id).unpark().await.unwrap();
    }
    finish(&engine, "child").await;
    assert_eq!(output(&engine).await, json!([1]));
}

#[tokio::test]
async fn a_history_with_a_line_missing_or_repeated_is_refused_or_leaves_a_sound_log() {
    let engine = app(collect).in_memory().await.unwrap();
    let run = engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    feed(&engine, "r", 7).await;
    finish(&engine, "r").await;
    let text = run.history().await.unwrap().to_json_lines().unwrap();
    let lines: Vec<_> = text.lines().collect();
    let mut accepted = 0;
    for (place, times) in (0..lines.len()).flat_map(|place| [(place, 0), (place, 2)]) {
        let changed =
            [&lines[..place], &vec![lines[place]; times], &lines[place + 1..]].concat().join("\n");
        let folder = tempfile::tempdir().unwrap();
        if History::from_json_lines(&changed).and_then(|all| storage::import(&folder, &all)).is_ok()
        {
            let log = LogReader::open(&folder).unwrap();
            log.describe(&log.find("r").unwrap()).and(log.verify()).unwrap();
            accepted += 1;
        } else {
            assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
        }
    }
    assert_eq!(accepted, 3, "the attempt's note, or a decision that begins nothing");
}

#[tokio::test]
async fn a_mismatch_says_how_the_code_differs() {
    fn calling(calls: &'static [(&str, u32)]) -> Workflows {
        Workflows::new().workflow(MAIN, move |ctx: Context, _| async move {
            ctx.join_all(calls.iter().map(|(name, input)| ctx.activity::<_, Value>(*name, input)))
                .await;
            Ok(Value::Null)
        })
    }
    let engine = with_activities()
        .workflows(calling(&[("echo", 0), ("slow", 0)]))
        .in_memory()
        .await
        .unwrap();
    let run = engine.start(MAIN, &Value::Null).await.unwrap();
    run.result().await.unwrap();
    let history = run.history().await.unwrap();
    let table: [(&[_], _); 7] = [
        (&[("echo", 0), ("slow", 0), ("new", 0)], Difference::Added),
        (&[("new", 0), ("echo", 0), ("slow", 0)], Difference::Added),
        (&[("slow", 0)], Difference::Removed),
        (&[], Difference::Removed),
        (&[("slow", 0), ("echo", 0)], Difference::Reordered),
        (&[("echo", 1), ("slow", 0)], Difference::Value),
        (&[("new", 0), ("slow", 0)], Difference::Replaced),
    ];
    for (calls, expected) in table {
        let verdict = inspect::replay(&history, &calling(calls)).unwrap();
        assert!(
            matches!(verdict, Verdict::Mismatched(ParkReason::Mismatch { difference, .. }) if difference == expected),
            "{calls:?}: {verdict:?}"
        );
    }
}

#[tokio::test]
async fn replaying_all_runs_gives_each_its_own_verdict_even_if_too_many_overlap() {
    const RUNS: u64 = 8300;
    let (disk, wait) = (SimDisk::new(0), async |ctx: Context, _: Value| ctx.signal(GO).await);
    let engine = app(wait).open_on(disk.clone(), "/log").await.unwrap();
    let start =
        |number: u64| engine.start(MAIN, &json!(number)).id(number.to_string()).into_future();
    let runs = futures_util::future::try_join_all((0..RUNS).map(start)).await.unwrap();
    let signals = runs.iter().map(|run| run.signal(GO, &Value::Null).into_future());
    futures_util::future::try_join_all(signals).await.unwrap();
    engine.shutdown().await.unwrap();

    let is_changed = |number: u64| number % 100 == 99;
    let changed = move |ctx: Context, number: u64| async move {
        ctx.signal(GO).await.map(|signal| if is_changed(number) { json!("other") } else { signal })
    };
    let (workflows, mut matched) = (Workflows::new().workflow("main", changed), Vec::new());
    let report = |run: client::RunInfo, verdict| {
        matched.push((
            run.run_id.parse().unwrap(),
            matches!(verdict, Verdict::Matched { steps: 2, .. }),
        ))
    };
    LogReader::open_on(disk, "/log").unwrap().replay_all(&workflows, report).unwrap();
    matched.sort_unstable();
    assert_eq!(matched, Vec::from_iter((0..RUNS).map(|number| (number, !is_changed(number)))));
}
