//! What the world outside does to a run, as data that is stored with the run's history.

use cairnflow_engine::{CatchUp, Overlap};
use serde::{Deserialize, Serialize};

use crate::app::Gate;

/// How an agent run is started, beside its agent and script.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AgentStart {
    Plain,
    /// By a client that does not have the agent, and so cannot record its policy.
    Remote,
    /// With a label that tells the policy engine what to do.
    Governed(String),
    /// With earlier messages of every kind of part, a turn id and a tool filter.
    Elaborate,
    ContinueSession,
    /// It continues the scenario's first run.
    ContinueRun,
}

/// How a workflow is started, beside its script.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WorkflowStart {
    Plain,
    WithSignal,
    ShortTimeout,
    LongTimeout,
    Queued,
    TerminateExisting,
}

/// A state that a scenario waits for its run to reach.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Wait {
    Held(Gate),
    /// The run and its children have this many open awaits.
    Asked(usize),
    Paused,
    Parked,
    Pending,
    BackingOff,
    /// It has published an event of this kind.
    Published(String),
    Finished,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Step {
    StartAgent {
        agent: String,
        script: String,
        how: AgentStart,
    },
    StartWorkflow {
        script: String,
        how: WorkflowStart,
    },
    /// Takes the step on the run whose id is the scenario's with this suffix.
    On(String, Box<Step>),
    Until(Wait),
    Open(Gate),
    /// Answers the last open await, with an approval or a result.
    Accept,
    /// Answers it with a denial, an error or no text.
    Decline,
    Pause,
    Resume,
    ResumeWithMessage,
    Cancel,
    Terminate,
    EndSession,
    /// Unparks the run if it is parked.
    Unpark,
    /// Forks the run at its last step, under the suffix `+fork`.
    Fork,
    /// Forks the run's first child likewise.
    ForkChild,
    Signal(String),
    /// Sends an update, and waits for its reply.
    Update(i32),
    /// Sends it, and does not wait.
    BeginUpdate(i32),
    CompleteActivity,
    FailActivity,
    /// Sends signals until Temporal has little room left for the history.
    FillHistory,
    /// Sets a schedule that only a trigger fires, and triggers it three times.
    TriggerSchedule(Overlap),
    /// Sets a schedule that comes due twice while the engine is down.
    MissSchedule(CatchUp),
    PauseSchedule,
    ResumeSchedule,
    /// Signals the schedule's runs until it has none that is open or buffered.
    DrainSchedule,
}

/// One story, and the point at which the release stops playing it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Scenario {
    /// Also the id of its session and of its first run.
    pub(crate) id: String,
    pub(crate) before_cut: Vec<Step>,
    pub(crate) after_cut: Vec<Step>,
    /// It has a timer that must not fire before the cut, so it is played last.
    pub(crate) is_timed: bool,
}

impl Scenario {
    pub(crate) fn is_open(&self) -> bool {
        !self.after_cut.is_empty()
    }
}
