//! What must hold of the index, of a backup, and of the log at the end.

use std::collections::BTreeSet;
use std::path::Path;

use cairnflow_engine::client::Scope;
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::{Engine, Filter};
use cairnflow_simulation::{Clients, Ledger, check_all_finished, workflows};
use futures_util::TryStreamExt;

use crate::Result;

pub fn run_ids(log: &Path) -> Result<Vec<String>> {
    Ok(LogReader::open(log)?.runs().map(|run| run.run_id.to_string()).collect())
}

/// The worker's own list must have each run of the log once, and none that was deleted.
pub fn check_listing(
    listed: &[String],
    stored: &[String],
    deleted: &BTreeSet<String>,
) -> Result<()> {
    let ids: BTreeSet<_> = listed.iter().collect();
    if ids.len() != listed.len() {
        return Err("the index lists a run twice".into());
    }
    if let Some(id) = stored.iter().find(|id| !ids.contains(id)) {
        return Err(format!("the index lacks {id}").into());
    }
    match listed.iter().find(|id| deleted.contains(*id)) {
        Some(id) => Err(format!("the index lists {id}, which was deleted").into()),
        None => Ok(()),
    }
}

pub fn check_backup(folder: &Path, acknowledged: &Ledger) -> Result<()> {
    acknowledged.check(&LogReader::open(folder)?)?;
    check_no_trace(&folder.join("segments"), acknowledged.deleted_runs())?;
    check_by_opening(folder, acknowledged, false)
}

pub fn check_finished_log(log: &Path, ledger: &Ledger) -> Result<()> {
    let reader = LogReader::open(log)?;
    ledger.check(&reader)?;
    check_all_finished(&reader, &workflows())?;
    check_by_opening(log, ledger, true)?;
    // The segments first, since the index only follows them.
    check_no_trace(&log.join("segments"), ledger.deleted_runs())?;
    check_no_trace(log, ledger.deleted_runs())
}

#[tokio::main]
async fn check_by_opening(folder: &Path, ledger: &Ledger, compacts: bool) -> Result<()> {
    let stored = run_ids(folder)?.len() as u64;
    let engine = Engine::builder().open(folder).await?;
    let counted = engine.count(&Filter::new()).await?;
    if counted != stored {
        return Err(format!("the index has {counted} runs, and the log {stored}").into());
    }
    let stream = engine.subscribe(Scope::Stream(Clients::STREAM.into())).stored_only().await?;
    ledger.check_stream(&stream.try_collect::<Vec<_>>().await?)?;
    if compacts {
        engine.compact().await?;
    }
    Ok(engine.shutdown().await?)
}

/// The clients' ids begin with `job-` and end with `!`.
fn check_no_trace(path: &Path, deleted: &BTreeSet<String>) -> Result<()> {
    if path.is_dir() {
        for entry in std::fs::read_dir(path)? {
            check_no_trace(&entry?.path(), deleted)?;
        }
        return Ok(());
    }
    let bytes = std::fs::read(path)?;
    let text = String::from_utf8_lossy(&bytes);
    for (start, _) in text.match_indices("job-") {
        let id = text[start..].split_inclusive('!').next().unwrap_or_default();
        // sled parts its pages at the beginnings of keys, and puts a length before each. So a live
        // `job-22!` can leave `job-2`, then the length 33, which is `!`, and then the next key.
        let is_followed_by_key =
            text[start + id.len()..].starts_with(|it: char| it.is_ascii_lowercase());
        if deleted.contains(id) && !(path.ends_with("db") && is_followed_by_key) {
            return Err(format!("{path:?} still names {id}, which was deleted").into());
        }
    }
    Ok(())
}
