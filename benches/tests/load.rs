//! The load driver runs, and prints what it promises. No speed is asserted here.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

use std::collections::BTreeMap;
use std::process::Command;

fn output_of(arguments: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_load"))
        .args(arguments.split(' '))
        .arg("--dir")
        .arg(folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn load(arguments: &str) -> BTreeMap<String, f64> {
    let pair = |line: &str| {
        line.split_once(' ').map(|(key, value)| (key.to_owned(), value.parse().unwrap())).unwrap()
    };
    output_of(arguments).lines().map(pair).collect()
}

#[test]
fn a_lone_chain_costs_one_sync_a_step_and_one_for_its_start() {
    let figures = load("chain --runs 3 --steps 10 --in-flight 1");
    assert!(
        figures.keys().eq(["log_bytes", "p50_ms", "p99_ms", "peak_rss_mb", "steps_per_s", "syncs"]),
        "{figures:?}"
    );
    assert_eq!(figures["syncs"], 33.0);
    assert!(
        (6000.0..15_000.0).contains(&figures["log_bytes"]),
        "zeros laid ahead must not count: {figures:?}"
    );
}

#[test]
fn the_idle_and_agent_workloads_print_their_figures() {
    assert!(load("idle --runs 50").keys().eq(["peak_rss_mb", "reopen_ms"]));
    assert!(load("agent --runs 4 --turns 3 --in-flight 2").keys().eq([
        "log_bytes",
        "peak_rss_mb",
        "turns_per_s"
    ]));
}

#[test]
fn the_replay_reopen_and_fan_out_workloads_print_theirs() {
    assert!(load("replay --runs 20 --steps 3").keys().eq(["open_ms", "steps_per_s"]));
    assert!(load("fan-out --runs 2 --width 600").keys().eq(["steps_per_s"]));
    for arguments in ["reopen --finished 30 --open 5", "reopen --finished 30 --open 5 --kill"] {
        assert!(load(arguments).keys().eq(["index_ms", "new_id_ms", "reopen_ms"]));
    }
}

#[test]
fn the_session_workload_compares_turns_and_a_deletion_elsewhere_costs_no_reads() {
    let figures = load("session --early 2 --late 12 --cycles 1 --window 1200");
    for logs in ["own_log", "same_log"] {
        for phase in ["warm_turn", "restart_open", "restart_index", "restart_turn", "restart_all"] {
            for measure in ["ms", "read_kb", "memory_mb"] {
                let key = format!("{logs}_{phase}_{measure}_ratio");
                assert!(figures.contains_key(&key), "{key} is not in {figures:?}");
            }
        }
    }
    assert!(figures["own_log_restart_turn_read_kb_late"] > 0.0, "{figures:?}");
    assert!(figures["deletion_elsewhere_read_kb_ratio"] < 1.5, "{figures:?}");
}

#[test]
fn the_steady_workload_reports_ten_times() {
    let output = output_of("steady --seconds 1 --rate 50 --retention 1");
    let keys = output.lines().map(|line| line.split(' ').step_by(2).collect::<Vec<_>>());
    assert_eq!(Vec::from_iter(keys), [["at_s", "rss_mb", "disk_mb", "p99_ms"]; 10]);
}
