//! Looking after a log.

use crate::support::*;

fn json_of(name: &str, log: &Path, rest: &[&str]) -> (Option<i32>, Value) {
    let output = command(name, log, rest).arg("--json").output().unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

#[tokio::test]
async fn stats_backup_and_compact_look_after_a_log() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    runtime.compact().await.unwrap();
    runtime.delete_run("done").await.unwrap();
    let (log, copy) = (folder.path(), copies.path().join("copy"));
    let (_, before) = json_of("stats", log, &[]);
    assert_eq!(before["runs"], json!({"paused": 1}));
    assert!(before["reclaimable_bytes"].as_u64() > Some(1000), "{before}");

    let refused = command("compact", log, &[]).output().unwrap();
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8(refused.stderr).unwrap().contains("Engine::compact"));
    assert_eq!(json_of("backup", log, &[copy.to_str().unwrap()]).0, Some(0));
    assert_eq!(json_of("backup", log, &[copy.to_str().unwrap()]).0, Some(2));
    runtime.shutdown().await.unwrap();
    assert!(json_of("compact", log, &[]).1["freed_bytes"].as_u64() > Some(1000));
    // A backup is compacted as it is made.
    for compacted in [log, &copy] {
        let (_, after) = json_of("stats", compacted, &[]);
        assert_eq!(after["reclaimable_bytes"], 0);
        assert_eq!(after["run_bytes"], before["run_bytes"]);
    }
    assert_eq!(json_of("replay", &copy, &[]).1["matched"], 1);
}

#[tokio::test]
async fn salvage_names_the_affected_runs_and_leaves_a_sound_log() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    place_order(&runtime, NASTY).await;
    runtime.shutdown().await.unwrap();
    let segment = fs::read_dir(folder.path().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .max()
        .unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes.len() - 50;
    bytes[at] ^= 1;
    fs::write(&segment, &bytes).unwrap();

    let output =
        command("salvage", folder.path(), &[copies.path().to_str().unwrap()]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        text.contains("evil\\u{1b}") && text.contains("parked") && !text.contains("done"),
        "{text}"
    );
    assert_eq!(fs::read(&segment).unwrap(), bytes);
    assert_eq!(json_of("verify", copies.path(), &[]).1["runs"], 3);
}

#[tokio::test]
async fn every_command_reports_a_torn_tail_and_wrong_use_in_json_too() {
    let ((folder, runtime), copies) = (worker().await, tempfile::tempdir().unwrap());
    runtime.shutdown().await.unwrap();
    let segment = fs::read_dir(folder.path().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .max()
        .unwrap();
    fs::write(&segment, [fs::read(&segment).unwrap(), b"torn".to_vec()].concat()).unwrap();
    for name in ["backup", "salvage", "compact"] {
        let to = copies.path().join(name);
        let (code, report) = json_of(
            name,
            folder.path(),
            Some(to.to_str().unwrap()).filter(|_| name != "compact").as_slice(),
        );
        assert_eq!((code, &report["torn_tail"]["bytes"]), (Some(0), &json!(4)), "{name}");
    }
    assert!(json_of("show", folder.path(), &[]).1["error"].is_string());
    let listing = command("list", folder.path(), &[]).output().unwrap().stdout;
    assert!(String::from_utf8(listing).unwrap().contains("paused"));
}
