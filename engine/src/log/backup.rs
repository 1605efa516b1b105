//! Copying a log while its writer goes on. The copy is what a compaction would leave of it, so what
//! was deleted never reaches the destination.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Seq;
use super::batch::Batch;
use super::copying::Copying;
use super::draft::Draft;
use super::folder::Folder;
use super::format::{Frame, SegmentHeader, SegmentId};
use super::manifest::{Manifest, Segment};
use super::open::Snapshot;
use super::remains::UNKNOWN_RECORDS;
use super::rewrite::Sieve;
use super::sealed::{Sealed, frames_in};
use super::view::View;
use crate::error::{Error, Result};

/// What a backup has to know of the records' meaning.
pub(crate) trait Survey: Sized {
    type Sieve: Sieve;

    /// Reads the log, whose last whole checkpoint begins at `checkpoint`.
    fn of(view: &View, checkpoint: Seq) -> Result<Self>;

    fn sieve(&self) -> &Self::Sieve;

    /// Whether a deletion from the position `since` on may name a record in `span`.
    fn has_deleted_since(&self, since: Seq, span: &Range<Seq>) -> bool;

    /// Writes a checkpoint, which stands in for the dropped records that are not deleted.
    fn write_checkpoint(self, batch: &mut Batch);
}

/// Copies the log as it was at one moment, checking every byte. Returns the position of the first
/// record that the copy lacks, and the copy's size. Its manifest is written last.
pub(crate) fn back_up<S: Survey>(from: &Folder, to: &Folder) -> Result<(Seq, u64)> {
    let (mut snapshot, mut active) = Snapshot::take_with_active(from)?;
    let mut backup = Backup { from, copying: Copying::begin(to, from)?, copies: BTreeMap::new() };
    // Compaction can replace segments meanwhile. The copy must hold those of one manifest.
    let (manifest, mut checkpoint) = loop {
        let failure = match backup.copy::<S>(&snapshot, &active) {
            Ok(copied) => break copied,
            Err(error) => error,
        };
        let (newer, newer_active) = Snapshot::take_with_active(from)?;
        if newer.manifest.log_id != snapshot.manifest.log_id || newer.extends(&snapshot) {
            return Err(failure);
        }
        snapshot = newer;
        active = newer_active;
    };
    let bytes = backup.copying.finish(manifest, &mut checkpoint)?;
    Ok((snapshot.view.next_seq(), bytes))
}

struct Backup<'a> {
    from: &'a Folder,
    copying: Copying,
    /// By the id of the original. Each has the end that the log had when it was made.
    copies: BTreeMap<SegmentId, (Segment, Seq)>,
}

impl Backup<'_> {
    /// Copies the snapshot's segments. Returns the manifest and the last batch that complete them.
    fn copy<S: Survey>(&mut self, snapshot: &Snapshot, active: &[u8]) -> Result<(Manifest, Batch)> {
        let original = &snapshot.manifest;
        let end = snapshot.view.next_seq();
        let survey = S::of(&snapshot.view, snapshot.checkpoint)?;
        if snapshot.view.shape().rewrites > 0 {
            // A compaction has overtaken the survey, which may have missed a deletion.
            return Err(Error::Deleted);
        }

        let mut sealed = Vec::new();
        for (segment, next) in original.sealed.iter().zip(original.segments().skip(1)) {
            let span = segment.first_seq..next.first_seq;
            if let Some(&(copy, made_at)) = self.copies.get(&segment.id)
                && !survey.has_deleted_since(made_at, &span)
            {
                sealed.push(copy);
                continue;
            }
            let source = Sealed::read(self.from, original.log_id, segment, &span)?;
            let header = original.header_of(segment);
            let copy = self.write(header, source.frames(), survey.sieve(), span.end)?;
            self.copies.insert(segment.id, (copy, end));
            sealed.push(copy);
        }

        // The original goes on to hand out cursors, which must not come to mean something else here.
        let resume_at = end + UNKNOWN_RECORDS;
        let header = original.header_of(&original.active);
        sealed.push(self.write(header, frames_in(active, header), survey.sieve(), resume_at)?);

        let mut checkpoint = Batch::new(resume_at);
        survey.write_checkpoint(&mut checkpoint);
        let manifest = Manifest {
            log_id: original.log_id,
            checkpoint: resume_at,
            compacted_before: resume_at,
            sealed,
            active: Segment::new(header.segment_id.number + 1, resume_at),
        };
        Ok((manifest, checkpoint))
    }

    /// Writes the wanted frames of one segment as its next generation, which answers up to `end`.
    fn write<'a>(
        &self,
        original: SegmentHeader,
        frames: impl Iterator<Item = Frame<'a>>,
        sieve: &impl Sieve,
        end: Seq,
    ) -> Result<Segment> {
        let segment_id = original.segment_id.next_generation();
        let mut draft = Draft::new(SegmentHeader { segment_id, ..original });
        for frame in frames {
            if sieve.keeps(frame.seq, frame.body()) {
                draft.push(&frame);
            }
        }
        draft.write(&self.copying.folder, end)
    }
}
