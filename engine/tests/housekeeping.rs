//! Work that the log can do without for a while never stops the writer.

use std::io::ErrorKind;
use std::path::Path;

use cairnflow_engine::fs::FileSystem;

use crate::compaction::{half_deleted, small};
use crate::deletion::{finish, ids};
use crate::support::*;

const DENIED: Fault = Fault::Error(ErrorKind::PermissionDenied);

fn segment_count(disk: &SimDisk) -> u64 {
    LogReader::open_on(disk.clone(), "/log").unwrap().verify().unwrap().segments
}

#[tokio::test(start_paused = true)]
async fn a_rename_that_fails_once_is_tried_again() {
    let disk = SimDisk::new(0);
    let mut was_refused = false;
    disk.plan(move |kind, path| {
        if kind != IoKind::Name || !path.ends_with("manifest") {
            return None;
        }
        was_refused = !was_refused;
        was_refused.then_some(DENIED)
    });
    let engine = small().open_on(disk.clone(), "/log").await.unwrap();
    finish(&engine, "one", "a").await.delete().await.unwrap();
    engine.compact().await.unwrap();
    engine.backup("/copy").await.unwrap();
    engine.shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn while_no_segment_or_manifest_can_be_made_the_log_goes_on_in_the_one_it_has() {
    let refusals: [fn(IoKind, &Path) -> bool; 4] = [
        |kind, _| kind == IoKind::Name,
        |kind, path| kind == IoKind::Name && path.ends_with("manifest"),
        |kind, path| kind == IoKind::Write && path.ends_with("manifest.new"),
        |kind, path| kind == IoKind::Write && path.ends_with("0000000000000002.seg"),
    ];
    for (is_refused, seed) in refusals.into_iter().zip(0..) {
        let disk = SimDisk::new(seed);
        let engine = small().open_on(disk.clone(), "/log").await.unwrap();
        disk.plan(move |kind, path| is_refused(kind, path).then_some(DENIED));
        for number in 0..100 {
            finish(&engine, &number.to_string(), "a").await;
        }
        assert_eq!(segment_count(&disk), 1);
        let salvaged = storage::salvage_on(disk.kill_process(), "/log", "/salvaged").unwrap();
        assert_eq!((salvaged.intact_runs, salvaged.losses), (100, vec![]));

        let engine = small().open_on(disk.cut_power(), "/log").await.unwrap();
        assert_eq!(ids(&engine).await.len(), 100);
    }
}

#[tokio::test(start_paused = true)]
async fn rotation_goes_on_once_it_can() {
    let disk = SimDisk::new(0);
    let engine = small().open_on(disk.clone(), "/log").await.unwrap();
    disk.plan(|_, path| path.ends_with("manifest").then_some(DENIED));
    for number in 0..200 {
        if number == 100 {
            disk.plan(|_, _| None);
        }
        finish(&engine, &number.to_string(), "a").await;
    }
    assert!(segment_count(&disk) > 2);
}

#[tokio::test(start_paused = true)]
async fn a_compaction_that_cannot_switch_or_remove_files_fails_alone_and_the_next_one_ends_it() {
    for blocks_removal in [true, false] {
        let (disk, engine, _) = half_deleted(0).await;
        let originals = disk.list(Path::new("/log/segments")).unwrap();
        let mut has_copy = false;
        disk.plan(move |kind, path| {
            has_copy |= !originals.iter().any(|known| known == path)
                && path.to_str().unwrap().contains('-');
            let is_blocked = if blocks_removal {
                originals.iter().any(|known| known == path)
            } else {
                has_copy && path.ends_with("manifest")
            };
            (kind == IoKind::Name && is_blocked).then_some(DENIED)
        });
        assert!(matches!(engine.compact().await, Err(Error::Io { .. })));
        finish(&engine, "later", "a").await;

        disk.plan(|_, _| None);
        engine.compact().await.unwrap();
        let usage = LogReader::open_on(disk.clone(), "/log").unwrap().usage().unwrap();
        assert_eq!(usage.reclaimable_bytes, 0);
        assert_eq!(disk.list(Path::new("/log/segments")).unwrap().len() as u64, usage.segments);
    }
}
