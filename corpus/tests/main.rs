//! The logs that releases wrote. Their Temporal histories are checked in `features/temporal`.
#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod loop_versions;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use cairnflow_corpus::{coverage, embedded, files, surface};
use sha2::{Digest, Sha256};

/// A release is added here once. Its lines never change.
const CHECKSUMS: &[(&str, &str)] = &[
    ("0.1.0/embedded", "730fb855f6ea9085003fdafbd2bf094b08ad2f55fc4b9bd70b87f8d6c49335d7"),
    ("0.1.0/surface", "158e31c7c4620ad05fb609227bef6d5829d604da9d5f96332c6737316a0da12e"),
    ("0.1.0/temporal", "596c06e12b8141d7dbb1f5fa53b69a40ddca14cab44e2460c78047f772ce7cf6"),
];

/// All that the first release can store, but for what no sound log holds: the park reason
/// `unreadable`, and the failure kind `deferred`.
const FIRST_RELEASE_LOG: &str = "
    entry: opened event decision note closed
    event: started activity_ended timer_fired signal update cancel_requested child_started
    event: child_ended signal_sent forked
    command: schedule_activity start_timer start_child send_signal cancel record_value patch publish
    command: set_label reply finish continue_as_new take_signal
    note: admitted attempt_started attempt_failed attempt_lost attempt_deferred retry_due quarantined
    note: heartbeat published parked unparked activities_unparked acquitted
    status: pending running parked completed failed canceled terminated timed_out
    parked: mismatch panicked broken_rule undecodable unregistered retries_exhausted crash_loop
    parked: salvaged imported
    failure: application canceled terminated timeout panic outcome_unknown limit invalid
    failure: already_exists not_found overloaded
    timeout: start_to_close schedule_to_start schedule_to_close heartbeat run
    parent_close: cancel terminate abandon
    wait: queue activity timer child signal condition
    activity: queued running deferred retry_at parked
";

fn check_logs(folder: &Path) {
    let mut problems = Vec::new();
    for log in files::folders_in(folder) {
        let name = log.file_name().unwrap().display();
        problems.extend(embedded::check(&log).iter().map(|problem| format!("{name}/{problem}")));
    }
    assert!(
        problems.is_empty(),
        "{} differences in {folder:?}:\n{}",
        problems.len(),
        problems.join("\n")
    );
}

fn missing_variants(folder: &Path) -> Vec<String> {
    let mut found = BTreeSet::new();
    for log in files::folders_in(folder) {
        found.extend(coverage::of_log(&log.join("log")));
        found.extend(coverage::of_runs(&embedded::expectation(&log)));
    }
    coverage::missing(&[FIRST_RELEASE_LOG, coverage::FIRST_RELEASE_AGENTS].concat(), &found)
}

#[test]
fn every_released_log_replays_and_finishes_as_it_did_in_its_release() {
    for release in files::releases() {
        check_logs(&release.join("embedded"));
    }
}

#[test]
fn the_first_release_left_every_variant_in_its_logs() {
    assert_eq!(missing_variants(&files::release("0.1.0").join("embedded")), [""; 0]);
}

#[test]
fn no_file_of_a_release_has_changed() {
    let mut found = Vec::new();
    for folder in files::releases().iter().flat_map(|release| files::folders_in(release)) {
        let mut hasher = Sha256::new();
        for file in files::files_under(&folder) {
            let name: Vec<_> = file.iter().map(|part| part.to_str().unwrap()).collect();
            hasher.update(Sha256::digest(name.join("/")));
            hasher.update(Sha256::digest(fs::read(folder.join(file)).unwrap()));
        }
        let checksum: String = hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect();
        let [engine, version] =
            [&*folder, folder.parent().unwrap()].map(|it| it.file_name().unwrap());
        found.push((format!("{}/{}", version.display(), engine.display()), checksum));
    }
    let found: Vec<_> = found.iter().map(|(folder, checksum)| (&**folder, &**checksum)).collect();
    assert_eq!(found, CHECKSUMS);
}

#[test]
fn logs_recorded_now_cover_as_much_and_finish() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("embedded");
    embedded::record(&folder);
    check_logs(&folder);
    assert_eq!(missing_variants(&folder), [""; 0]);
}

#[test]
#[should_panic(expected = "never recorded again")]
fn the_recorder_refuses_a_folder_that_exists() {
    embedded::record(tempfile::tempdir().unwrap().path());
}

#[test]
fn a_surface_may_gain_promises_and_lose_demands_but_not_the_reverse() {
    let lines = |lines: &[&str]| lines.iter().map(|line| line.to_string()).collect();
    let released = lines(&["run", "run --yes", "run requires --id"]);
    let grown = lines(&["run", "run --yes", "run --no", "serve", "serve requires --addr"]);
    assert_eq!(surface::breaks(&released, &grown), [""; 0]);
    let broken = lines(&["run", "run requires --id", "run requires --name"]);
    assert_eq!(
        surface::breaks(&released, &broken),
        ["gone: run --yes", "new: run requires --name"]
    );
}

#[test]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
fn record_a_release() {
    embedded::record(&files::recording_target().join("embedded"));
}
