use std::path::Path;

use crate::history::{History, ParkReason};
use crate::inspect::{self, LogReader, Verdict};
use crate::{Error, Name, Workflows};

/// Why a replay check did not pass.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The code no longer does what a run's history says.
    #[error("the run {run_id:?} does not replay: {reason}")]
    #[non_exhaustive]
    Mismatched {
        /// The run.
        run_id: Name,
        /// Why.
        reason: ParkReason,
    },

    /// There is no code for a run.
    #[error("the run {run_id:?} was not checked: there is no workflow {workflow:?} in the set")]
    #[non_exhaustive]
    NotChecked {
        /// The run.
        run_id: Name,
        /// Its workflow.
        workflow: Name,
    },

    /// There are no runs, so the check would prove nothing.
    #[error("the log has no runs to check")]
    Empty,

    /// The log or the history cannot be read.
    #[error(transparent)]
    Unreadable(#[from] Error),
}

/// Checks that this code can carry on with every run in a log folder, and returns how many there
/// are. Run it on a copy of real histories before you deploy a change.
pub fn check_log(folder: impl AsRef<Path>, workflows: &Workflows) -> Result<u64, ReplayError> {
    let (log, mut count) = (LogReader::open(folder)?, 0);
    for run in log.runs() {
        require_match(log.replay(&run, workflows)?, &run.run_id, &run.workflow)?;
        count += 1;
    }
    if count == 0 { Err(ReplayError::Empty) } else { Ok(count) }
}

/// Checks that this code can carry on with the histories that [`History::to_json_lines`] or
/// `replay-tool export` wrote.
pub fn check_history(json_lines: &str, workflows: &Workflows) -> Result<(), ReplayError> {
    History::from_json_lines(json_lines)?.iter().try_for_each(|history| {
        let opening = history.opening();
        require_match(inspect::replay(history, workflows)?, &opening.run_id, &opening.workflow)
    })
}

fn require_match(verdict: Verdict, run_id: &Name, workflow: &Name) -> Result<(), ReplayError> {
    match verdict {
        Verdict::Matched { .. } => Ok(()),
        Verdict::Mismatched(reason) => {
            Err(ReplayError::Mismatched { run_id: run_id.clone(), reason })
        }
        Verdict::NotChecked => {
            Err(ReplayError::NotChecked { run_id: run_id.clone(), workflow: workflow.clone() })
        }
    }
}
