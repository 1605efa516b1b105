//! What a retry is made from, and what it begins with.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::client::RunRef;
use crate::history::{Beginning, Command, Decision, Event, OpId};
use crate::{Labels, Name, Timestamp};

/// An event, and the workflow's answer to it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Step {
    /// The workflow's time.
    pub at: Timestamp,
    /// What it learned.
    pub event: Event,
    /// What it asked for.
    pub decision: Decision,
}

/// A failed run since its workflow function last began.
#[derive(Debug)]
pub struct FailedRun {
    /// The run.
    pub run: RunRef,
    /// Its workflow.
    pub workflow: Name,
    /// Its labels before the first of the steps.
    pub labels: Labels,
    /// Its steps, of which the last ended it.
    pub steps: Vec<Step>,
    /// The events that came too late to be decided.
    pub undecided: Vec<Event>,
    /// The children that it has started.
    pub children: BTreeMap<OpId, RunRef>,
    /// The activities that were still waiting for their first attempt, as far as that is known.
    pub never_begun: BTreeSet<OpId>,
    /// Whether the steps were taken [for another engine](crate::workflow::Machine::follow).
    pub is_foreign: bool,
}

/// All that a retry begins with. On Temporal it lies in histories, so it must stay readable.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RetryPlan<T> {
    /// The run that it takes on.
    pub failed: RunRef,
    /// What else the engine keeps of that run.
    pub inherited: T,
    /// The workflow.
    pub workflow: Name,
    /// The labels after the steps.
    pub labels: Labels,
    /// The steps to replay.
    pub steps: Vec<Step>,
    /// The events to decide next.
    pub undecided: Vec<Event>,
    /// The children that the steps have started.
    pub children: BTreeMap<OpId, RunRef>,
    /// The retries of those children that have failed and are waited for.
    pub child_plans: BTreeMap<OpId, RetryPlan<T>>,
    /// The operations that the steps have begun, and that have yet to end.
    pub(super) pending: BTreeSet<OpId>,
    /// When the first of the failed operations began.
    pub(super) rewound_to: Timestamp,
}

impl<T> RetryPlan<T> {
    /// What the workflow function began with.
    pub fn beginning(&self) -> Option<&Beginning> {
        match self.steps.first().map(|step| &step.event).or(self.undecided.first())? {
            Event::Started(beginning) => Some(beginning),
            _ => None,
        }
    }

    /// Sets the pending timers going from `now`, and returns the commands of all pending operations.
    /// Call it once.
    pub fn resume_at(&mut self, now: Timestamp) -> Vec<Command> {
        let mut resumed = Vec::new();
        for command in self.steps.iter_mut().flat_map(|step| &mut step.decision.commands) {
            if !command.begun_op().is_some_and(|op| self.pending.contains(&op)) {
                continue;
            }
            if let Command::StartTimer { fire_at, .. } = command {
                *fire_at = now + fire_at.since(self.rewound_to);
            }
            resumed.push(command.clone());
        }
        resumed
    }

    /// Roughly the bytes that it takes in the log, with the plans of its children.
    pub(crate) fn size(&self) -> u64 {
        let commands = self.steps.iter().flat_map(|step| &step.decision.commands);
        let events = self.steps.iter().map(|step| &step.event).chain(&self.undecided);
        let own: usize = commands.map(Command::size).chain(events.map(Event::size)).sum();
        own as u64 + self.child_plans.values().map(Self::size).sum::<u64>()
    }
}
