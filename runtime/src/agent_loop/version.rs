//! Versions of the loop. Nothing else compares version numbers: the loop asks [`Rules`].

use cairnflow_engine::{Context, Name};
use serde::Deserialize;

/// What a start asks for. It is the least that the start needs, not what its sender has, so that a
/// worker of any release takes it.
pub(crate) const FIRST_VERSION: u32 = 1;
/// What a retry needs, and a start that continues only its own agent's runs.
pub(crate) const SECOND_VERSION: u32 = 2;
/// What a worker gives to the runs that it begins, unless it is told to hold back. Each release adds at most one.
pub(crate) const LATEST_VERSION: u32 = 2;

/// The kind of the event that says which version a run was given.
const VERSION_KIND: &str = "cairnflow.agent_loop_version";

/// All that differs between versions. A run keeps its rules for good.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Rules {
    /// Whether the model is shown `max_result_bytes` of a longer result, and not only 2,000 characters.
    pub shows_results_up_to_the_limit: bool,
    /// Whether the model is sent a view that edits keep within its window, and not the whole transcript.
    pub sends_a_view: bool,
    /// Whether a response goes into the transcript in the order in which it came.
    pub keeps_block_order: bool,
    /// Whether the loop itself retries a planner call, for as long as an outage may last.
    pub outlasts_outages: bool,
    /// Whether an unknown outcome is looked into, and a call that may repeat an effect asks first.
    pub guards_effects: bool,
    /// Whether a call is checked against its tool's terms again when it runs.
    pub checks_terms: bool,
    /// Whether events and the transcript say what kind of error a call had.
    pub names_tool_errors: bool,
    /// Whether a model that repeats itself is stopped.
    pub stops_repetition: bool,
}

impl Rules {
    fn of(version: u32) -> Self {
        Self {
            shows_results_up_to_the_limit: version >= 2,
            sends_a_view: version >= 2,
            keeps_block_order: version >= 2,
            outlasts_outages: version >= 2,
            guards_effects: version >= 2,
            checks_terms: version >= 2,
            names_tool_errors: version >= 2,
            stops_repetition: version >= 2,
        }
    }

    /// Gives a new run the `preferred` version unless it needs more, and a replayed one the version
    /// that it was given. Call it first in the run's first step.
    pub fn pick(ctx: &Context, needed: u32, preferred: u32) -> Self {
        let highest = if ctx.is_replaying() { LATEST_VERSION } else { preferred };
        for version in (needed.max(FIRST_VERSION) + 1..=highest).rev() {
            if ctx.patched(&format!("{VERSION_KIND}.{version}")) {
                // Replay passes over a patch that it does not know, but not over an event. So this
                // makes an older worker park the run at once, with a message that names the version.
                let published = ctx.publish(Name::new(VERSION_KIND), &version);
                debug_assert!(published.is_ok(), "no limit is too small for a number");
                return Self::of(version);
            }
        }
        Self::of(needed)
    }
}

/// An input that does not decode is refused, or parks its run until a newer worker is deployed.
pub(super) fn known_version<'de, D: serde::Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let version = u32::deserialize(input)?;
    if version > LATEST_VERSION {
        return Err(serde::de::Error::custom(format_args!(
            "the run needs version {version} of the agent loop"
        )));
    }
    Ok(version)
}
