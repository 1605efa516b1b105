//! What a backup keeps of a log.

use std::ops::Range;
use std::path::Path;

use serde::Serialize;

use crate::error::Result;
use crate::history::checkpoint;
use crate::history::fold::Fold;
use crate::history::garbage::Garbage;
use crate::log::{Batch, Folder, Seq, Survey, View, back_up};

/// What a backup holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BackedUp {
    /// The sequence number that it reaches to.
    pub last_record: u64,
    /// Its size.
    pub bytes: u64,
}

pub(crate) fn back_up_folder(log: &Folder, to: &Path) -> Result<BackedUp> {
    // With counters of their own, the copy's syncs do not count as the log's.
    let from = Folder::new(log.fs.clone(), &log.path);
    let (end, bytes) = back_up::<Contents>(&from, &Folder::new(log.fs.clone(), to))?;
    Ok(BackedUp { last_record: end - 1, bytes })
}

struct Contents {
    fold: Fold,
    garbage: Garbage,
}

impl Survey for Contents {
    type Sieve = Garbage;

    fn of(view: &View, checkpoint: Seq) -> Result<Self> {
        let fold = Fold::read(view, checkpoint, |_, _| {})?;
        Ok(Self { fold, garbage: Garbage::before(view, view.next_seq())? })
    }

    fn sieve(&self) -> &Garbage {
        &self.garbage
    }

    fn has_deleted_since(&self, since: Seq, span: &Range<Seq>) -> bool {
        self.garbage.has_grown_since(since, span)
    }

    fn write_checkpoint(self, batch: &mut Batch) {
        checkpoint::begin_of_fold(batch, &self.fold);
        let mut resume_at = Some(0);
        while let Some(key) = resume_at {
            resume_at = checkpoint::add_runs_of_fold(batch, &self.fold, key);
        }
    }
}
