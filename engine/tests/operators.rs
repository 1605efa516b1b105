//! What people and their tools do to a log's folder.

#![cfg(unix)]

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::compaction::{delete_secret, files_with_secret, log_with_secret, small};
use crate::deletion::finish;
use crate::files::{assert_whole, builder, contents_of, files_in, fill};
use crate::support::*;

fn write_all(dir: &Path, names: &[&str]) {
    for name in names {
        let path = dir.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "precious").unwrap();
    }
}

/// sled opens in the background, and makes its folders as it does.
async fn await_index(engine: &Engine) {
    finish(engine, "first", "a").await;
    assert_eq!(engine.count(&Filter::new()).await.unwrap(), 1);
}

fn assert_all_kept(dir: &Path, names: &[&str]) {
    for name in names {
        assert_eq!(fs::read_to_string(dir.join(name)).unwrap(), "precious", "{name}");
    }
}

#[tokio::test]
async fn a_second_writer_is_refused_although_the_lock_file_was_removed() {
    let folder = tempfile::tempdir().unwrap();
    let engine = small().open(&folder).await.unwrap();
    await_index(&engine).await;
    // The index is locked too, and must not be what keeps them out.
    for removed in ["index", "lock"] {
        fs::rename(folder.path().join(removed), folder.path().join(format!("{removed}.old")))
            .unwrap();
    }
    assert!(matches!(small().open(&folder).await, Err(Error::Locked { .. })));
    fs::remove_file(folder.path().join("lock")).unwrap();
    assert!(matches!(storage::compact(&folder), Err(Error::Locked { .. })));
    finish(&engine, "after", "a").await;
    engine.shutdown().await.unwrap();
    assert_eq!(outcome_of(&small().open(&folder).await.unwrap(), "after").await.unwrap(), "a");
}

#[tokio::test]
async fn a_worker_of_the_first_release_whose_lock_file_was_removed_is_known_by_its_index() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path(), 0..1).await;
    fs::remove_file(folder.path().join("lock")).unwrap();
    // That is all that such a worker still holds.
    let sled = fs::File::open(folder.path().join("index/0/db")).unwrap();
    sled.lock().unwrap();
    assert!(matches!(builder().open(&folder).await, Err(Error::Locked { .. })));
    assert!(matches!(storage::compact(&folder), Err(Error::Locked { .. })));
    sled.unlock().unwrap();
    assert_whole(folder.path(), 1).await;
}

#[tokio::test]
async fn nothing_is_acknowledged_into_files_that_are_no_longer_the_logs() {
    fn active(log: &Path) -> std::path::PathBuf {
        files_in(&log.join("segments")).pop().unwrap()
    }
    fn replace_by_copy(file: &Path) {
        fs::copy(file, file.with_extension("copy")).unwrap();
        fs::rename(file.with_extension("copy"), file).unwrap();
    }
    type Harm = fn(&Path);
    let harms: [(&str, Harm); 6] = [
        ("removed", |log| fs::remove_dir_all(log.join("segments")).unwrap()),
        ("moved", |log| fs::rename(log, log.with_extension("old")).unwrap()),
        ("removed", |log| fs::remove_file(active(log)).unwrap()),
        ("replaced", |log| replace_by_copy(&active(log))),
        ("cut short", |log| fs::write(active(log), "").unwrap()),
        // That is what a writer of any release does first.
        ("second writer", |log| replace_by_copy(&log.join("manifest"))),
    ];
    for (named, harm) in harms {
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("log");
        let engine = small().open(&log).await.unwrap();
        await_index(&engine).await;
        harm(&log);
        let error = engine.publish("news", "kind", &1).await.unwrap_err();
        assert!(error.to_string().contains(named), "{named}: {error}");
        assert!(matches!(engine.stopped().await, Error::Stopped(_)));
    }
}

#[tokio::test]
async fn a_worker_whose_folder_was_moved_away_leaves_the_log_in_its_place_alone() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let old = small().open(&log).await.unwrap();
    await_index(&old).await;
    fs::rename(&log, folder.path().join("old")).unwrap();
    fill(&log, 0..3).await;
    let before = contents_of(&log);
    assert!(old.shutdown().await.is_err());
    assert_eq!(contents_of(&log), before);
}

#[tokio::test]
async fn a_manifest_that_is_removed_under_a_worker_is_written_again() {
    let folder = tempfile::tempdir().unwrap();
    let engine = small().open(&folder).await.unwrap();
    fs::remove_file(folder.path().join("manifest")).unwrap();
    finish(&engine, "after", "a").await;
    assert_eq!(LogReader::open(&folder).unwrap().verify().unwrap().runs, 1);
}

#[tokio::test]
async fn what_else_lies_in_a_linked_index_outlives_opening_rebuilding_and_compaction() {
    const THEIRS: &[&str] = &[
        "thesis.txt",
        "db",
        "photos/cat.jpg",
        "2024/db",
        "2024/conf",
        "2024/snap.jpg",
        "lost+found/1",
        "0/notes.txt",
        "0/blobs/readme",
    ];
    let (folder, volume) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    log_with_secret(folder.path()).await;
    write_all(volume.path(), THEIRS);
    fs::remove_dir_all(folder.path().join("index")).unwrap();
    symlink(volume.path(), folder.path().join("index")).unwrap();

    let engine = small().open(&folder).await.unwrap();
    assert_eq!(engine.count(&Filter::new()).await.unwrap(), 62);
    engine.shutdown().await.unwrap();
    fs::write(volume.path().join("0/conf"), "damaged").unwrap();
    let engine = small().open(&folder).await.unwrap();
    delete_secret(&engine).await;
    engine.compact().await.unwrap();
    engine.shutdown().await.unwrap();
    assert_eq!(files_with_secret(volume.path()), [""; 0].map(std::path::PathBuf::from));

    storage::compact(&folder).unwrap();
    assert_all_kept(volume.path(), THEIRS);
    assert_eq!(files_in(volume.path()).len(), THEIRS.len(), "the index itself is gone");
    assert!(folder.path().join("index").is_symlink());
}

#[tokio::test]
async fn a_file_in_the_place_of_the_index_is_moved_aside() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path(), 0..3).await;
    fs::remove_dir_all(folder.path().join("index")).unwrap();
    write_all(folder.path(), &["index", "index.moved"]);
    assert_whole(folder.path(), 3).await;
    assert_all_kept(folder.path(), &["index.moved", "index.moved-2"]);

    fs::remove_dir_all(folder.path().join("index")).unwrap();
    write_all(folder.path(), &["index/0/db", "index/0/conf"]);
    assert_whole(folder.path(), 3).await;
    assert_all_kept(folder.path(), &["index/0/db.moved", "index/0/conf.moved"]);
}

#[tokio::test]
async fn compaction_leaves_alone_what_it_did_not_put_into_torn_and_segments() {
    const THEIRS: &[&str] =
        &["torn/looked-at/one.bin", "torn/notes.bin", "segments/.DS_Store", "segments/old/1.seg"];
    let folder = tempfile::tempdir().unwrap();
    log_with_secret(folder.path()).await;
    write_all(folder.path(), THEIRS);
    let engine = small().open(&folder).await.unwrap();
    delete_secret(&engine).await;
    engine.compact().await.unwrap();
    finish(&engine, "later", "a").await;
    assert_all_kept(folder.path(), THEIRS);
    assert!(files_with_secret(folder.path()).is_empty());
}

#[tokio::test]
async fn a_link_under_one_of_our_names_is_not_written_through() {
    let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fill(folder.path(), 0..1).await;
    write_all(elsewhere.path(), &["file"]);
    for name in ["manifest.new", "index/0/outline.new"] {
        symlink(elsewhere.path().join("file"), folder.path().join(name)).unwrap();
    }
    assert_whole(folder.path(), 1).await;
    assert_all_kept(elsewhere.path(), &["file"]);
}

#[tokio::test]
async fn a_fresh_volume_counts_as_empty_and_keeps_what_it_came_with() {
    const CLUTTER: &[&str] = &["lost+found/.keep", ".DS_Store", "._log", "Thumbs.db"];
    let folder = tempfile::tempdir().unwrap();
    let [log, copy, salvaged, failed] =
        ["log", "copy", "salvaged", "failed"].map(|name| folder.path().join(name));
    let volumes = [&log, &log.join("index"), &copy, &salvaged, &failed];
    for volume in volumes {
        write_all(volume, CLUTTER);
    }
    fill(&log, 0..30).await;
    storage::backup(&log, &copy).unwrap();
    storage::salvage(&log, &salvaged).unwrap();
    for whole in [&log, &copy, &salvaged] {
        assert_whole(whole, 30).await;
    }
    crate::files::flip(&log.join("segments/0000000000000001.seg"), 0);
    assert!(matches!(storage::backup(&log, &failed), Err(Error::Damaged { .. })));
    for volume in volumes {
        assert_all_kept(volume, CLUTTER);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_that_keeps_failing_shows_in_the_health_and_comes_back_by_itself() {
    async fn parent(ctx: Context, _: Value) -> Flow {
        ctx.signal(GO).await?;
        ctx.child(MAIN, &json!("child")).id("child").await
    }
    let folder = tempfile::tempdir().unwrap();
    let (log, volume) = (folder.path().join("log"), folder.path().join("volume"));
    fill(&log, 0..3).await;
    let engine = builder().workflow(CHILD, parent).open(&log).await.unwrap();
    engine.start(CHILD, &Value::Null).id("r").await.unwrap();
    engine.check_health().await.unwrap();
    engine.shutdown().await.unwrap();
    // A volume that is not mounted yet.
    fs::remove_dir_all(log.join("index")).unwrap();
    symlink(&volume, log.join("index")).unwrap();

    let engine = builder().workflow(CHILD, parent).open(&log).await.unwrap();
    let error = engine.count(&Filter::new()).await.unwrap_err();
    assert!(matches!(error, Error::Unavailable(_)) && error.is_transient(), "{error}");
    assert!(matches!(engine.check_health().await, Err(Error::Unavailable(_))));
    send(&engine, Value::Null).await;

    fs::create_dir(&volume).unwrap();
    let waited = tokio::time::timeout(seconds(60), output(&engine)).await;
    assert_eq!(waited.expect("a run that needs the index waits for it"), "child");
    engine.check_health().await.unwrap();
    assert_eq!(engine.count(&Filter::new()).await.unwrap(), 5);
}
