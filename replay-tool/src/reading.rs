//! Opening a log, and finding the run that an argument means.

use std::collections::BTreeSet;
use std::path::Path;

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::inspect::{LiveLog, LogReader};
use cairnflow_engine::{Error, Result, Subject};
use cairnflow_runtime::RuntimeClient;
use cairnflow_runtime::inspect::{RunSummary, full_agent_id};
use cairnflow_runtime::store::{CustomStores, RunFilter};

use crate::output::Output;

const MOST_CANDIDATES_NAMED: usize = 5;

pub(crate) fn open(folder: &Path, output: &mut Output<'_>) -> Result<LogReader> {
    let log = LogReader::open_with_progress(folder, output.progress("reading"))?;
    output.torn_tail = log.torn_tail().cloned();
    Ok(log)
}

/// The latest run with this id, or else with the only id that begins so.
pub(crate) fn find(log: &LogReader, prefix: &str) -> Result<RunInfo> {
    log.find(prefix).or_else(|_| {
        let ids = log
            .runs()
            .map(|run| run.run_id)
            .filter(|id| !prefix.is_empty() && id.starts_with(prefix));
        match &ids.collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>()[..] {
            [] => Err(Error::not_found(Subject::Run, prefix)),
            // The ids of children begin with their parent's.
            [first, rest @ ..] if rest.iter().all(|id| id.starts_with(&format!("{first}/"))) => {
                log.find(first)
            }
            all => {
                let some = &all[..all.len().min(MOST_CANDIDATES_NAMED)];
                let reason = format!("{} ids begin so, such as {some:?}", all.len());
                Err(Error::invalid(format!("run {prefix:?}"), reason))
            }
        }
    })
}

/// Lets the part after the first dot name an agent, if only one in the log has it.
pub(crate) fn with_full_agent_id(log: &LogReader, mut filter: RunFilter) -> RunFilter {
    if let Some(id) = &mut filter.agent_id {
        let known: BTreeSet<_> =
            log.runs().filter_map(|run| RunSummary::of(run).agent_id).collect();
        *id = full_agent_id(id, known.iter().map(String::as_str)).to_owned();
    }
    filter
}

pub(crate) fn live(log: LogReader) -> LiveLog {
    LiveLog::new(log, cairnflow_runtime::workflows())
}

/// Makes a call of the runtime's client on the log.
pub(crate) fn ask<T: Send>(
    log: LogReader,
    call: impl AsyncFnOnce(RuntimeClient) -> cairnflow_runtime::Result<T> + Send,
) -> Result<T> {
    let client = RuntimeClient::new(live(log).client(), CustomStores::new());
    let answer = std::thread::scope(|scope| scope.spawn(|| block_on(call(client))).join());
    answer.map_err(|_| Error::Internal("reading the log panicked".to_owned()))??.map_err(|error| {
        match error {
            cairnflow_runtime::Error::Engine(error) => error,
            cairnflow_runtime::Error::Invalid { what, reason, .. } => Error::invalid(what, reason),
            other => Error::Internal(other.to_string()),
        }
    })
}

/// It needs a thread of its own, since whoever runs the tool may be in a runtime already.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    Ok(runtime.map_err(|error| Error::Internal(error.to_string()))?.block_on(work))
}
