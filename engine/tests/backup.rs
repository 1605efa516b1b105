//! Backups, and restoring them.

use crate::compaction::small;
use crate::deletion::{finish, ids};
use crate::files::{files_in, flip};
use crate::support::*;

#[tokio::test]
async fn a_restored_backup_has_all_that_was_acknowledged_and_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let (log, copy) = (folder.path().join("log"), folder.path().join("backups/monday"));
    let engine = small().open(&log).await.unwrap();
    engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    for number in 0..80 {
        finish(&engine, &number.to_string(), "a").await;
    }
    engine.attach("3").delete().await.unwrap();
    let before = ids(&engine).await;
    engine.backup(&copy).await.unwrap();
    let later = finish(&engine, "later", "a")
        .await
        .history()
        .await
        .unwrap()
        .entries()
        .last()
        .unwrap()
        .cursor;
    drop(engine);

    std::fs::remove_dir_all(&log).unwrap();
    std::fs::rename(&copy, &log).unwrap();
    let engine = small().open(&log).await.unwrap();
    assert_eq!((ids(&engine).await, engine.torn_tail()), (before, None));
    let mut events = engine.subscribe(Scope::All).after(later).await.unwrap();
    send(&engine, json!("restored")).await;
    let first = events.next().await.unwrap().unwrap().content;
    assert!(
        matches!(first, Content::Entry(Entry::Event(Event::Signal(_)))),
        "a cursor from after the backup skipped news"
    );
    assert_eq!(output(&engine).await, "restored");
}

#[tokio::test(start_paused = true)]
async fn a_backup_that_has_returned_survives_a_power_cut() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed);
        let engine = small().segment_bytes(1024).open_on(disk.clone(), "/log").await.unwrap();
        for number in 0..10 {
            finish(&engine, &number.to_string(), "a").await;
        }
        engine.backup("/copies/one").await.unwrap();
        assert_eq!(
            LogReader::open_on(disk.cut_power(), "/copies/one").unwrap().verify().unwrap().runs,
            10
        );
    }
}

#[tokio::test]
async fn a_backup_overwrites_nothing_and_copies_no_damage() {
    let folder = tempfile::tempdir().unwrap();
    let [log, taken, copy] = ["log", "taken", "copy"].map(|name| folder.path().join(name));
    let engine = small().open(&log).await.unwrap();
    for number in 0..80 {
        finish(&engine, &number.to_string(), "a").await;
    }
    std::fs::create_dir(&taken).unwrap();
    std::fs::write(taken.join("manifest"), "precious").unwrap();
    for refused in [&taken, &log, &log.join("index/copy")] {
        assert!(matches!(engine.backup(refused).await, Err(Error::Invalid { .. })));
    }
    assert_eq!(files_in(&taken), [taken.join("manifest")]);
    assert!(matches!(
        storage::backup(folder.path().join("absent"), &copy),
        Err(Error::NotALog { .. })
    ));
    assert!(!copy.exists());

    flip(&files_in(&log.join("segments"))[1], 200);
    assert!(matches!(engine.backup(&copy).await, Err(Error::Damaged { .. })));
    assert!(matches!(LogReader::open(&copy), Err(Error::NotALog { .. })));
    flip(&files_in(&log.join("segments"))[1], 200);
    engine.backup(log.join("../copy")).await.unwrap();
    assert_eq!(LogReader::open(&copy).unwrap().verify().unwrap().runs, 80);
}
