//! Adds up a stretch of the log into its open runs and its schedules.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::record::{Body, Deletion, Record, RunKey, RunRecord, Work};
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
    /// Where the last deletion lies, or 0.
    pub last_deletion: Seq,
    /// Where each named stream's events lie, if the reader has asked for that.
    pub streams: Option<BTreeMap<Name, Vec<Seq>>>,
    pub bytes: u64,
    pub checkpoint_bytes: u64,
    from: Seq,
    /// Deleted runs of which compaction has taken out only the older records so far.
    remnants: BTreeSet<RunKey>,
}

/// What became of a run that is no longer open.
pub(crate) enum Fate {
    /// With its last record and that record's time.
    Closed(Seq, Timestamp, Box<Closing>),
    Deleted,
}

impl Fold {
    /// Reads from a checkpoint's first record, or from record 1, to the end. `tell` hears of each
    /// run that ends or is deleted on the way.
    pub fn read(view: &View, from: Seq, tell: impl FnMut(RunKey, Fate)) -> Result<Self> {
        let mut fold = Self { from: from.max(1), ..Self::default() };
        fold.read_on(view, fold.from..view.next_seq(), tell).map(|()| fold)
    }

    /// Adds the records that follow those it has read.
    pub fn read_on(
        &mut self,
        view: &View,
        mut span: Range<Seq>,
        mut tell: impl FnMut(RunKey, Fate),
    ) -> Result<()> {
        let mut reader = view.reader();
        while let Some(seq) = reader.next_in(&mut span)? {
            let record = Record::read(&mut reader, seq)?;
            self.last_at = Some(record.at);
            self.bytes += record.size as u64;
            let mut faults = Vec::new();
            match record.body {
                Body::Run(record) => {
                    let key = record.key;
                    faults.extend(
                        self.add_run_record(record, &mut tell).err().map(|reason| (key, reason)),
                    );
                }
                Body::Checkpoint(states) => {
                    self.checkpoint_bytes += record.size as u64;
                    let add = |(key, state)| Some((key, self.add_state(key, state, seq).err()?));
                    faults.extend(states.into_iter().filter_map(add));
                }
                Body::Schedule(change) => self.add_schedule_change(change),
                Body::Pace(mark) => _ = self.paces.insert((mark.work, mark.queue), mark.started_at),
                Body::Deletion(deletion) => {
                    self.last_deletion = seq;
                    match deletion {
                        Deletion::Runs(runs) => {
                            runs.into_iter().for_each(|(key, _)| tell(key, Fate::Deleted))
                        }
                        Deletion::Events { stream, positions } => {
                            self.forget_events(&stream, positions)
                        }
                    }
                }
                Body::LastDeletion(last) => {
                    self.last_deletion = self.last_deletion.max(last.min(seq))
                }
                Body::Stream { stream, .. } => {
                    if let Some(streams) = &mut self.streams {
                        streams.entry(stream).or_default().push(seq);
                    }
                }
            }
            for (key, reason) in faults {
                if !self.is_remnant(view, key, seq)? {
                    return Err(reader.damage_at(seq, reason));
                }
            }
        }
        Ok(())
    }

    /// An empty fold that also notes where the events of named streams lie.
    pub fn with_streams() -> Self {
        Self { streams: Some(BTreeMap::new()), ..Self::default() }
    }

    fn forget_events(&mut self, stream: &Name, mut deleted: Vec<Seq>) {
        if let Some(positions) = self.streams.as_mut().and_then(|streams| streams.get_mut(stream)) {
            deleted.sort_unstable();
            positions.retain(|position| deleted.binary_search(position).is_err());
        }
    }

    /// Compaction goes oldest first, so a run that has lost any record has lost its first.
    fn is_remnant(&mut self, view: &View, key: RunKey, seen_at: Seq) -> Result<bool> {
        if !self.remnants.contains(&key)
            && (!(1..seen_at).contains(&key) || view.reader().holds(key)?)
        {
            return Ok(false);
        }
        self.remnants.insert(key);
        self.runs.remove(&key);
        Ok(true)
    }

    fn add_run_record(
        &mut self,
        mut record: RunRecord,
        tell: &mut impl FnMut(RunKey, Fate),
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
            tell(record.key, Fate::Closed(record.seq, record.at, closing));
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
