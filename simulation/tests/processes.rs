//! A real worker on real files, held against a record of acknowledgements that is kept outside it.

#![cfg(unix)]

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Output, Stdio};

use cairnflow_engine::Engine;
use cairnflow_engine::client::Scope;
use cairnflow_engine::inspect::LogReader;
use cairnflow_simulation::{Clients, Dice, Ledger, check_all_finished, workflows};
use futures_util::TryStreamExt;

const VICTIM: &str = env!("CARGO_BIN_EXE_victim");

/// Runs the worker, and kills it once it has told of so many facts. Then checks the log.
fn live(mut command: Command, log: &Path, seed: u64, facts: usize, ledger: &mut Ledger) -> Output {
    command.arg(log).args([seed.to_string(), ledger.last_seen().to_string()]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut out, mut line) = (BufReader::new(child.stdout.take().unwrap()), Vec::new());
    for count in 0.. {
        if count == facts {
            child.kill().unwrap();
        }
        line.clear();
        out.read_until(b'\n', &mut line).unwrap();
        // The kill may have cut the last line short.
        let Some(fact) = line.strip_suffix(b"\n") else { break };
        ledger.add(serde_json::from_slice(fact).unwrap());
    }
    let output = child.wait_with_output().unwrap();
    ledger.check(&LogReader::open(log).unwrap()).unwrap();
    output
}

async fn finish(log: &Path, ledger: &mut Ledger) {
    let mut command = Command::new(VICTIM);
    command.arg("--finish");
    let output = live(command, log, 0, usize::MAX, ledger);
    assert!(output.status.success(), "{output:?}");
    let reader = LogReader::open(log).unwrap();
    check_all_finished(&reader, &workflows()).unwrap();

    let engine = Engine::builder().open(log).await.unwrap();
    assert_eq!(engine.count(&Default::default()).await.unwrap(), reader.runs().count() as u64);
    let stream =
        engine.subscribe(Scope::Stream(Clients::STREAM.into())).stored_only().await.unwrap();
    ledger.check_stream(&stream.try_collect::<Vec<_>>().await.unwrap()).unwrap();
}

#[tokio::test]
async fn sigkill_after_sigkill_under_load_loses_and_doubles_nothing() {
    let (folder, mut ledger, mut dice) =
        (tempfile::tempdir().unwrap(), Ledger::default(), Dice::new(&[1]));
    for seed in 0..20 {
        let output = live(
            Command::new(VICTIM),
            folder.path(),
            seed,
            1 + dice.below(1500) as usize,
            &mut ledger,
        );
        assert_eq!(output.status.code(), None, "{output:?}");
    }
    assert!(ledger.runs() > 200, "{}", ledger.runs());
    finish(folder.path(), &mut ledger).await;
}

#[tokio::test]
async fn a_write_past_the_file_size_limit_is_a_clear_error_and_the_log_opens_whole() {
    let (folder, mut ledger) = (tempfile::tempdir().unwrap(), Ledger::default());
    let mut command = Command::new("sh");
    // With the signal ignored, the write fails in place of killing the process.
    command.args([
        "-c",
        r#"trap '' XFSZ; ulimit -f 600; exec "$0" "$@""#,
        VICTIM,
        "--segment-bytes",
        "100000000",
    ]);
    let output = live(command, folder.path(), 0, usize::MAX, &mut ledger);
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1)
            && complaint.contains("FileTooLarge")
            && complaint.contains(".seg"),
        "{output:?}"
    );
    assert!(ledger.runs() > 20, "{}", ledger.runs());
    finish(folder.path(), &mut ledger).await;
}
