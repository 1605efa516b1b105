//! Starting a run from a copy of another's first steps.

use super::core::Core;
use crate::client::RunRef;
use crate::error::{Error, Result};
use crate::history::{Event, Prefix};
use crate::index::Unavailable;
use crate::{IdReuse, Name, Subject};

impl Core {
    /// `None` if the index is not ready.
    pub fn fork(&mut self, prefix: &Prefix, run_id: Name) -> Result<Option<RunRef>> {
        let is_taken = match self.finished_in_the_way(&run_id, IdReuse::Reject) {
            Ok(finished) => finished.is_some() || self.runs.key_of(&run_id).is_some(),
            Err(Unavailable::NotYet(_)) => return Ok(None),
            Err(Unavailable::Failed(error)) => return Err(error),
        };
        if is_taken {
            return Err(Error::already_exists(Subject::Run, &run_id));
        }
        self.setup().check_input(&prefix.opening().workflow, prefix.input())?;
        self.check_room(&prefix.opening().options)?;
        let opening = prefix.opening_of_fork(run_id.clone(), &mut self.random);
        let key = self.open_run(opening);
        if prefix.is_empty() {
            let beginning = self.beginning(run_id.clone(), prefix.input().clone());
            self.begin_function(key, beginning);
        }
        for (at, entry) in prefix.entries() {
            self.record_at(key, at, &entry);
        }
        let seed = self.random.uid();
        self.deliver(key, Event::Forked { run_id: run_id.clone(), seed });
        Ok(Some(RunRef::exactly(run_id, key)))
    }
}
