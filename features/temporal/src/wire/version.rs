//! Which release's behaviour an execution needs. It is in a header of the execution's start.

use std::collections::HashMap;

use cairnflow_engine::ParkReason;
use cairnflow_engine::history::RULES_VERSION;
use cairnflow_engine::telemetry::TraceParent;
use serde::{Deserialize, Serialize};

use super::payload::{self, Payload};

const HEADER: &str = "cairnflow.version";
/// Covers all in this crate that steers a replay, such as its limits and how it batches commands.
const ADAPTER_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Version {
    adapter: u32,
    rules: u32,
}

/// The headers of a new execution.
pub(crate) fn start_headers(trace: Option<TraceParent>) -> HashMap<String, Payload> {
    let mut headers = payload::trace_headers(trace);
    let version = Version { adapter: ADAPTER_VERSION, rules: RULES_VERSION };
    headers.insert(HEADER.to_owned(), payload::of(&version));
    headers
}

/// The version of the scheduling rules. A start by Temporal's own tools names none, and gets the first.
pub(crate) fn rules_in(headers: &HashMap<String, Payload>) -> Result<u32, ParkReason> {
    let Some(header) = headers.get(HEADER) else { return Ok(1) };
    match payload::decode(Some(header)).map_err(ParkReason::unreadable)? {
        Version { adapter: ADAPTER_VERSION, rules } => Ok(rules),
        Version { adapter, .. } => Err(ParkReason::unreadable(format_args!(
            "the run needs version {adapter} of the Temporal adapter, which this release lacks"
        ))),
    }
}
