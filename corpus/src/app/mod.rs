//! The program that the histories were written with. It stands for a user's code, so it uses only
//! the public API. It may gain scripts and tools, but what a stored run uses must stay as it is.

mod agents;
mod gates;
mod planner;
mod workflows;

use std::time::Duration;

use cairnflow_engine::time::{days, seconds};
use cairnflow_engine::{Activities, Builder, Engine, Queue, Workflows};
use cairnflow_runtime::RuntimeBuilder;

pub(crate) use agents::agent_ref;
pub(crate) use gates::{Gate, Gates};
pub(crate) use workflows::WORKFLOW;

/// Passes before the cut.
pub(crate) const SHORT: Duration = seconds(3);
/// Begins just before the cut, and has passed when the runs are finished.
pub const LONG: Duration = seconds(60);
/// Does not pass while anyone keeps the corpus.
pub(crate) const NEVER: Duration = days(90 * 365);

/// The queues that a worker serves, beside its default one.
pub const QUEUES: [&str; 2] = ["per-key", "single"];

/// Which edition of the program runs. The differences park runs, and let them go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// Some scripts have faults, and an agent and an activity are missing.
    Faulty,
    /// The panic is fixed, but one script no longer fits its history.
    Changed,
    /// All runs can finish.
    Sound,
}

/// One process of the program.
#[derive(Clone)]
pub struct App {
    code: Code,
    pub(crate) has_policy_engine: bool,
    pub(crate) gates: Gates,
}

impl App {
    /// A process in which all gates are closed.
    pub fn new(code: Code, has_policy_engine: bool) -> Self {
        Self { code, has_policy_engine, gates: Gates::default() }
    }

    /// Its agents.
    pub fn agents(&self) -> RuntimeBuilder {
        agents::builder(self)
    }

    /// Its plain workflows.
    pub fn workflows(&self) -> Workflows {
        workflows::workflows(self.code)
    }

    /// Their activities.
    pub fn activities(&self) -> Activities {
        workflows::activities(self)
    }

    pub(crate) fn engine(&self) -> Builder {
        Engine::builder()
            .workflows(self.workflows())
            .activities(self.activities())
            .queue(Queue::new("per-key").per_key(1))
            .queue(Queue::new("single").per_key(1).rate(1000, seconds(1)))
    }
}
