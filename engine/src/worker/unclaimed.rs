use std::collections::BTreeMap;

use crate::Name;
use crate::client::RunRef;
use crate::history::record::RunKey;
use crate::history::{Outcome, outcome_size};

const MOST_RUNS: usize = 4096;
const LARGEST_OUTCOME_BYTES: usize = 1024;

/// How the latest runs ended that nobody was waiting for. A quick run ends before whoever started it
/// can ask, and finding it in the index and the log would cost more than the run did.
#[derive(Default)]
pub(super) struct Unclaimed(BTreeMap<RunKey, (Name, Outcome)>);

impl Unclaimed {
    pub fn add(&mut self, key: RunKey, id: &Name, outcome: &Outcome) {
        if outcome_size(outcome) <= LARGEST_OUTCOME_BYTES {
            self.0.insert(key, (id.clone(), outcome.clone()));
        }
        if self.0.len() > MOST_RUNS {
            self.0.pop_first();
        }
    }

    pub fn claim(&mut self, run: &RunRef) -> Option<Outcome> {
        self.0
            .remove(&run.instance?.key())
            .filter(|(id, _)| *id == run.run_id)
            .map(|(_, outcome)| outcome)
    }

    pub fn forget(&mut self, key: RunKey) {
        self.0.remove(&key);
    }
}
