//! Compacting a log that no worker holds.

use std::path::Path;

use serde::Serialize;

use super::{lock, real_folder};
use crate::error::Result;
use crate::history::checkpoint;
use crate::history::fold::Fold;
use crate::history::garbage::Garbage;
use crate::index::wipe_index;
use crate::log::{Batch, Rewrite, SEGMENT_BYTES, Seq, Snapshot, Writer};

const FULL_BATCH_BYTES: usize = 4 << 20;

/// What a compaction did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Compacted {
    /// The segments that it replaced.
    pub replaced_segments: u64,
    /// How much smaller their replacements are.
    pub freed_bytes: u64,
}

impl Compacted {
    pub(crate) fn of(rewrite: &Rewrite) -> Self {
        Self { replaced_segments: rewrite.replaced_segments, freed_bytes: rewrite.freed_bytes }
    }
}

/// Takes all that has been deleted out of a log, and removes its index, which the next open builds
/// again. While a worker holds the log this is [`Error::Locked`](crate::Error::Locked): use
/// [`Engine::compact`](crate::Engine::compact) then.
pub fn compact(log: impl AsRef<Path>) -> Result<Compacted> {
    let folder = real_folder(log.as_ref())?;
    // Locking would make a new log of any other folder.
    Snapshot::take(&folder)?;
    let log = lock(&folder, 0)?;
    let (view, was_closed) = (log.snapshot.view.clone(), log.snapshot.closed_cleanly);
    let fold = Fold::read(&view, log.snapshot.checkpoint, |_, _| {})?;
    let garbage = Garbage::before(&view, view.next_seq())?;

    let mut writer = log.into_writer(SEGMENT_BYTES)?;
    let horizon = writer.seal()?;
    write_checkpoint(&mut writer, fold, horizon)?;
    wipe_index(&folder)?;
    let mut rewrite = Rewrite::new(view, horizon, SEGMENT_BYTES);
    while rewrite.step(&garbage, &mut |switch| switch(&mut writer))? {}
    // The next worker must still learn that the last one crashed.
    if was_closed {
        writer.close()?;
    }
    Ok(Compacted::of(&rewrite))
}

fn write_checkpoint(writer: &mut Writer, fold: Fold, first: Seq) -> Result<()> {
    let mut batch = Batch::new(first);
    checkpoint::begin_of_fold(&mut batch, &fold);
    let mut resume_at = Some(0);
    while let Some(key) = resume_at {
        if batch.size() > FULL_BATCH_BYTES {
            writer.commit(&mut batch)?;
            batch.reset(batch.next_seq());
        }
        resume_at = checkpoint::add_runs_of_fold(&mut batch, &fold, key);
    }
    batch.checkpoint = Some(first);
    writer.commit(&mut batch)
}
