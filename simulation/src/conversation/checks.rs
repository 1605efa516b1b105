//! What must hold of the requests and of the files.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::{Context, Workflow, Workflows};
use cairnflow_runtime::host::AGENT_WORKFLOW;
use cairnflow_runtime::inspect::SentRequest;
use cairnflow_runtime::model::Request;
use serde_json::Value;

use super::Defect;
use super::outside::Outside;
use super::words::{known_turns, marked_turns};
use crate::Report;
use crate::ledger::{check_all_finished, require};
use crate::world::FOLDER;

pub const EXTENSIONS: &str = "requests that extend the one before";
pub const REPEATS: &str = "requests that repeat the one before";
/// Turns of other sessions are numbered from here.
pub const FIRST_TURN_ELSEWHERE: u64 = 1 << 40;
const MIN_EXTENSIONS_PERCENT: u64 = 90;
const GAP_NOTICE: &str = "Some earlier messages have been left out.";

pub fn mentions_nothing_banned(outside: &Outside, text: &str) -> Result<(), String> {
    for turn in marked_turns(text) {
        if let Some(reason) = outside.banned.get(&turn) {
            return Err(format!("a request has words of turn {turn}, which {reason}"));
        }
    }
    Ok(())
}

/// The model is told of the previous turn, and of all before it unless it is told of a gap.
pub fn shows_the_past(outside: &mut Outside, turn: u64, text: &str) -> Result<(), String> {
    let known = known_turns(text);
    if turn >= FIRST_TURN_ELSEWHERE {
        require!(known == BTreeSet::from([turn]), "another session was told of {known:?}");
        return Ok(());
    }
    let has_gap = text.contains(GAP_NOTICE);
    if has_gap {
        outside.count("requests that tell of a gap");
    }
    let Some(previous) = outside.past.last() else { return Ok(()) };
    require!(known.contains(previous), "the model was not told of the previous turn, {previous}");
    if !has_gap && let Some(lost) = outside.past.difference(&known).next() {
        return Err(format!("the model was told neither of turn {lost} nor of a gap"));
    }
    Ok(())
}

/// A repeat, as in an outage, counts as no request. It would only flatter the share.
pub fn most_requests_extend(report: &Report) -> Result<(), String> {
    let extensions = report.count(EXTENSIONS);
    let requests = report.count("requests") - report.count(REPEATS);
    require!(
        extensions * 100 >= requests * MIN_EXTENSIONS_PERCENT,
        "only {extensions} of {requests} requests extend the one before: {:?}",
        report.counts
    );
    Ok(())
}

/// There may be more records than requests, since a kill can come between the two.
pub fn records_match(records: &[SentRequest], received: &[Arc<Request>]) -> Result<(), String> {
    let mut records = records.iter();
    for (request, number) in received.iter().zip(1..) {
        require!(
            records.any(|record| is_record_of(record, request)),
            "request {number} of the turn differs from its record"
        );
    }
    Ok(())
}

fn is_record_of(record: &SentRequest, request: &Request) -> bool {
    let recorded_tools =
        record.tools.iter().map(|it| (&it.name, &it.description, &it.input_schema));
    let tools = request.tools.iter().map(|it| (&it.name, &it.description, &it.input_schema));
    record.is_exact
        && record.system == Some(request.messages[0].text())
        && record.messages == request.messages[1..]
        && recorded_tools.eq(tools)
}

/// No answer quotes another turn, so nothing excuses a marker that is left.
pub fn no_file_mentions(disk: &SimDisk, deleted: &BTreeSet<u64>) -> Result<(), String> {
    let mut paths = vec![Path::new(FOLDER).to_owned()];
    while let Some(path) = paths.pop() {
        if let Ok(entries) = disk.list(&path) {
            paths.extend(entries);
            continue;
        }
        let file = disk.open(&path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        if let Some(turn) = marked_turns(&text).find(|turn| deleted.contains(turn)) {
            return Err(format!("{} still has words of the deleted turn {turn}", path.display()));
        }
    }
    Ok(())
}

/// Returns how many runs there are.
pub fn all_runs_replay(disk: &SimDisk, defect: Option<Defect>) -> Result<u64, String> {
    let mut workflows = cairnflow_runtime::workflows();
    if defect == Some(Defect::ChangedLoop) {
        let agent_loop = Workflow::<Value, ()>::new(AGENT_WORKFLOW);
        workflows = Workflows::new().workflow(agent_loop, async |_: Context, _| Ok(()));
    }
    let log = LogReader::open_on(disk.clone(), FOLDER).map_err(|error| error.to_string())?;
    check_all_finished(&log, &workflows)?;
    Ok(log.runs().count() as u64)
}
