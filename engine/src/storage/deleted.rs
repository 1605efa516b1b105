//! What a damaged log says is deleted, so that a salvage can leave it out.

use std::collections::HashMap;

use crate::Name;
use crate::error::{Error, Result};
use crate::history::garbage::Garbage;
use crate::history::record::{Body, Record};
use crate::log::{Remains, Remnant, Seq, Sieve};
use crate::schedule::ScheduleChange;

#[derive(Default)]
pub(super) struct Deleted {
    garbage: Garbage,
    /// Where each schedule was last deleted.
    schedules: HashMap<Name, Seq>,
}

impl Deleted {
    /// Reads every intact record, so it also refuses a later format before anything is written.
    pub fn find(remains: &Remains) -> Result<Self> {
        let mut deleted = Self::default();
        remains.walk(&mut |remnant| {
            let Remnant::Record { seq, body, file, offset, .. } = remnant else { return Ok(()) };
            match Record::parse(seq, body, file, offset).map(|record| record.body) {
                Ok(Body::Deletion(deletion)) => deleted.garbage.add(seq, deletion),
                Ok(Body::Schedule(ScheduleChange::Deleted(id))) => {
                    deleted.schedules.insert(id, seq);
                }
                Ok(_) | Err(Error::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        Ok(deleted)
    }

    /// The deletions themselves go too, since they name what they delete.
    pub fn covers(&self, seq: Seq, body: &[u8], record: &Record) -> bool {
        match &record.body {
            Body::Run(_) | Body::Stream { .. } => !self.garbage.keeps(seq, body),
            Body::Deletion(_) | Body::LastDeletion(_) => true,
            Body::Schedule(change) => {
                let id = match change {
                    ScheduleChange::Set(schedule, _) => &schedule.id,
                    ScheduleChange::Advanced(id, _) | ScheduleChange::Deleted(id) => id,
                };
                self.schedules.get(id).is_some_and(|deleted_at| seq <= *deleted_at)
            }
            Body::Checkpoint(_) | Body::Pace(_) => false,
        }
    }
}
