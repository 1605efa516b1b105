//! Salvaging a damaged log.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::history::History;
use cairnflow_engine::storage::{Harm, Salvaged, salvage_on};

use crate::support::*;

async fn main(ctx: Context, input: Value) -> Flow {
    let first = ctx.child(CHILD, &input).id(format!("child of {}", ctx.run_id())).await?;
    let second = ctx.signal(GO).await?;
    ctx.activity(ECHO, &json!([first, second])).await
}

fn builder() -> Builder {
    let child = async |ctx: Context, input: Value| ctx.activity(ECHO, &input).await;
    app(main).workflow(CHILD, child).segment_bytes(2048).checkpoint_bytes(2048)
}

type Files = BTreeMap<PathBuf, Vec<u8>>;

fn files_of(disk: &SimDisk) -> Files {
    let paths =
        disk.list(Path::new("/log/segments")).unwrap().into_iter().chain(["/log/manifest".into()]);
    let read = |path: PathBuf| {
        let file = disk.open(&path).ok()?;
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        Some((path, bytes))
    };
    paths.filter_map(read).collect()
}

fn disk_of(files: &Files) -> SimDisk {
    let disk = SimDisk::new(0);
    ["/log", "/log/segments"].iter().for_each(|dir| disk.create_dir(Path::new(dir)).unwrap());
    files.iter().for_each(|(path, bytes)| disk.create(path).unwrap().write_at(bytes, 0).unwrap());
    disk
}

fn histories(disk: &SimDisk, folder: &str) -> BTreeMap<String, History> {
    let log = LogReader::open_on(disk.clone(), folder).unwrap();
    log.verify().unwrap();
    log.runs().map(|run| (run.run_id.to_string(), log.history(&run).unwrap())).collect()
}

/// A closed log of finished and waiting runs, part of which has been compacted.
async fn sample() -> Files {
    let disk = SimDisk::new(0);
    let engine = builder().seed(0).open_on(disk.clone(), "/log").await.unwrap();
    for number in 0..8 {
        let run = engine
            .start(MAIN, &json!(format!("input {number}")))
            .id(number.to_string())
            .await
            .unwrap();
        tokio::time::sleep(seconds(1)).await;
        if number % 2 == 0 {
            run.signal(GO, &json!(format!("signal {number}"))).await.unwrap();
            run.result().await.unwrap();
        }
        if number == 2 {
            run.delete().await.unwrap();
            engine.compact().await.unwrap();
        }
    }
    engine.shutdown().await.unwrap();
    files_of(&disk)
}

fn harm_to(report: &Salvaged, id: &str) -> Option<Harm> {
    report.affected_runs.iter().find(|run| run.run_id.as_deref() == Some(id)).map(|run| run.harm)
}

/// A run that is not reported is whole, nothing runs again by itself, and all can be brought to an end.
async fn check_salvage(damaged: &Files, before: &BTreeMap<String, History>) -> Salvaged {
    let disk = disk_of(damaged);
    let report = salvage_on(disk.clone(), "/log", "/new").unwrap();
    assert!(files_of(&disk) == *damaged, "the original was changed");
    if report.affected_runs.iter().any(|run| run.harm == Harm::Ended) {
        let (file, mut text) =
            (disk.open(Path::new("/new/unplaced.jsonl")).unwrap(), vec![0; 1 << 16]);
        file.read_at(&mut text, 0).unwrap();
        assert!(
            String::from_utf8_lossy(&text).contains(r#""finish":{"ok":"#),
            "its result was dropped: {report:?}"
        );
    }
    let after = histories(&disk, "/new");
    assert!(after.keys().all(|id| before.contains_key(id)), "a deleted run came back");
    for (id, history) in before {
        let first_record =
            history.entries()[0].cursor.to_string().trim_end_matches(".0").parse().unwrap();
        match after.get(id) {
            Some(copy) => {
                assert!(copy == history || harm_to(&report, id).is_some(), "{id}: {report:?}")
            }
            None => assert!(
                report.losses.iter().any(|loss| loss.records.contains(&first_record)),
                "{id}: {report:?}"
            ),
        }
    }
    notes();
    let engine = builder().open_on(disk.clone(), "/new").await.unwrap();
    tokio::time::sleep(hours(1)).await;
    assert_eq!(notes(), [] as [&str; 0], "{report:?}");
    let open = engine.list(&Filter::new().open(), None, 100).await.unwrap().items;
    for run in &open {
        let is_held = engine.attach_listed(run).describe().await.unwrap().parked
            == Some(ParkReason::Salvaged);
        assert_eq!(is_held, harm_to(&report, &run.run_id).is_some(), "{report:?}");
        engine.attach_listed(run).unpark().await.unwrap();
        // A child takes no signal, and may have finished by now.
        drop(engine.attach_listed(run).signal(GO, &Value::Null).await);
    }
    for run in open {
        drop(outcome_of(&engine, &run.run_id).await);
    }
    report
}

#[tokio::test(start_paused = true)]
async fn wherever_a_bit_flips_at_most_one_record_is_lost_and_every_harmed_run_is_named() {
    let files = sample().await;
    let (before, mut seen) = (histories(&disk_of(&files), "/log"), Vec::new());
    for (path, bytes) in &files {
        for at in (0..bytes.len()).step_by(23) {
            let mut damaged = files.clone();
            damaged.get_mut(path).unwrap()[at] ^= 1 << (at % 8);
            let report = check_salvage(&damaged, &before).await;
            assert!(report.losses.len() <= 1, "{report:?}");
            let is_compacted = path.to_str().unwrap().contains('-');
            assert!(
                is_compacted
                    || report
                        .losses
                        .iter()
                        .all(|loss| loss.records.clone().count() == 1 || at + 36 >= bytes.len()),
                "{report:?}"
            );
            seen.extend(report.affected_runs.iter().map(|run| run.harm));
        }
    }
    for harm in [Harm::Uncertain, Harm::CutShort, Harm::Ended, Harm::Lost] {
        assert!(seen.contains(&harm), "{harm:?} never came up");
    }
}

#[tokio::test(start_paused = true)]
async fn a_missing_halved_or_zeroed_file_is_salvaged_around() {
    let files = sample().await;
    let before = histories(&disk_of(&files), "/log");
    for (path, bytes) in &files {
        for remains in [None, Some(bytes[..bytes.len() / 2].to_vec()), Some(vec![0; bytes.len()])] {
            let mut damaged = files.clone();
            damaged.remove(path);
            damaged.extend(remains.map(|remains| (path.clone(), remains)));
            let report = check_salvage(&damaged, &before).await;
            assert_eq!(report.losses.is_empty(), path.ends_with("manifest"), "{path:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_sound_log_is_copied_whole_without_its_torn_tail() {
    let mut files = sample().await;
    let before = histories(&disk_of(&files), "/log");
    files.last_entry().unwrap().get_mut().extend(b"half a write");
    let report = check_salvage(&files, &before).await;
    assert_eq!((report.losses, report.affected_runs, report.intact_runs), (vec![], vec![], 15));
}

#[tokio::test(start_paused = true)]
async fn a_sector_that_cannot_be_read_is_a_loss_like_any_other() {
    let files = sample().await;
    for unreadable in files.keys().skip(1).cloned() {
        let disk = disk_of(&files);
        disk.plan_reads(move |path| (path == unreadable).then_some(std::io::ErrorKind::Other));
        let report = salvage_on(disk.clone(), "/log", "/new").unwrap();
        assert!(report.losses.len() == 1 && report.intact_runs > 5, "{report:?}");

        histories(&disk, "/new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restored_and_compacted_log_is_salvaged_without_its_manifest_and_last_segment() {
    let disk = disk_of(&sample().await);
    builder().open_on(disk.clone(), "/log").await.unwrap().backup("/copy").await.unwrap();
    let engine = builder().segment_bytes(1 << 20).open_on(disk.clone(), "/copy").await.unwrap();
    engine.start(CHILD, &json!(1)).id("later").await.unwrap().result().await.unwrap();
    engine.compact().await.unwrap();
    engine.shutdown().await.unwrap();
    let (before, last) =
        (histories(&disk, "/copy"), disk.list(Path::new("/copy/segments")).unwrap().pop().unwrap());
    disk.remove(&last).and(disk.remove(Path::new("/copy/manifest"))).unwrap();

    let report = salvage_on(disk.clone(), "/copy", "/new").unwrap();
    assert!(
        report.is_manifest_lost && matches!(&report.losses[..], [loss] if loss.is_open_ended),
        "{report:?}"
    );
    assert_eq!(histories(&disk, "/new")["later"], before["later"]);
}

#[tokio::test(start_paused = true)]
async fn without_a_manifest_a_compactions_copy_counts_and_not_an_original_that_it_left() {
    let originals = sample().await;
    let disk = disk_of(&originals);
    builder()
        .segment_bytes(1 << 20)
        .open_on(disk.clone(), "/log")
        .await
        .unwrap()
        .compact()
        .await
        .unwrap();
    let before = histories(&disk, "/log");
    for leftover in originals.into_iter().skip(1) {
        let mut files = files_of(&disk);
        files.extend([leftover]);
        files.remove(Path::new("/log/manifest"));
        assert_eq!(check_salvage(&files, &before).await.losses, []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_checkpoints_directory_is_not_taken_for_the_end_of_a_segment() {
    let disk = SimDisk::new(0);
    let engine = builder().segment_bytes(1 << 16).open_on(disk.clone(), "/log").await.unwrap();
    for _ in 0..12 {
        engine.start(MAIN, &json!("input")).await.unwrap();
        tokio::time::sleep(seconds(1)).await;
    }
    engine.shutdown().await.unwrap();
    let mut files = files_of(&disk);
    let active = files.values_mut().next_back().unwrap();
    let start = active.windows(5).position(|bytes| bytes == b"BAT\xC4\x03").unwrap();
    let body_bytes = u64::from_le_bytes(*active[start + 20..].first_chunk().unwrap());
    active.truncate(start + 36 + body_bytes as usize);

    let losses = |files: &Files| salvage_on(disk_of(files), "/log", "/new").unwrap().losses.len();
    assert_eq!(losses(&files), 1, "the manifest vouches for more");
    files.remove(Path::new("/log/manifest"));
    assert_eq!(losses(&files), 0, "nothing says that more was written");
}
