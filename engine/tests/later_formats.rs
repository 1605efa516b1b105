//! What a later release has written is refused by name, with nothing changed, and is never taken
//! for damage or a torn tail. The bytes here follow `docs/log-format.md`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::files::{builder, contents_of, files_in, fill};
use crate::support::*;

const HEADER_BYTES: usize = 60;

fn segments(log: &Path) -> Vec<PathBuf> {
    files_in(&log.join("segments"))
}

fn next_seq(log: &Path) -> u64 {
    let end = LogReader::open(log).unwrap().end().to_string();
    end.split('.').next().unwrap().parse::<u64>().unwrap() + 1
}

fn append_batch(log: &Path, kind: u32, records: u32, body: &[u8]) {
    let path = segments(log).pop().unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let mut header = b"BAT\xC4".to_vec();
    header.extend(kind.to_le_bytes());
    header.extend(records.to_le_bytes());
    header.extend(next_seq(log).to_le_bytes());
    header.extend((body.len() as u64).to_le_bytes());
    header.extend(crc32fast::hash(body).to_le_bytes());
    let place = [&bytes[16..48], &(bytes.len() as u64).to_le_bytes(), &header].concat();
    header.extend(crc32fast::hash(&place).to_le_bytes());
    bytes.extend(header);
    bytes.extend(body);
    fs::write(path, bytes).unwrap();
}

fn append_record(log: &Path, body: &[u8]) {
    let segment = fs::read(&segments(log)[0]).unwrap();
    let checked = [&next_seq(log).to_le_bytes(), body].concat();
    let salt = u32::from_le_bytes(segment[16..20].try_into().unwrap());
    let mut checksum = crc32fast::Hasher::new_with_initial(salt);
    checksum.update(&checked);
    let length = (body.len() as u32).to_le_bytes();
    append_batch(log, 0, 1, &[&length[..], &checksum.finalize().to_le_bytes(), &checked].concat());
}

/// Sets a flag, and puts so many more bytes before the header's checksum.
fn flag_header(segment: &Path, extra_bytes: usize) {
    let bytes = fs::read(segment).unwrap();
    let mut header = bytes[..HEADER_BYTES - 4].to_vec();
    header[12] = 1;
    header.extend(vec![7; extra_bytes]);
    header.extend(crc32fast::hash(&header).to_le_bytes());
    fs::write(segment, [&header, &bytes[HEADER_BYTES..]].concat()).unwrap();
}

/// `named` must be in each refusal.
async fn assert_refused(named: &str, write_later_format: impl Fn(&Path)) {
    let folder = tempfile::tempdir().unwrap();
    let (log, copy) = (folder.path().join("log"), folder.path().join("copy"));
    fill(&log, 0..40).await;
    write_later_format(&log);
    let before = contents_of(&log);
    let refusals = [
        ("opening", builder().open(&log).await.err()),
        ("reading", LogReader::open(&log).and_then(|log| log.verify()).err()),
        ("compacting", storage::compact(&log).err()),
        ("forking", storage::fork(&log, "0", 1, "fork").err()),
        ("a backup", storage::backup(&log, &copy).err()),
        ("a salvage", storage::salvage(&log, &copy).err()),
    ];
    for (what, refusal) in refusals {
        let error = refusal.unwrap_or_else(|| panic!("{what} succeeded"));
        assert!(matches!(error, Error::UnsupportedFormat { .. }), "{what}: {error}");
        assert!(error.to_string().contains(named), "{what}: {error}");
    }
    assert!(contents_of(&log) == before, "the log was changed");
    assert!(!copy.join("manifest").exists());
}

#[tokio::test]
async fn the_helpers_write_what_this_release_takes_for_its_own() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path(), 0..1).await;
    let before = next_seq(folder.path());
    // Version 1, the time 0, and a note of where the last deletion lies.
    append_record(folder.path(), &[1, 0, 6, 0]);
    assert_eq!(next_seq(folder.path()), before + 1);
}

#[tokio::test]
async fn a_batch_of_an_unknown_kind() {
    assert_refused("a batch of kind 9", |log| append_batch(log, 9, 0, b"later")).await;
}

#[tokio::test]
async fn a_record_of_an_unknown_kind() {
    assert_refused("unknown kind", |log| append_record(log, &[1, 0, 99])).await;
}

#[tokio::test]
async fn an_unknown_kind_within_a_record() {
    let deletion = [1, 0, 5, 99];
    assert_refused("unknown kind", |log| append_record(log, &deletion)).await;
    let entry_of_a_run = [1, 0, 0, 0, 0, 99];
    assert_refused("unknown kind", |log| append_record(log, &entry_of_a_run)).await;
}

#[tokio::test]
async fn a_flag_on_any_segment_with_a_header_of_any_length() {
    for extra_bytes in [0, 32] {
        assert_refused("flags 0x1", |log| flag_header(&segments(log)[0], extra_bytes)).await;
        let last = |log: &Path| flag_header(segments(log).last().unwrap(), extra_bytes);
        assert_refused("flags 0x1", last).await;
    }
}

#[tokio::test]
async fn a_flagged_segment_that_the_manifest_does_not_list_yet() {
    assert_refused("flags 0x1", |log| {
        let next = log.join("segments/0000000000009999.seg");
        fs::write(&next, &fs::read(&segments(log)[0]).unwrap()[..HEADER_BYTES]).unwrap();
        flag_header(&next, 32);
    })
    .await;
}
