//! The attempts that are under way, and the slots that they hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::launch::{AttemptId, Tasks};
use super::queue::Slot;
use crate::activity::AttemptControl;
use crate::history::OpId;
use crate::history::record::RunKey;

#[derive(Default)]
pub(super) struct Attempts {
    /// The attempt that speaks for each activity.
    current: HashMap<(RunKey, OpId), Attempt>,
    /// Attempts that have been told to stop, and keep their slots until they have.
    superseded: BTreeMap<AttemptId, Slot>,
    /// Slots of activities whose run is being loaded for their input.
    pub granted: BTreeMap<(RunKey, OpId), Slot>,
    pub tasks: Tasks,
}

struct Attempt {
    number: u32,
    control: Arc<AttemptControl>,
    slot: Slot,
}

impl Attempts {
    pub fn len(&self) -> usize {
        self.current.len() + self.superseded.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn add(&mut self, id: AttemptId, control: Arc<AttemptControl>, slot: Slot) {
        self.supersede(id.run, id.op);
        self.current.insert((id.run, id.op), Attempt { number: id.attempt, control, slot });
    }

    pub fn remove(&mut self, id: AttemptId) -> Option<Slot> {
        match self.current.entry((id.run, id.op)) {
            Entry::Occupied(found) if found.get().number == id.attempt => Some(found.remove().slot),
            _ => self.superseded.remove(&id),
        }
    }

    pub fn cancel(&self, run: RunKey, op: OpId) {
        self.current.get(&(run, op)).into_iter().for_each(|attempt| attempt.control.cancel());
    }

    /// Stops the activity's attempt, and takes nothing more from it.
    pub fn supersede(&mut self, run: RunKey, op: OpId) {
        if let Some(Attempt { number, control, slot }) = self.current.remove(&(run, op)) {
            control.supersede();
            self.superseded.insert(AttemptId { run, op, attempt: number }, slot);
        }
    }

    /// Whether an attempt of the activity is under way, or about to be.
    pub fn is_busy_with(&self, run: RunKey, op: OpId) -> bool {
        let id = |attempt| AttemptId { run, op, attempt };
        self.current.contains_key(&(run, op))
            || self.granted.contains_key(&(run, op))
            || self.superseded.range(id(0)..=id(u32::MAX)).next().is_some()
    }
}

impl Drop for Attempts {
    fn drop(&mut self) {
        self.tasks.abort_all();
        // Work that an attempt handed to a thread or a task of its own can still notice this.
        self.current.values().for_each(|attempt| attempt.control.supersede());
    }
}
