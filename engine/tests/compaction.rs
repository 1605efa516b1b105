//! Compaction: what it takes out, what it leaves, and how large the folder gets.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cairnflow_engine::fs::FileSystem;

use crate::deletion::{builder, finish, ids, stored};
use crate::files::{files_in, replace_dir};
use crate::support::*;

pub const SECRET: &str = "swordfish";
const SEGMENT_BYTES: u64 = 8 << 10;

pub fn small() -> Builder {
    builder().segment_bytes(SEGMENT_BYTES).checkpoint_bytes(SEGMENT_BYTES / 2)
}

pub fn files_with_secret(folder: &Path) -> Vec<std::path::PathBuf> {
    let has_secret =
        |bytes: Vec<u8>| bytes.windows(SECRET.len()).any(|window| window == SECRET.as_bytes());
    files_in(folder).into_iter().filter(|file| std::fs::read(file).is_ok_and(has_secret)).collect()
}

fn segments_of(disk: &SimDisk) -> Vec<u64> {
    let files = disk.list(&Path::new(Harness::FOLDER).join("segments")).unwrap();
    files.iter().map(|path| disk.open(path).unwrap().size().unwrap()).collect()
}

/// A closed log with the secret in its segments, checkpoints, index and a torn tail.
pub async fn log_with_secret(folder: &Path) {
    let engine = small().open(folder).await.unwrap();
    engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    let run = engine.start(MAIN, &Value::Null).id(SECRET).label(SECRET, SECRET).await.unwrap();
    for number in 0..60 {
        finish(&engine, &number.to_string(), "plain").await;
    }
    run.signal(GO, &json!(SECRET)).await.unwrap();
    run.result().await.unwrap();
    engine.publish(SECRET, "kind", SECRET).await.unwrap();
    engine.shutdown().await.unwrap();
    let last = files_in(&folder.join("segments")).pop().unwrap();
    std::fs::write(&last, [std::fs::read(&last).unwrap(), SECRET.into()].concat()).unwrap();
    small().open(folder).await.unwrap().shutdown().await.unwrap();
    for part in ["segments", "index", "torn"] {
        assert!(!files_with_secret(&folder.join(part)).is_empty(), "{part}");
    }
}

pub async fn delete_secret(engine: &Engine) {
    engine.attach(SECRET).delete().await.unwrap();
    assert_eq!(engine.delete_events(SECRET, ..).await.unwrap(), 1);
}

pub async fn assert_rest_is_whole(folder: &Path) {
    let engine = small().open(folder).await.unwrap();
    assert_eq!(engine.count(&Filter::new()).await.unwrap(), 61);
    assert_eq!(outcome_of(&engine, "7").await.unwrap(), "plain");
    send(&engine, json!("woken")).await;
    assert_eq!(output(&engine).await, "woken");
    assert_eq!(LogReader::open(folder).unwrap().verify().unwrap().runs, 61);
}

#[tokio::test]
async fn after_a_compaction_no_file_holds_a_deleted_byte_and_an_older_index_brings_nothing_back() {
    let (folder, old_index) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    log_with_secret(folder.path()).await;
    replace_dir(&folder.path().join("index"), old_index.path());
    let engine = small().open(&folder).await.unwrap();
    delete_secret(&engine).await;
    engine.compact().await.unwrap();
    assert_eq!(files_with_secret(folder.path()), [] as [&Path; 0]);
    engine.shutdown().await.unwrap();

    replace_dir(old_index.path(), &folder.path().join("index"));
    assert_rest_is_whole(folder.path()).await;
    assert_eq!(files_with_secret(folder.path()), [] as [&Path; 0]);
}

#[tokio::test]
async fn a_log_that_no_worker_holds_is_compacted_without_its_code() {
    let folder = tempfile::tempdir().unwrap();
    log_with_secret(folder.path()).await;
    let engine = small().open(&folder).await.unwrap();
    engine.set_schedule("yearly", Timing::every(days(365)), MAIN, &json!("due")).await.unwrap();
    let schedules = engine.schedules().await.unwrap();
    delete_secret(&engine).await;
    assert!(matches!(storage::compact(&folder), Err(Error::Locked { .. })));
    engine.shutdown().await.unwrap();

    storage::compact(&folder).unwrap();
    assert_eq!(files_with_secret(folder.path()), [] as [&Path; 0]);
    assert_rest_is_whole(folder.path()).await;
    assert_eq!(small().open(&folder).await.unwrap().schedules().await.unwrap(), schedules);
    assert!(matches!(storage::compact(folder.path().join("absent")), Err(Error::NotALog { .. })));
    assert!(!folder.path().join("absent").exists());
}

#[tokio::test(start_paused = true)]
async fn under_steady_churn_the_folder_stays_within_twice_its_live_data_and_sleepers_pin_nothing() {
    let harness = Harness::open(small().retention(seconds(400))).await.unwrap();
    let text = "x".repeat(100);
    for second in 0..2400 {
        if second % 20 == 0 {
            harness.start(MAIN, &Value::Null).id(format!("sleeper {second}")).await.unwrap();
        }
        finish(&harness, &second.to_string(), &text).await;
        harness.advance(seconds(1)).await;
        if second % 37 == 0 {
            let (live, sizes) =
                (harness.log().unwrap().usage().unwrap().live_bytes(), segments_of(harness.disk()));
            let bound = 2 * live + 3 * SEGMENT_BYTES;
            assert!(sizes.iter().sum::<u64>() <= bound, "{sizes:?} for {live} at {second}");
            assert!(sizes.len() as u64 <= 2 * bound / SEGMENT_BYTES, "{sizes:?}");
        }
    }
    let written = harness.stats().await.unwrap().log_bytes;
    assert!(segments_of(harness.disk()).iter().sum::<u64>() < written / 3);
    let harness = harness.crash(small()).await.unwrap();
    for second in (0..2400).step_by(20) {
        let run = harness.attach(format!("sleeper {second}"));
        run.signal(GO, &json!(second)).await.unwrap();
        assert_eq!(run.result().await.unwrap(), second);
    }
}

/// A log in which every other run, each of them spread over several segments, has been deleted.
pub async fn half_deleted(seed: u64) -> (SimDisk, Engine, Vec<LogEvent>) {
    let disk = SimDisk::new(seed);
    let engine = builder().segment_bytes(2048).open_on(disk.clone(), "/log").await.unwrap();
    for number in 0..20 {
        engine.start(MAIN, &Value::Null).id(number.to_string()).await.unwrap();
    }
    for number in 0..18 {
        engine.attach(number.to_string()).signal(GO, &json!(number)).await.unwrap();
        outcome_of(&engine, &number.to_string()).await.unwrap();
    }
    // It sets the time from which the next compaction is counted.
    engine.compact().await.unwrap();
    for number in (0..18).step_by(2) {
        engine.attach(number.to_string()).delete().await.unwrap();
    }
    let events = stored(&engine, Scope::All).await;
    (disk, engine, events)
}

#[tokio::test(start_paused = true)]
async fn a_fault_at_any_call_of_a_compaction_loses_nothing_and_brings_nothing_back() {
    for nth in 1.. {
        let mut was_hit = false;
        let faults =
            [Fault::PowerCut, Fault::PowerCut, Fault::Error(std::io::ErrorKind::StorageFull)];
        for (fault, seed) in faults.into_iter().zip(3 * nth..) {
            let (disk, engine, events) = half_deleted(seed).await;
            let runs = ids(&engine).await;
            let calls = Arc::new(AtomicU64::new(0));
            let counted = calls.clone();
            disk.plan(move |_, _| (counted.fetch_add(1, Relaxed) + 1 == nth).then_some(fault));
            // Some faults are got over, so the outcome does not tell whether one has struck.
            let compacted = engine.compact().await;
            was_hit = calls.load(Relaxed) >= nth;
            assert!(was_hit || compacted.is_ok(), "{compacted:?}");
            let disk = disk.cut_power();
            assert_eq!(
                LogReader::open_on(disk.clone(), "/log").unwrap().verify().unwrap().runs,
                11
            );
            let engine = builder().open_on(disk.clone(), "/log").await.unwrap();
            for _ in 0..2 {
                assert_eq!(
                    (ids(&engine).await, stored(&engine, Scope::All).await),
                    (runs.clone(), events.clone()),
                    "{fault:?} at {nth}"
                );
                engine.compact().await.unwrap();
            }
            let usage = LogReader::open_on(disk.clone(), "/log").unwrap().usage().unwrap();
            assert_eq!(
                (usage.reclaimable_bytes, usage.segments as usize),
                (0, segments_of(&disk).len())
            );
        }
        if !was_hit {
            return assert!(nth > 40, "{nth}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_disk_too_full_for_a_copy_stops_the_compaction_and_not_the_engine() {
    let (disk, engine, _) = half_deleted(0).await;
    let is_copy = |path: &Path| path.to_str().unwrap().contains('-');
    disk.plan(move |kind, path| {
        (kind == IoKind::Write && is_copy(path))
            .then_some(Fault::Error(std::io::ErrorKind::StorageFull))
    });
    assert!(matches!(
        engine.compact().await,
        Err(Error::Io { kind: std::io::ErrorKind::StorageFull, .. })
    ));
    finish(&engine, "later", "a").await;
    assert_eq!(
        LogReader::open_on(disk.clone(), "/log").unwrap().verify().unwrap().segments as usize,
        segments_of(&disk).len()
    );
    disk.plan(|_, _| None);
    assert!(engine.compact().await.unwrap().freed_bytes > 0);
}

#[tokio::test(start_paused = true)]
async fn a_reader_and_a_subscriber_from_before_a_compaction_go_on_after_it() {
    let harness = launch(small()).await;
    for number in 0..400 {
        finish(&harness, &number.to_string(), "a").await;
    }
    let (log, mut events) =
        (harness.log().unwrap(), harness.subscribe(Scope::All).stored_only().await.unwrap());
    let mut last = events.next().await.unwrap().unwrap().cursor;
    let kept = harness.attach("399").history().await.unwrap();
    for number in 0..399 {
        harness.attach(number.to_string()).delete().await.unwrap();
    }
    harness.compact().await.unwrap();

    log.verify().unwrap();
    assert_eq!(log.history(&log.find("399").unwrap()).unwrap(), kept);
    assert!(matches!(log.history(&log.find("200").unwrap()), Err(Error::Deleted)));
    while let Some(event) = events.next().await {
        assert!(std::mem::replace(&mut last, event.unwrap().cursor) < last);
    }
    assert_eq!(last, kept.entries().last().unwrap().cursor);
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_and_backups_never_mistake_a_busy_compaction_for_damage() {
    let (folder, copies) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let engine = builder().segment_bytes(2048).open(&folder).await.unwrap();
    engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    let churn = tokio::spawn(async move {
        for number in 0..400 {
            finish(&engine, &number.to_string(), "a").await;
            if number >= 20 {
                engine.attach((number - 20).to_string()).delete().await.unwrap();
            }
        }
    });
    for round in (0..).take_while(|_| !churn.is_finished()) {
        let copy = copies.path().join(round.to_string());
        storage::backup(&folder, &copy).unwrap();
        for log in [folder.path(), &copy].map(|log| LogReader::open(log).unwrap()) {
            assert!(log.verify().unwrap().runs <= 22);
            assert!(
                log.find("r").is_ok()
                    && log.runs().filter(|run| !run.status.is_finished()).count() <= 2
            );
        }
    }
    churn.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_compaction_that_keeps_failing_is_tried_less_and_less_often() {
    let harness = Harness::open(builder()).await.unwrap();
    harness.disk().plan(|kind, path| {
        let is_copy = kind == IoKind::Write && path.to_str().unwrap().contains('-');
        is_copy.then(|| note("tried")).map(|()| Fault::Error(std::io::ErrorKind::StorageFull))
    });
    finish(&harness, "gone", "a").await.delete().await.unwrap();
    notes();
    harness.advance(days(1)).await;
    assert_eq!(notes().len(), 11);
}
