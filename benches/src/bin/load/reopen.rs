use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use cairnflow_benches::{IDLE, builder};
use cairnflow_engine::{Engine, Filter, Status};

use crate::Fallible;
use crate::chain::run_chains;
use crate::idle::{start_idle, wake};
use crate::measure::id_prefix;

const IN_FLIGHT: u64 = 1000;
const FILLED: &str = "filled";

pub async fn run(dir: &Path, finished: u64, open: u64, kill: bool) -> Fallible {
    let prefix = id_prefix();
    if kill {
        fill_and_kill(dir, finished, open, prefix)?;
    } else {
        fill(dir, finished, open, prefix).await?.shutdown().await?;
    }

    let began = Instant::now();
    let engine = builder().open(dir).await?;
    wake(&engine, prefix, open / 2).await?;
    let reopen = began.elapsed();
    engine.start(IDLE, &()).id(format!("new-{prefix}")).await?;
    let new_id = began.elapsed();
    engine.list(&Filter::new().status(Status::Completed), None, 1).await?;
    let (index, found) = (began.elapsed(), engine.stats().await?.open_runs);
    engine.shutdown().await?;
    if found != open {
        return Err(format!("{found} runs are open, not {open}; was the folder empty?").into());
    }
    say!("reopen_ms {:.1}", reopen.as_secs_f64() * 1000.0);
    say!("new_id_ms {:.1}", new_id.as_secs_f64() * 1000.0);
    say!("index_ms {:.1}", index.as_secs_f64() * 1000.0);
    Ok(())
}

/// The open runs come first, so that their records lie furthest back.
async fn fill(dir: &Path, finished: u64, open: u64, prefix: u64) -> Fallible<Engine> {
    let engine = builder().open(dir).await?;
    start_idle(engine.client(), prefix, open).await?;
    run_chains(engine.client(), finished, 1, IN_FLIGHT).await?;
    Ok(engine)
}

/// The child's side. It waits to be killed, or for its parent to go.
pub async fn fill_and_wait(dir: &Path, finished: u64, open: u64, prefix: u64) -> Fallible {
    let _engine = fill(dir, finished, open, prefix).await?;
    say!("{FILLED}");
    std::io::stdin().read_line(&mut String::new())?;
    Ok(())
}

fn fill_and_kill(dir: &Path, finished: u64, open: u64, prefix: u64) -> Fallible {
    let mut child = Command::new(std::env::current_exe()?)
        .arg("fill")
        .arg(dir)
        .args([finished, open, prefix].map(|number| number.to_string()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let said = child.stdout.take().and_then(|output| BufReader::new(output).lines().next());
    child.kill()?;
    child.wait()?;
    match said.transpose()? {
        Some(line) if line == FILLED => Ok(()),
        _ => Err("the process that fills the log has failed".into()),
    }
}
