//! The short form of the soak.

use std::collections::BTreeMap;
use std::process::Command;

#[test]
fn kills_a_full_disk_and_a_lack_of_descriptors_lose_and_double_nothing() {
    let output = Command::new(env!("CARGO_BIN_EXE_soak")).args(["--seeds", "2"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tally: BTreeMap<String, u64> = serde_json::from_slice(&output.stdout).unwrap();
    let covered = [
        "kills",
        "kills during recovery",
        "full disks",
        "recoveries from a lack of descriptors",
        "backups checked",
        "deletions",
    ];
    for what in covered {
        assert!(tally.contains_key(what) && tally[what] > 0, "no {what}: {tally:#?}");
    }
}
