//! Every log under `logs/` must open, replay and finish in every later version. Those folders are
//! never changed. A new format version adds its own, which
//! `KEEP_LOGS=tests/logs/v2 cargo test -p cairnflow-simulation written_now` writes.

mod app;
mod eventful;
mod writing;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cairnflow_engine::client::Content;
use cairnflow_engine::inspect::{LogReader, Verdict};
use cairnflow_engine::time::{days, minutes};
use cairnflow_engine::{Error, Filter, Status, storage};
use cairnflow_runtime::awaits::Resume;
use cairnflow_runtime::store::RunFilter;
use cairnflow_runtime::{Await, Decision, Runtime};
use cairnflow_simulation::{check_all_finished, on_a_paused_clock};
use walkdir::WalkDir;

const OUTCOMES: &[(&str, &str)] = &[
    ("quick", "attempt 1"),
    ("failing", "failed"),
    ("sleeping", "rested"),
    ("listening", "told 7"),
    ("working", "from Some(\"half\")"),
    ("once", "Err(OutcomeUnknown)"),
    ("retrying", "attempt 2"),
    ("exhausted", "attempt 2"),
    ("deferring", "by token"),
    ("parent", "rested"),
    ("child", "rested"),
    ("continuing", "late"),
    ("recording", "patched true"),
    ("canceled", "canceled"),
    ("terminated", "terminated"),
    ("timed out", "timed_out"),
    ("admitted", "late"),
    ("queued", "early"),
    ("fork", "rested"),
];
const ANSWERS: &[(&str, &str)] = &[
    ("answered", r#"own 1 ["seen"]"#),
    ("confirming", r#"own 3 ["seen","paid"]"#),
    ("delegating", r#"own 1 ["own 3 []"]"#),
    ("paused", "own 3 []"),
    ("eventful", "Well."),
];

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = WalkDir::new(folder)
        .into_iter()
        .map(Result::unwrap)
        .filter(|entry| entry.file_type().is_file());
    files
        .map(|file| {
            (
                file.path().strip_prefix(folder).unwrap().to_owned(),
                std::fs::read(file.path()).unwrap(),
            )
        })
        .collect()
}

fn copy_of(log: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    std::fs::create_dir(copy.path().join("segments")).unwrap();
    contents(log)
        .iter()
        .for_each(|(path, bytes)| std::fs::write(copy.path().join(path), bytes).unwrap());
    copy
}

fn stored_logs() -> Vec<PathBuf> {
    let logs =
        WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/logs")).min_depth(2).max_depth(2);
    logs.into_iter().map(|entry| entry.unwrap().into_path()).collect()
}

fn check(log: &Path) {
    let (copy, workflows) = (copy_of(log), app::workflows());
    let reader = LogReader::open(&copy).unwrap();
    assert_eq!(
        reader.verify().unwrap().runs as usize,
        OUTCOMES.len() + ANSWERS.len() + 2,
        "{log:?}"
    );
    for run in reader.runs() {
        let verdict = reader.replay(&run, &workflows).unwrap();
        assert!(
            matches!(verdict, Verdict::Matched { .. }),
            "{} in {log:?}: {verdict:?}",
            run.run_id
        );
    }
    let finishing = async {
        let runtime = app::builder(app::ORIGIN + days(8), false).open(&copy).await.unwrap();
        tokio::time::timeout(minutes(1), finish(&runtime)).await.expect("a run never finished");
        runtime.compact().await.unwrap();
        runtime.shutdown().await.unwrap();
    };
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap()
        .block_on(finishing);
    check_all_finished(&LogReader::open(&copy).unwrap(), &workflows).unwrap();
}

async fn finish(runtime: &Runtime) {
    eventful::check_events(runtime).await;
    let engine = runtime.engine();
    for id in ["continuing", "admitted"] {
        engine.attach(id).signal("word", &"late").await.unwrap();
    }
    engine.attach("exhausted").unpark().await.unwrap();
    let Content::Published { event, .. } = engine.latest("tokens").await.unwrap().unwrap().content
    else {
        panic!()
    };
    engine.complete_activity(&event.payload.decode::<String>().unwrap(), "by token").await.unwrap();
    for pending in runtime.awaits(&RunFilter::new(), None, 10).await.unwrap().items {
        let (run, id) = (runtime.attach(&pending.run_id), pending.request.id());
        match pending.request {
            Await::Confirmation(_) => {
                run.provide_confirmation(id, Decision::approve("ada")).await.unwrap()
            }
            _ => run.provide_clarification(id, "That.").await.unwrap(),
        }
    }
    runtime.attach("paused").resume(Resume::default()).await.unwrap();

    for &(id, expected) in OUTCOMES {
        let outcome = match engine.attach(id).returning::<String>().result().await {
            Err(Error::Failed(_)) => {
                engine.attach(id).describe().await.unwrap().info.status.to_string()
            }
            output => output.unwrap(),
        };
        assert_eq!(outcome, expected, "{id}");
    }
    for &(id, expected) in ANSWERS {
        assert_eq!(runtime.attach(id).result().await.unwrap().text(), Some(expected), "{id}");
    }
    assert_eq!(engine.attach("fork").query::<_, String>("kind", &()).await.unwrap(), "sleeping");
    engine.attach("sleeping").update::<_, ()>("slow", &()).key("key").await.unwrap();
    let scheduled =
        Filter::new().label(cairnflow_engine::SCHEDULE_LABEL, "weekly").status(Status::Completed);
    assert_eq!(
        (engine.count(&scheduled).await.unwrap(), engine.schedules().await.unwrap().len()),
        (1, 2)
    );
    assert!(runtime.stores().sessions.get("ended").await.unwrap().unwrap().ended_at.is_some());
}

#[test]
fn every_stored_log_opens_replays_and_finishes() {
    let logs = stored_logs();
    assert!(logs.len() >= 2);
    logs.iter().for_each(|log| check(log));
}

#[test]
fn a_log_written_now_opens_replays_and_finishes() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("KEEP_LOGS").map_or(scratch.path().to_owned(), PathBuf::from);
    for (name, crashes) in [("closed", false), ("crashed", true)] {
        assert!(!folder.join(name).exists(), "a stored log is never written again");
        on_a_paused_clock(writing::write(&folder.join(name), crashes));
        check(&folder.join(name));
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name_and_left_untouched_by_every_way_in() {
    let (copy, elsewhere) = (copy_of(&stored_logs()[0]), tempfile::tempdir().unwrap());
    let mut manifest = std::fs::read(copy.path().join("manifest")).unwrap();
    manifest[8..12].copy_from_slice(&99u32.to_le_bytes());
    let (covered, checksum) = manifest.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(covered).to_le_bytes();
    std::fs::write(copy.path().join("manifest"), manifest).unwrap();
    let before = contents(copy.path());

    let errors = [
        cairnflow_engine::Engine::builder().open(&copy).await.unwrap_err(),
        LogReader::open(&copy).unwrap_err(),
        storage::compact(&copy).unwrap_err(),
        storage::backup(&copy, &elsewhere).unwrap_err(),
        storage::salvage(&copy, &elsewhere).unwrap_err(),
    ];
    for error in errors {
        assert!(
            matches!(error, Error::UnsupportedFormat { .. })
                && error.to_string().contains("version 99"),
            "{error}"
        );
    }
    assert!(contents(copy.path()) == before && contents(elsewhere.path()).is_empty());
}
