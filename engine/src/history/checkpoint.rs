//! The records of a checkpoint, as a live worker and an offline compaction both write them.

use super::codec;
use super::fold::Fold;
use super::record::{FULL_RECORD_BYTES, Header, PaceMark, RunKey, begin_record};
use super::state::RunState;
use crate::log::{Batch, Seq};
use crate::schedule::{ScheduleChange, ScheduleProgress};
use crate::{Schedule, Timestamp};

/// Writes all that a checkpoint holds but the runs.
pub(crate) fn begin<'a>(
    batch: &mut Batch,
    at: Timestamp,
    schedules: impl Iterator<Item = &'a (Schedule, ScheduleProgress)>,
    paces: impl Iterator<Item = PaceMark>,
    last_deletion: Seq,
) {
    let schedules = schedules.cloned().map(|(schedule, progress)| {
        Header::Schedule(ScheduleChange::Set(Box::new(schedule), progress))
    });
    let deletion = (last_deletion > 0).then_some(Header::LastDeletion(last_deletion));
    for header in schedules.chain(paces.map(Header::Pace)).chain(deletion) {
        begin_record(batch, at, &header);
    }
}

/// Writes one record of runs. If it gets full, this gives the key to go on from.
pub(crate) fn add_runs<'a>(
    batch: &mut Batch,
    at: Timestamp,
    runs: impl Iterator<Item = (RunKey, &'a RunState)>,
) -> Option<RunKey> {
    begin_record(batch, at, &Header::Checkpoint);
    for (key, state) in runs {
        codec::encode(&(key, state), batch.body());
        if batch.last_record_size() >= FULL_RECORD_BYTES {
            return Some(key + 1);
        }
    }
    None
}

/// Begins a checkpoint of what a fold has read.
pub(crate) fn begin_of_fold(batch: &mut Batch, fold: &Fold) {
    let paces = fold.paces.iter().map(|((work, queue), &started_at)| PaceMark {
        work: *work,
        queue: queue.clone(),
        started_at,
    });
    let at = fold.last_at.unwrap_or_default();
    begin(batch, at, fold.schedules.values(), paces, fold.last_deletion);
}

/// Like [`add_runs`], with the fold's runs from the key `from` on.
pub(crate) fn add_runs_of_fold(batch: &mut Batch, fold: &Fold, from: RunKey) -> Option<RunKey> {
    let runs = fold.runs.range(from..).map(|(key, state)| (*key, &**state));
    add_runs(batch, fold.last_at.unwrap_or_default(), runs)
}
