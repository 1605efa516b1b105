//! The manifest example, as a real process on real files.

#![cfg(unix)]

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::support::replay_tool;

struct Place(tempfile::TempDir);

impl Place {
    fn with_files(count: usize) -> Self {
        let place = Self(tempfile::tempdir().unwrap());
        fs::create_dir(place.folder()).unwrap();
        (0..count).for_each(|number| place.add(format!("d{}/f{number}", number % 7)));
        place
    }

    fn folder(&self) -> PathBuf {
        self.0.path().join("folder")
    }

    fn log(&self) -> PathBuf {
        self.folder().join("log")
    }

    fn add(&self, name: impl AsRef<Path>) {
        let path = self.folder().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, path.as_os_str().as_bytes()).unwrap();
    }

    fn command(&self, flags: &[&str]) -> Command {
        let example = std::env::current_exe()
            .unwrap()
            .parent()
            .unwrap()
            .with_file_name("examples")
            .join("manifest");
        assert!(example.exists(), "build the examples first, as a plain `cargo test` does");
        let mut command = Command::new(example);
        command
            .current_dir(self.0.path())
            .args(["folder", "--log", "folder/log"])
            .args(flags)
            .stdin(Stdio::null());
        command
    }

    fn run(&self, flags: &[&str]) -> Output {
        self.command(flags).output().unwrap()
    }

    /// How many files `sha256sum -c` finds in order. Any that it does not is a failure.
    fn checked(&self) -> usize {
        let output = Command::new("sha256sum")
            .args(["--strict", "-c", "manifest.sha256"])
            .current_dir(self.folder())
            .stdin(Stdio::null())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        output.stdout.split(|byte| *byte == b'\n').filter(|line| line.ends_with(b": OK")).count()
    }

    fn run_count(&self) -> usize {
        replay_tool("list", &self.log())["runs"].as_array().unwrap().len()
    }
}

fn hashed(output: &Output) -> Vec<String> {
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .map(|line| line.strip_prefix("hashed ").unwrap().to_owned())
        .collect()
}

/// The files whose hash the log holds.
fn recorded(log: &Path) -> BTreeSet<String> {
    use cairnflow_engine::history::{Command, Entry, Event};
    let (log, mut scheduled, mut done) = (
        cairnflow_engine::inspect::LogReader::open(log).unwrap(),
        std::collections::BTreeMap::new(),
        BTreeSet::new(),
    );
    for item in log.runs().flat_map(|run| log.history(&run).unwrap().entries().to_vec()) {
        match item.entry {
            Entry::Decision(decision) => {
                scheduled.extend(decision.commands.iter().filter_map(|command| {
                    let Command::ScheduleActivity(request) = command else { return None };
                    Some((
                        request.op,
                        request.input.decode::<serde_json::Value>().unwrap()["payload"]["file"]
                            .as_str()?
                            .to_owned(),
                    ))
                }))
            }
            Entry::Event(Event::ActivityEnded { op, .. }) => done.extend(scheduled.remove(&op)),
            _ => {}
        }
    }
    done
}

#[test]
fn killed_again_and_again_it_ends_with_a_correct_manifest_and_repeats_only_calls_under_way() {
    const FILES: usize = 2000;
    let (place, mut random) =
        (Place::with_files(FILES), TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let (mut done, mut kills) = (BTreeSet::new(), 0);
    while done.len() < FILES {
        let mut child =
            place.command(&["--yes"]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map(|line| line.unwrap()[7..].to_owned());
        let mut printed: Vec<_> =
            lines.by_ref().take(1 + random.next_u32() as usize % 250).collect();
        child.kill().unwrap();
        printed.extend(lines);
        kills += usize::from(child.wait().unwrap().signal() == Some(9));

        assert!(printed.iter().all(|file| !done.contains(file)), "a recorded hash ran again");
        done = recorded(&place.log());
        assert!(
            printed.iter().filter(|file| !done.contains(*file)).count() <= 8,
            "more than one batch was lost"
        );
        if kills % 5 == 0 {
            drop(fs::remove_dir_all(place.log().join("index")));
        }
    }
    if replay_tool("list", &place.log())["runs"][0]["status"] != "completed" {
        let last = place.run(&["--yes"]);
        assert!(last.status.success() && hashed(&last).is_empty(), "{last:?}");
    }
    assert_eq!(
        (place.checked(), place.run_count(), kills >= 10),
        (FILES, 1, true),
        "{kills} kills"
    );
    assert_eq!(replay_tool("replay", &place.log())["matched"], 1);
    replay_tool("verify", &place.log());
}

#[test]
fn without_a_terminal_it_waits_and_the_same_command_with_yes_finishes_and_then_starts_anew() {
    let place = Place::with_files(20);
    let waiting = place.run(&[]);
    assert!(
        waiting.status.success() && String::from_utf8_lossy(&waiting.stderr).contains("--yes"),
        "{waiting:?}"
    );
    assert_eq!(
        (hashed(&waiting).len(), place.folder().join("manifest.sha256").exists()),
        (20, false)
    );
    assert_eq!(
        (hashed(&place.run(&["--yes"])).len(), place.checked(), place.run_count()),
        (0, 20, 1)
    );

    fs::remove_dir_all(place.log().join("index")).unwrap();
    assert_eq!(
        (hashed(&place.run(&["--yes"])).len(), place.checked(), place.run_count()),
        (20, 20, 2)
    );
}

#[test]
fn crash_after_aborts_after_exactly_so_many_hashes_and_even_one_at_a_time_never_wedges_the_run() {
    let place = Place::with_files(30);
    for count in [12, 1, 1, 1, 1, 1, 1, 1] {
        let crashed = place.run(&["--yes", "--crash-after", &count.to_string()]);
        assert_eq!(
            (crashed.status.signal(), hashed(&crashed).len()),
            (Some(6), count),
            "{crashed:?}"
        );
    }
    assert!(hashed(&place.run(&["--yes"])).len() <= 22);
    assert_eq!((place.checked(), place.run_count()), (30, 1));
}

#[test]
fn awkward_names_are_listed_and_hidden_entries_target_links_and_its_own_files_are_not() {
    let place = Place::with_files(0);
    let listed: [&[u8]; 9] = [
        b"-",
        b" lead",
        b"*star",
        b"back\\slash",
        b"line\nbreak",
        b"return\r",
        b"esc\x1b[31m",
        "ünï/😀".as_bytes(),
        b"sub/target",
    ];
    listed
        .into_iter()
        .chain(cfg!(target_os = "linux").then_some(&b"bad\xff"[..]))
        .for_each(|name| place.add(OsStr::from_bytes(name)));
    [".hidden", ".git/config", "target/out", "deep/target/out"]
        .into_iter()
        .for_each(|name| place.add(name));
    std::os::unix::fs::symlink("..", place.folder().join("loop")).unwrap();
    let count = listed.len() + usize::from(cfg!(target_os = "linux"));
    for _ in 0..2 {
        let output = place.run(&["--yes"]);
        assert_eq!(
            (hashed(&output).len(), place.checked(), output.stdout.contains(&0x1b)),
            (count, count, false),
            "{output:?}"
        );
    }
}

#[test]
fn an_empty_folder_writes_nothing_and_a_bad_path_is_named_before_any_work() {
    let place = Place::with_files(0);
    assert!(
        place.run(&["--yes"]).status.success() && !place.folder().join("manifest.sha256").exists()
    );
    place.add("a");
    let output = place.run(&["--yes", "--out", "no/such/place"]);
    assert!(
        output.status.code() == Some(1)
            && hashed(&output).is_empty()
            && String::from_utf8_lossy(&output.stderr).contains("no/such/place")
    );
}

#[test]
fn a_file_that_cannot_be_read_is_counted_in_the_prompt_and_fails_the_command() {
    let place = Place::with_files(20);
    place.add("z");
    place.run(&["--crash-after", "2"]);
    fs::remove_file(place.folder().join("z")).unwrap();
    assert!(String::from_utf8_lossy(&place.run(&[]).stderr).contains("20 hashed, 1 unreadable"));
    let output = place.run(&["--yes"]);
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stderr).contains("Left out z"),
        "{output:?}"
    );
    assert_eq!(place.checked(), 20);
}
