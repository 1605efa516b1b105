//! The agent loop: an ordinary workflow, and a pure function of its history.
//!
//! All that a user supplies runs in activities, so this code alone replays any agent run. Replay
//! compares what it publishes and what it hands to activities: a change to either must depend on
//! the run's [`version::Rules`].

mod approvals;
mod batch;
mod calls;
mod children;
mod effects;
mod flag;
mod handover;
mod pages;
mod people;
mod planning;
mod protocol;
mod recorded_context;
mod repetition;
mod results;
mod run;
mod supervisor;
mod turns;
mod version;

use cairnflow_engine::Workflows;

pub(crate) use handover::{HANDOVER, Resumption};
pub(crate) use pages::{PartReader, RESULTS, TRANSCRIPT, stored_size};
pub(crate) use protocol::*;
pub(crate) use version::{FIRST_VERSION, LATEST_VERSION, SECOND_VERSION};

/// The workflow of all agent runs. It is all that is needed to replay them.
pub fn workflows() -> Workflows {
    workflows_preferring(LATEST_VERSION)
}

/// The same, for a worker that gives new runs this version of the loop.
pub(crate) fn workflows_preferring(version: u32) -> Workflows {
    Workflows::new()
        .workflow(AGENT_WORKFLOW, move |ctx, input| turns::agent_run(ctx, input, version))
        .run_span(AGENT_WORKFLOW.name(), crate::telemetry::run_span)
}
