//! One long session against a strict stand-in for a model provider, through all that can befall it.

mod agent;
mod checks;
mod driver;
mod model;
mod outside;
mod process;
mod provider;
mod script;
mod words;

use crate::{Report, on_a_paused_clock};

/// A simulated session, all of which follows from these fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LongSession {
    /// Chooses the provider's dialect and window, the work and the faults.
    pub seed: u64,
    /// How many turns it has.
    pub turns: u64,
    /// Every kind of trouble comes in each round of so many turns.
    pub round: u64,
    /// A fault that the checks must find.
    pub defect: Option<Defect>,
}

/// A fault that is planted around the runtime, to show that a check can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Defect {
    /// The model answers the prompt before the newest.
    StaleAnswer,
    /// A turn does not continue the session.
    ForgottenPast,
    /// Summaries leave out the summary so far.
    ForgetfulSummary,
    /// Whoever resolves an unknown outcome always says that the call had no effect.
    DeniedEffect,
    /// Whoever resolves an unknown outcome always says that the call had its effect.
    ImaginedEffect,
    /// A payment needs no approval.
    MissingApproval,
    /// Each request has another system prompt.
    RestlessPrompt,
    /// The model's client loses the first tool call of a request.
    LostCall,
    /// The model's client loses the second thinking block of a request.
    LostThinking,
    /// The model's client adds to the system prompt, after the request has been recorded.
    UnrecordedChange,
    /// A run is said to be deleted, and is not.
    SkippedDeletion,
    /// The log is said to be compacted, and is not.
    SkippedCompaction,
    /// Runs are replayed with other code.
    ChangedLoop,
}

impl LongSession {
    /// One with no planted fault.
    pub fn new(seed: u64, turns: u64) -> Self {
        Self { seed, turns, round: 200, defect: None }
    }

    /// Runs it to its end, or to the first broken promise.
    pub fn run(self) -> Result<Report, String> {
        on_a_paused_clock(async { driver::Driver::open(self).await?.run().await })
    }
}
