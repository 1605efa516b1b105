//! Making a sound log of what is left of a damaged one. A run keeps its history up to its first
//! lost record, since nothing after that could be replayed. The rest is kept beside the log.

use serde::Serialize;

use super::deleted::Deleted;
use super::triage::Triage;
use crate::Name;
use crate::error::{Error, Result};
use crate::history::record::Record;
use crate::log::{Batch, Folder, Loss, NewLog, Remains, Remnant, SEGMENT_BYTES};

/// What a salvage found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Salvaged {
    /// Whether the list of segments had to be made from the files themselves.
    pub is_manifest_lost: bool,
    /// How many records were copied.
    pub records: u64,
    /// How many intact entries follow a loss in their run. They are in `unplaced.jsonl`.
    pub unplaced_entries: u64,
    /// How many runs are known to be whole.
    pub intact_runs: u64,
    /// The others, oldest first. A run that lay wholly in a loss cannot be among them.
    pub affected_runs: Vec<AffectedRun>,
    /// What could not be read. It may also have held events of named streams, changes of schedules
    /// and deletions.
    pub losses: Vec<Loss>,
}

/// A run that is not known to be whole.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct AffectedRun {
    /// Its id, unless no intact record gives it.
    pub run_id: Option<Name>,
    /// The sequence number of its first record.
    pub first_record: u64,
    /// What has become of it.
    pub harm: Harm,
}

/// What a loss has done to a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Harm {
    /// It was open at a loss, and nothing later shows that it had no part in it. It is parked.
    Uncertain,
    /// Its history stops early. It is parked.
    CutShort,
    /// Its history stops early, and it is known to have ended. It counts as terminated, so that it
    /// never runs again and its id stays taken.
    Ended,
    /// Its beginning is lost. It is not in the new log.
    Lost,
}

/// Holds the intact entries that follow a loss in their run, as lines of JSON.
const UNPLACED_FILE: &str = "unplaced.jsonl";

pub(super) fn salvage(from: &Folder, to: &Folder) -> Result<Salvaged> {
    let remains = Remains::find(from)?;
    let deleted = Deleted::find(&remains)?;
    let mut copy = NewLog::begin(to, from, remains.log_id, SEGMENT_BYTES)?;
    let mut triage = Triage::default();
    let mut records = 0;
    let end = remains.walk(&mut |remnant| {
        match remnant {
            Remnant::Lost(loss) => triage.lose(loss),
            Remnant::Record { seq, body, frame, file, offset } => {
                match Record::parse(seq, body, file, offset) {
                    Ok(record) => {
                        let is_deleted = deleted.covers(seq, body, &record);
                        // A deleted run can still tell what became of its parent, or of its id.
                        if triage.keeps(seq, record) && !is_deleted {
                            records += 1;
                            copy.push(frame)?;
                        }
                    }
                    Err(Error::Damaged { file, .. }) => triage.lose(Loss {
                        file,
                        offset,
                        records: seq..seq + 1,
                        is_open_ended: false,
                    }),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    })?;
    let lines = triage.unplaced_lines();
    if !lines.is_empty() {
        copy.attach(UNPLACED_FILE, lines.concat().as_bytes())?;
    }
    let mut batch = Batch::new(end);
    let salvaged = Salvaged {
        is_manifest_lost: !remains.has_manifest,
        records,
        unplaced_entries: lines.len() as u64,
        ..triage.settle(&mut batch)
    };
    copy.finish(&mut batch).map(|()| salvaged)
}
