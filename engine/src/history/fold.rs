//! Adds up a stretch of the log into its open runs and its schedules.

use std::collections::BTreeMap;

use super::record::{Body, Record, RunKey, RunRecord, Work};
use super::state::RunState;
use super::{Closing, Entry};
use crate::error::Result;
use crate::log::{Seq, View};
use crate::schedule::{ScheduleChange, ScheduleProgress};
use crate::{Name, Schedule, Timestamp};

#[derive(Default)]
pub(crate) struct Fold {
    pub runs: BTreeMap<RunKey, Box<RunState>>,
    pub schedules: BTreeMap<Name, (Schedule, ScheduleProgress)>,
    /// When each queue with a slow rate limit last let something start.
    pub paces: BTreeMap<(Work, Name), Timestamp>,
    /// The time of the last record.
    pub last_at: Option<Timestamp>,
    pub bytes: u64,
    pub checkpoint_bytes: u64,
    from: Seq,
}

impl Fold {
    /// Reads from a checkpoint's first record, or from record 1, to the end. `on_close` gets each
    /// run that ends on the way, with its last record and that record's time.
    pub fn read(
        view: &View,
        from: Seq,
        mut on_close: impl FnMut(RunKey, Seq, Timestamp, Closing),
    ) -> Result<Self> {
        let (mut fold, mut reader) = (Self { from: from.max(1), ..Self::default() }, view.reader());
        for seq in fold.from..view.next_seq() {
            let record = Record::read(&mut reader, seq)?;
            fold.last_at = Some(record.at);
            fold.bytes += record.size as u64;
            let outcome = match record.body {
                Body::Run(record) => fold.add_run_record(record, &mut on_close),
                Body::Checkpoint(states) => {
                    fold.checkpoint_bytes += record.size as u64;
                    states.into_iter().try_for_each(|(key, state)| fold.add_state(key, state, seq))
                }
                Body::Schedule(change) => {
                    fold.add_schedule_change(change);
                    Ok(())
                }
                Body::Pace(mark) => {
                    fold.paces.insert((mark.work, mark.queue), mark.started_at);
                    Ok(())
                }
                Body::Stream { .. } => Ok(()),
            };
            outcome.map_err(|reason| reader.damage_at(seq, reason))?;
        }
        Ok(fold)
    }

    fn add_run_record(
        &mut self,
        mut record: RunRecord,
        on_close: &mut impl FnMut(RunKey, Seq, Timestamp, Closing),
    ) -> Result<(), &'static str> {
        let state = match (record.entries.first(), self.runs.get_mut(&record.key)) {
            (Some(Entry::Opened(opening)), None) if record.key == record.seq => self
                .runs
                .entry(record.key)
                .or_insert(Box::new(RunState::new(opening, record.seq, record.at))),
            (Some(_), Some(state)) if state.head == record.previous => state,
            // A checkpoint is written bit by bit. Either this run's state is still to come, and
            // includes this record, or the run ends before its turn.
            (_, None) if record.key < self.from => return Ok(()),
            _ => return Err("a record does not continue its run"),
        };
        record.entries.iter().for_each(|entry| state.apply(entry, record.seq, record.at, &mut ()));
        if let Some(Entry::Closed(closing)) = record.entries.pop() {
            self.runs.remove(&record.key);
            on_close(record.key, record.seq, record.at, *closing);
        }
        Ok(())
    }

    fn add_state(&mut self, key: RunKey, state: RunState, seq: Seq) -> Result<(), &'static str> {
        match self.runs.get(&key) {
            Some(known) if **known == state => Ok(()),
            None if key < self.from && (key..seq).contains(&state.head) => {
                self.runs.insert(key, Box::new(state));
                Ok(())
            }
            _ => Err("a checkpoint disagrees with the records before it"),
        }
    }

    fn add_schedule_change(&mut self, change: ScheduleChange) {
        match change {
            ScheduleChange::Set(schedule, progress) => {
                self.schedules.insert(schedule.id.clone(), (*schedule, progress));
            }
            ScheduleChange::Advanced(id, progress) => {
                self.schedules.entry(id).and_modify(|(_, known)| *known = progress);
            }
            ScheduleChange::Deleted(id) => drop(self.schedules.remove(&id)),
        }
    }
}
