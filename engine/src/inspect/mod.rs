//! Reading a log from outside, also while its worker is writing. Nothing here takes a lock, changes
//! a file or uses the index.

mod client;
mod feed;
mod reader;
mod replay_all;
mod usage;

use std::path::Path;
use std::sync::Arc;

pub use client::LiveLog;
pub use reader::{LogReader, Verified};
pub use usage::Usage;

use crate::Subject;
use crate::error::Result;
use crate::fs::OsFs;
use crate::history::{Entry, History, ParkReason};
use crate::log::{Folder, Snapshot, TornTail};
use crate::workflow::{Machine, Replay, Workflows};

/// What replaying one run showed.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// The code decided the same at each recorded step.
    #[non_exhaustive]
    Matched {
        /// How many steps there were.
        steps: u64,
    },
    /// It did not, and a worker with this code would park the run.
    Mismatched(ParkReason),
    /// There is no code for the run's workflow.
    NotChecked,
}

impl Verdict {
    fn of(outcome: Result<(), ParkReason>, steps: u64) -> Self {
        match outcome {
            Ok(()) => Self::Matched { steps },
            Err(ParkReason::Unregistered { kind: Subject::Workflow, .. }) => Self::NotChecked,
            Err(reason) => Self::Mismatched(reason),
        }
    }
}

/// The [torn tail](LogReader::torn_tail) of the log in `folder`. It reads only the last segment.
#[doc(hidden)]
pub fn torn_tail(folder: impl AsRef<Path>) -> Result<Option<TornTail>> {
    Ok(Snapshot::take(&Folder::new(Arc::new(OsFs), folder.as_ref()))?.torn_tail)
}

/// Runs a workflow's code against a history, such as one that was exported.
pub fn replay(history: &History, workflows: &Workflows) -> Result<Verdict> {
    workflows.check()?;
    let mut replay = Replay::new(workflows, history.opening().workflow.clone());
    let outcome =
        history.entries().iter().try_for_each(|item| replay.feed(item.entry.clone(), item.at));
    let steps = replay.steps;
    Ok(Verdict::of(outcome.and_then(|()| replay.finish().map(drop)), steps))
}

/// The workflow as it is after the history's last step, to be queried. `after_step` sees it after each.
pub fn restore(
    history: &History,
    workflows: &Workflows,
    mut after_step: impl FnMut(&Machine),
) -> Result<Machine, ParkReason> {
    let mut replay = Replay::new(workflows, history.opening().workflow.clone());
    for item in history.current() {
        replay.feed(item.entry.clone(), item.at)?;
        if let (Entry::Decision(_), Some(machine)) = (&item.entry, replay.machine()) {
            after_step(machine);
        }
    }
    replay.finish().map(|(machine, _)| machine)
}
