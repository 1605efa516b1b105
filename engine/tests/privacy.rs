//! Who can read a log, and that copies of it lack what was deleted.

#![cfg(unix)]

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use crate::compaction::{
    SECRET, assert_rest_is_whole, delete_secret, files_with_secret, log_with_secret, small,
};
use crate::deletion::finish;
use crate::files::{files_in, fill, flip};
use crate::support::*;

/// `path` and all below it.
fn entries_of(path: &Path) -> Vec<PathBuf> {
    let mut entries = vec![path.to_owned()];
    for entry in fs::read_dir(path).into_iter().flatten() {
        entries.extend(entries_of(&entry.unwrap().path()));
    }
    entries
}

fn mode_of(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[tokio::test]
async fn a_new_log_its_backup_and_its_salvage_are_private() {
    let folder = tempfile::tempdir().unwrap();
    let parent = folder.path().join("new");
    log_with_secret(&parent.join("log")).await;
    storage::backup(parent.join("log"), parent.join("backups/monday")).unwrap();
    storage::salvage(parent.join("log"), parent.join("salvaged")).unwrap();
    for path in entries_of(&parent) {
        assert_eq!(mode_of(&path), if path.is_dir() { 0o700 } else { 0o600 }, "{path:?}");
    }
}

#[tokio::test]
async fn an_existing_folder_keeps_its_mode_and_nothing_new_is_more_open() {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o750)).unwrap();
    log_with_secret(folder.path()).await;
    assert_eq!(mode_of(folder.path()), 0o750);
    for path in entries_of(folder.path()) {
        assert_eq!(mode_of(&path) & !0o750, 0, "{path:?}");
    }
}

/// Only root can give a log away. For anyone else the log's owner is the test's own user.
#[tokio::test]
async fn what_root_adds_to_a_services_log_belongs_to_the_service() {
    const SERVICE: u32 = 65_534;
    for is_on_a_volume_of_root in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        fill(folder.path(), 0..3).await;
        fs::remove_file(folder.path().join("lock")).unwrap();
        let last = files_in(&folder.path().join("segments")).pop().unwrap();
        fs::write(&last, [fs::read(&last).unwrap(), b"torn".into()].concat()).unwrap();
        if fs::metadata(&folder).unwrap().uid() == 0 {
            for path in entries_of(folder.path()) {
                chown(path, Some(SERVICE), Some(SERVICE)).unwrap();
            }
            if is_on_a_volume_of_root {
                chown(&folder, Some(0), None).unwrap();
            }
        }
        let owner = fs::metadata(&last).unwrap();

        storage::compact(&folder).unwrap();
        storage::fork(&folder, "0", 1, "fork").unwrap();
        fill(folder.path(), 3..30).await;
        assert!(folder.path().join("torn").exists());
        for path in &entries_of(folder.path())[1..] {
            let entry = fs::metadata(path).unwrap();
            assert_eq!((entry.uid(), entry.gid()), (owner.uid(), owner.gid()), "{path:?}");
        }
    }
}

#[tokio::test]
async fn a_backup_and_a_salvage_hold_no_byte_of_what_was_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let [log, inside, outside, salvaged] =
        ["log", "inside", "outside", "salvaged"].map(|name| folder.path().join(name));
    log_with_secret(&log).await;
    let engine = small().open(&log).await.unwrap();
    engine.set_schedule("s", Timing::every(days(300)), MAIN, &json!(SECRET)).await.unwrap();
    engine.schedule("s").delete().await.unwrap();
    delete_secret(&engine).await;
    engine.backup(&inside).await.unwrap();
    storage::backup(&log, &outside).unwrap();
    engine.shutdown().await.unwrap();
    storage::salvage(&log, &salvaged).unwrap();

    assert!(!files_with_secret(&log.join("segments")).is_empty());
    for copy in [inside, outside, salvaged] {
        assert_eq!(files_with_secret(&copy), Vec::<PathBuf>::new());
        assert_rest_is_whole(&copy).await;
    }
}

#[tokio::test]
async fn a_salvage_leaves_out_a_deleted_run_that_damage_has_cut_short() {
    let folder = tempfile::tempdir().unwrap();
    let [log, salvaged] = ["log", "salvaged"].map(|name| folder.path().join(name));
    let engine = small().open(&log).await.unwrap();
    let run = engine.start(MAIN, &Value::Null).id("r").label("kind", SECRET).await.unwrap();
    run.signal(GO, &json!("rotting")).await.unwrap();
    run.result().await.unwrap();
    run.delete().await.unwrap();
    finish(&engine, "other", "a").await;
    engine.shutdown().await.unwrap();
    let segment = &files_in(&log.join("segments"))[0];
    let rot = fs::read(segment).unwrap().windows(7).position(|bytes| bytes == b"rotting");
    flip(segment, rot.unwrap());

    let report = storage::salvage(&log, &salvaged).unwrap();
    assert_eq!((report.losses.len(), report.intact_runs, report.affected_runs), (1, 1, vec![]));
    assert!(files_with_secret(&salvaged).is_empty());
    assert_eq!(LogReader::open(&salvaged).unwrap().verify().unwrap().runs, 1);
}
