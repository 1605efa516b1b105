//! Which release's behaviour an execution follows.
//!
//! A start's header has the least version that the start needs, so a client never shuts out workers
//! that are older than it. The worker of the first task picks the version. If that is a later one,
//! the worker records it in a marker, which no earlier release gets past.

use std::collections::HashMap;

use cairnflow_engine::ParkReason;
use cairnflow_engine::history::RULES_VERSION;
use cairnflow_engine::telemetry::{TraceExtras, TraceParent};
use cairnflow_engine::workflow::ForeignHistory;
use serde::{Deserialize, Serialize};

use super::payload::{self, Payload};

const HEADER: &str = "cairnflow.version";
const MARKER_PREFIX: &str = "cairnflow.version.";

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// Covers all in this crate that steers a replay, such as its limits and how it batches commands.
    adapter: u32,
    /// That of the engine's scheduling rules, which the machine checks.
    pub rules: u32,
}

impl Version {
    const FIRST: Self = Self { adapter: 1, rules: 1 };
    /// The latest that a worker picks by itself.
    pub const NEWEST: Self = Self { adapter: 1, rules: RULES_VERSION };
    /// It differs from the first only in that its start holds a plan, so only a retry needs it.
    pub const RETRY: Self = Self { adapter: 2, rules: 1 };

    /// A start by Temporal's own tools names no version, and needs the first.
    pub fn needed_by(headers: &HashMap<String, Payload>) -> Result<Self, ParkReason> {
        let Some(header) = headers.get(HEADER) else { return Ok(Self::FIRST) };
        let needed: Self = payload::decode(Some(header)).map_err(ParkReason::unreadable)?;
        needed.check(Self::RETRY)
    }

    pub fn write_to(self, headers: &mut HashMap<String, Payload>) {
        headers.insert(HEADER.to_owned(), payload::of(&self));
    }

    /// The version of an execution whose start needs this one, given the history of its first task.
    pub fn choose(self, newest: Self, history: &ForeignHistory) -> Result<Self, ParkReason> {
        match history.patches.iter().find(|name| name.starts_with(MARKER_PREFIX)) {
            Some(marker) => Self::of_marker(marker)?.check(newest),
            None if history.is_replaying => Ok(self),
            None => Ok(Self {
                adapter: self.adapter.max(newest.adapter),
                rules: self.rules.max(newest.rules),
            }),
        }
    }

    pub fn marker(self) -> String {
        format!("{MARKER_PREFIX}{}.{}", self.adapter, self.rules)
    }

    fn of_marker(marker: &str) -> Result<Self, ParkReason> {
        let parse = || {
            let (adapter, rules) = marker.strip_prefix(MARKER_PREFIX)?.split_once('.')?;
            Some(Self { adapter: adapter.parse().ok()?, rules: rules.parse().ok()? })
        };
        parse().ok_or_else(|| {
            ParkReason::unreadable(format_args!("this release does not know the marker {marker:?}"))
        })
    }

    fn check(self, newest: Self) -> Result<Self, ParkReason> {
        if self.adapter > newest.adapter {
            return Err(ParkReason::unreadable(format_args!(
                "the run needs version {} of the Temporal adapter, which this release lacks",
                self.adapter
            )));
        }
        Ok(self)
    }
}

/// The headers of a new execution. Only a retry needs more than the first version.
pub(crate) fn start_headers(
    trace: Option<TraceParent>,
    extras: &TraceExtras,
) -> HashMap<String, Payload> {
    let mut headers = payload::trace_headers(trace, extras);
    Version::FIRST.write_to(&mut headers);
    headers
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATER: Version = Version { adapter: 2, rules: 3 };

    fn replaying(markers: &[String]) -> ForeignHistory {
        let mut history = ForeignHistory::default();
        history.is_replaying = true;
        history.patches.extend(markers.iter().map(|marker| marker.as_str().into()));
        history
    }

    #[test]
    fn a_later_worker_picks_its_own_version_and_every_replay_keeps_what_was_picked() {
        let picked = Version::FIRST.choose(LATER, &ForeignHistory::default()).unwrap();
        assert_eq!(picked, LATER);
        let latest = Version { adapter: 9, rules: 9 };
        assert_eq!(Version::FIRST.choose(latest, &replaying(&[picked.marker()])).unwrap(), LATER);
        assert_eq!(Version::FIRST.choose(latest, &replaying(&[])).unwrap(), Version::FIRST);
    }
}
