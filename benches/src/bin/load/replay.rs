use std::process::{Command, Stdio};
use std::time::Instant;

use cairnflow_benches::workflows;
use cairnflow_engine::inspect::{LogReader, Verdict};

use crate::{Common, Fallible};

/// The runs' records are interleaved, as they are in a busy worker's log.
const IN_FLIGHT: u64 = 1000;

pub fn run(Common { dir, runs }: Common, steps: u64) -> Fallible {
    // Another process writes the log, as with `replay-tool`, so nothing of it is in this one's memory.
    let recording = Command::new(std::env::current_exe()?)
        .args(
            format!("chain --runs {runs} --steps {steps} --in-flight {IN_FLIGHT} --dir").split(' '),
        )
        .arg(&dir)
        .stdout(Stdio::null())
        .status()?;
    if !recording.success() {
        return Err("the process that writes the log has failed".into());
    }

    let began = Instant::now();
    let (log, opening) = (LogReader::open(&dir)?, began.elapsed());
    let (mut matched, began) = (0, Instant::now());
    // The engine also counts the step that begins a run.
    log.replay_all(&workflows(), |_, verdict| {
        matched += u64::from(
            matches!(verdict, Verdict::Matched { steps: taken, .. } if taken == steps + 1),
        );
    })?;
    let replaying = began.elapsed();
    if matched != runs {
        return Err(format!("{matched} runs matched, not {runs}; was the folder empty?").into());
    }
    say!("steps_per_s {:.0}", runs as f64 * steps as f64 / replaying.as_secs_f64());
    say!("open_ms {:.0}", opening.as_secs_f64() * 1000.0);
    Ok(())
}
