use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::format::SegmentId;
use super::*;
use crate::error::{Error, Result};
use crate::fs::{FileSystem, read_range};
use crate::testing::{Fault, IoKind, SimDisk};

const SEGMENT_BYTES: u64 = 4096;

fn folder(disk: &SimDisk) -> Folder {
    Folder::new(Arc::new(disk.clone()), Path::new("/data/log"))
}

/// Lengths vary from nothing to several sectors, and the bytes say which record they are.
fn body(seq: Seq) -> Vec<u8> {
    vec![seq as u8 | 1; (seq * seq * 37 % 900) as usize]
}

struct Log {
    writer: Writer,
    view: View,
}

impl Log {
    fn open(disk: &SimDisk) -> Result<Self> {
        let locked = Locked::open(folder(disk), 7)?;
        let view = locked.snapshot.view.clone();
        Ok(Self { writer: locked.into_writer(SEGMENT_BYTES)?, view })
    }

    fn append(&mut self, records: usize) -> Result<()> {
        self.commit(records, false)
    }

    fn commit(&mut self, records: usize, is_checkpoint: bool) -> Result<()> {
        let mut batch = Batch::new(self.view.next_seq());
        for _ in 0..records {
            let seq = batch.begin_record();
            batch.body().extend(body(seq));
        }
        batch.checkpoint = is_checkpoint.then(|| batch.first_seq());
        self.writer.commit(&mut batch)
    }

    fn filled(disk: &SimDisk, batches: usize) -> Self {
        let mut log = Self::open(disk).unwrap();
        (0..batches).for_each(|_| log.append(3).unwrap());
        log
    }
}

/// Reads and verifies all of the log, and returns how many records it has.
fn check(disk: &SimDisk) -> Result<u64> {
    let snapshot = Snapshot::take(&folder(disk))?;
    let (mut reader, end) = (snapshot.view.reader(), snapshot.view.next_seq());
    for seq in (1..end).chain((1..end).rev()) {
        assert_eq!(reader.read(seq)?.body, body(seq), "record {seq} was misread");
    }
    verify_segments(&snapshot.view).map(|_| end - 1)
}

fn contents(disk: &SimDisk, path: &Path) -> Vec<u8> {
    read_range(&*disk.open(path).unwrap(), 0, u64::MAX).unwrap()
}

fn overwrite(disk: &SimDisk, path: &Path, offset: usize, bytes: &[u8]) {
    disk.open_writable(path).unwrap().write_at(bytes, offset as u64).unwrap();
}

fn fail_nth(
    disk: &SimDisk,
    nth: usize,
    fault: Fault,
    of: impl Fn(IoKind) -> bool + Send + 'static,
) -> Arc<AtomicBool> {
    let has_struck = Arc::new(AtomicBool::new(false));
    let strikes = has_struck.clone();
    let mut seen = 0;
    disk.plan(move |kind, _| {
        seen += usize::from(of(kind));
        if !of(kind) || seen != nth + 1 {
            return None;
        }
        strikes.store(true, Ordering::Relaxed);
        Some(fault)
    });
    has_struck
}

/// Opens, appends across several rotations and closes. Returns how many records are acknowledged.
fn scenario(disk: &SimDisk, mut acknowledged: u64) -> (u64, Result<()>) {
    let outcome = Log::open(disk).and_then(|mut log| {
        assert!(log.view.next_seq() > acknowledged, "acknowledged records were lost");
        for round in 0..7 {
            log.commit(3, round % 3 == 0)?;
            acknowledged = log.view.next_seq() - 1;
        }
        log.writer.close()
    });
    (acknowledged, outcome)
}

#[test]
fn records_read_back_across_rotations_and_reopening() {
    let disk = SimDisk::new(0);
    drop(Log::filled(&disk, 20));
    drop(Log::filled(&disk, 20));
    assert_eq!(check(&disk).unwrap(), 120);
    assert!(folder(&disk).segment_ids().unwrap().len() > 10);
}

#[test]
fn power_failing_at_any_call_of_creation_rotation_or_recovery_loses_and_doubles_nothing() {
    for nth in 0.. {
        let mut was_cut = false;
        for seed in 0..12 {
            let disk = SimDisk::new(seed);
            fail_nth(&disk, nth, Fault::PowerCut, |_| true);
            let (acknowledged, outcome) = scenario(&disk, 0);
            was_cut = outcome.is_err();

            let disk = disk.cut_power();
            fail_nth(&disk, seed as usize, Fault::PowerCut, |_| true);
            let (acknowledged, _) = scenario(&disk, acknowledged);

            let disk = disk.cut_power();
            let (acknowledged, outcome) = scenario(&disk, acknowledged);
            outcome.unwrap_or_else(|error| panic!("call {nth}, seed {seed}: {error}"));
            assert_eq!(check(&disk.cut_power()).unwrap(), acknowledged);
        }
        if !was_cut {
            return assert!(nth > 40, "the scenario made only {nth} calls");
        }
    }
}

#[test]
fn any_call_failing_leaves_a_log_that_reopens_and_then_survives_a_power_cut() {
    for nth in 0.. {
        for seed in 0..6 {
            let disk = SimDisk::new(seed);
            let has_struck = fail_nth(&disk, nth, Fault::Error(ErrorKind::StorageFull), |_| true);
            let (acknowledged, outcome) = scenario(&disk, 0);
            match outcome {
                // It struck housekeeping, which does not stop the writer.
                Ok(()) if has_struck.load(Ordering::Relaxed) => {}
                Ok(()) => return assert!(nth > 40, "the scenario made only {nth} calls"),
                Err(error) => assert!(
                    matches!(error, Error::Io { kind: ErrorKind::StorageFull, .. }),
                    "{error}"
                ),
            }
            // The page cache is still there, and shows bytes that the disk may lack.
            let (acknowledged, outcome) = scenario(&disk, acknowledged);
            outcome.unwrap();
            let found = check(&disk.cut_power())
                .unwrap_or_else(|error| panic!("call {nth}, seed {seed}: {error}"));
            assert_eq!(found, acknowledged);
        }
    }
}

#[test]
fn a_failed_sync_is_never_retried_and_nothing_more_is_acknowledged() {
    let disk = SimDisk::new(0);
    let mut log = Log::filled(&disk, 1);
    fail_nth(&disk, 0, Fault::Error(ErrorKind::Other), |kind| kind == IoKind::SyncFile);
    assert!(matches!(log.append(1), Err(Error::Io { action, .. }) if action == "sync"));
    disk.plan(|kind, _| panic!("{kind:?} after a failed sync"));
    assert!(log.append(1).is_err() && log.writer.close().is_err());
    assert_eq!(log.view.next_seq(), 4);
}

#[test]
fn a_last_batch_that_is_cut_zeroed_or_out_of_order_is_a_torn_tail_and_is_kept_aside() {
    type Tear = fn(&SimDisk, &Path, usize, usize);
    let tears: [Tear; 4] = [
        |disk, path, _, end| disk.open_writable(path).unwrap().truncate(end as u64 - 1).unwrap(),
        |disk, path, start, _| {
            disk.open_writable(path).unwrap().truncate(start as u64 + 10).unwrap()
        },
        |disk, path, _, end| overwrite(disk, path, end - 600, &[0; 600]),
        |disk, path, start, _| overwrite(disk, path, start, &[0; 300]),
    ];
    for tear in tears {
        let disk = SimDisk::new(0);
        let (mut log, path) =
            (Log::filled(&disk, 1), folder(&disk).segment_path(SegmentId::new(1)));
        let start = contents(&disk, &path).len();
        log.append(3).unwrap();
        drop(log);
        tear(&disk, &path, start, contents(&disk, &path).len());

        let torn = Snapshot::take(&folder(&disk)).unwrap().torn_tail.unwrap();
        assert_eq!((&torn.file, torn.offset), (&path, start as u64));
        let expected = contents(&disk, &path)[start..][..torn.bytes as usize].to_vec();
        assert_eq!(check(&disk).unwrap(), 3);

        drop(Log::filled(&disk, 1));
        let kept = disk.list(Path::new("/data/log/torn")).unwrap();
        assert_eq!(kept.iter().map(|path| contents(&disk, path)).collect::<Vec<_>>(), [expected]);
        assert_eq!(
            (check(&disk).unwrap(), Snapshot::take(&folder(&disk)).unwrap().torn_tail),
            (6, None)
        );
    }
}

#[test]
fn a_flip_in_any_byte_before_the_last_batch_is_damage_at_or_just_before_that_byte() {
    let disk = SimDisk::new(0);
    let mut log = Log::filled(&disk, 4);
    log.writer.close().unwrap();
    let (folder, ids) = (folder(&disk), folder(&disk).segment_ids().unwrap());
    assert_eq!(ids.len(), 2);
    for (path, spared) in [
        (folder.manifest_path(), 0),
        (folder.segment_path(SegmentId::new(1)), 0),
        (folder.segment_path(SegmentId::new(2)), format::BATCH_HEADER_BYTES),
    ] {
        let original = contents(&disk, &path);
        for (at, byte) in original[..original.len() - spared].iter().enumerate() {
            overwrite(&disk, &path, at, &[byte ^ (1 << (at % 8))]);
            match check(&disk) {
                Err(Error::Damaged { file, offset, .. }) => {
                    assert!(
                        file == path && (offset..offset + 1000).contains(&(at as u64)),
                        "{at} reported as {offset} of {file:?}"
                    );
                }
                other => panic!("a flip at {at} of {path:?} gave {other:?}"),
            }
            overwrite(&disk, &path, at, &[*byte]);
        }
    }
}

#[test]
fn opening_a_damaged_log_changes_nothing() {
    let disk = SimDisk::new(0);
    drop(Log::filled(&disk, 2));
    overwrite(&disk, &folder(&disk).segment_path(SegmentId::new(1)), 110, &[0xEE]);
    disk.plan(|kind, path| panic!("{kind:?} of {path:?}"));
    assert!(matches!(Log::open(&disk), Err(Error::Damaged { offset: 96, .. })));
}

#[test]
fn a_missing_segment_or_manifest_is_damage() {
    let paths = |folder: Folder| {
        [
            folder.segment_path(SegmentId::new(1)),
            folder.segment_path(SegmentId::new(2)),
            folder.segment_path(SegmentId::new(3)),
            folder.manifest_path(),
        ]
    };
    for index in 0..4 {
        let disk = SimDisk::new(0);
        drop(Log::filled(&disk, 7));
        assert_eq!(folder(&disk).segment_ids().unwrap(), [1, 2, 3].map(SegmentId::new));
        let lost = &paths(folder(&disk))[index];
        disk.remove(lost).unwrap();
        assert!(matches!(Log::open(&disk), Err(Error::Damaged { file, .. }) if file == *lost));
    }
}

#[test]
fn a_cleanly_closed_log_that_was_cut_short_is_damaged_and_not_torn() {
    let disk = SimDisk::new(0);
    Log::filled(&disk, 2).writer.close().unwrap();
    let path = folder(&disk).segment_path(SegmentId::new(1));
    disk.open_writable(&path).unwrap().truncate(contents(&disk, &path).len() as u64 - 100).unwrap();
    assert!(matches!(check(&disk), Err(Error::Damaged { .. })));
}

#[test]
fn a_batch_copied_into_a_payload_does_not_turn_a_torn_tail_into_damage() {
    let disk = SimDisk::new(0);
    let (mut log, path) = (Log::filled(&disk, 1), folder(&disk).segment_path(SegmentId::new(1)));
    let (start, mut batch) = (contents(&disk, &path).len(), Batch::new(4));
    batch.begin_record();
    batch.body().extend(contents(&disk, &path));
    log.writer.commit(&mut batch).unwrap();
    overwrite(&disk, &path, start, &[0; 8]);
    assert_eq!(check(&disk).unwrap(), 3);
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_alone() {
    let disk = SimDisk::new(0);
    drop(Log::filled(&disk, 1));
    let path = folder(&disk).manifest_path();
    let mut bytes = contents(&disk, &path);
    bytes.truncate(bytes.len() - 4);
    bytes[8] = 2;
    format::push_checksum(&mut bytes);
    overwrite(&disk, &path, 0, &bytes);
    disk.plan(|kind, path| panic!("{kind:?} of {path:?}"));
    let error = Log::open(&disk).err().unwrap();
    assert!(
        matches!(error, Error::UnsupportedFormat { .. }) && error.to_string().contains("version 2"),
        "{error}"
    );
}

#[test]
fn a_reader_marks_the_last_batch_unconfirmed_until_something_vouches_for_it() {
    let disk = SimDisk::new(0);
    let mut log = Log::filled(&disk, 2);
    assert_eq!(Snapshot::take(&folder(&disk)).unwrap().first_unconfirmed, 4);
    log.writer.close().unwrap();
    assert_eq!(Snapshot::take(&folder(&disk)).unwrap().first_unconfirmed, 7);
}

#[test]
fn a_parent_folder_that_a_killed_process_made_is_synced_by_the_next() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed);
        disk.create_dir(Path::new("/data")).unwrap();
        let _log = Log::filled(&disk, 1);
        assert_eq!(check(&disk.cut_power()).unwrap(), 3);
    }
}

#[test]
fn opening_reads_on_from_a_checkpoints_directory_and_older_damage_is_met_by_reading() {
    let disk = SimDisk::new(0);
    let mut log = Log::open(&disk).unwrap();
    log.commit(4, true).and(log.append(1)).unwrap();
    drop(log);
    let (path, manifest) =
        (folder(&disk).segment_path(SegmentId::new(1)), folder(&disk).read_manifest());
    let (sound, directory) =
        (contents(&disk, &path), manifest.unwrap().unwrap().active.directory_offset as usize);
    let read_all = |log: Log| {
        (1..=5).try_for_each(|seq| {
            log.view.reader().read(seq).map(|stored| assert_eq!(stored.body, body(seq)))
        })
    };
    read_all(Log::open(&disk).unwrap()).unwrap();

    overwrite(&disk, &path, directory - 1, &[0]);
    assert!(matches!(read_all(Log::open(&disk).unwrap()), Err(Error::Damaged { .. })));
    assert!(matches!(check(&disk), Err(Error::Damaged { .. })));
    for offset in directory..sound.len() {
        overwrite(&disk, &path, 0, &sound);
        overwrite(&disk, &path, offset, &[!sound[offset]]);
        assert!(matches!(Log::open(&disk), Err(Error::Damaged { .. })), "at {offset}");
    }
}

#[test]
fn a_reader_that_reads_ahead_sees_what_is_appended_meanwhile() {
    let locked = Locked::open(folder(&SimDisk::new(0)), 7).unwrap();
    let view = locked.snapshot.view.clone();
    let mut reader = view.reader();
    let mut log = Log { writer: locked.into_writer(200_000).unwrap(), view };
    for first in (1..1000).step_by(100) {
        (0..50).for_each(|_| log.append(2).unwrap());
        (first..first + 100).for_each(|seq| assert_eq!(reader.read(seq).unwrap().body, body(seq)));
    }
    assert!(log.view.shape().segments > 1);
}
