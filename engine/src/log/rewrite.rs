//! Compaction: copying the records that are still wanted out of sealed segments.
//!
//! It goes from the oldest segment to the newest, and each copy takes the place of its originals
//! by one change of the manifest. Neighbours are merged as far as they fit one segment.

use std::ops::Range;

use super::Seq;
use super::draft::Draft;
use super::format::SegmentHeader;
use super::manifest::Segment;
use super::sealed::Sealed;
use super::view::View;
use super::writer::Writer;
use crate::error::Result;

/// Says which records are still wanted.
pub(crate) trait Sieve {
    /// False only if all records in `span` are.
    fn may_drop(&self, span: &Range<Seq>) -> bool;
    fn keeps(&self, seq: Seq, body: &[u8]) -> bool;
}

/// A change that only the writer can make.
pub(crate) type Switch<'a> = &'a mut dyn FnMut(&mut Writer) -> Result<()>;

pub(crate) struct Rewrite {
    view: View,
    /// Where the next segment begins, and the last one ends.
    remaining: Range<Seq>,
    segment_bytes: u64,
    group: Option<Group>,
    pub replaced_segments: u64,
    pub freed_bytes: u64,
}

/// Neighbouring segments that are becoming one.
struct Group {
    draft: Draft,
    span: Range<Seq>,
    segments: u64,
    bytes: u64,
    has_dropped: bool,
}

impl Rewrite {
    /// `horizon` must be where a segment begins, at or before the checkpoint.
    pub fn new(view: View, horizon: Seq, segment_bytes: u64) -> Self {
        Self {
            view,
            remaining: 1..horizon,
            segment_bytes,
            group: None,
            replaced_segments: 0,
            freed_bytes: 0,
        }
    }

    /// Goes through one more segment. Returns false once all are done.
    pub fn step(
        &mut self,
        sieve: &impl Sieve,
        switch: &mut impl FnMut(Switch<'_>) -> Result<()>,
    ) -> Result<bool> {
        let next = self.view.sealed_at(self.remaining.start).filter(|_| !self.remaining.is_empty());
        let Some((segment, span)) = next else {
            self.end_group(switch)?;
            return switch(&mut |writer| writer.end_compaction(self.remaining.end)).map(|()| false);
        };
        self.remaining.start = span.end;
        let is_large = segment.synced_bytes > self.segment_bytes / 2;
        if is_large && !sieve.may_drop(&span) {
            return self.end_group(switch).map(|()| true);
        }
        let sealed = Sealed::read(self.view.folder(), self.view.log_id(), &segment, &span)?;
        let (kept, dropped): (Vec<_>, Vec<_>) =
            sealed.frames().partition(|frame| sieve.keeps(frame.seq, frame.body()));
        if is_large && dropped.is_empty() {
            return self.end_group(switch).map(|()| true);
        }
        let kept_bytes = kept.iter().map(|frame| frame.bytes.len() as u64).sum::<u64>();
        if self
            .group
            .as_ref()
            .is_some_and(|group| group.draft.size() + kept_bytes > self.segment_bytes)
        {
            self.end_group(switch)?;
        }
        let mut group = self.group.take().unwrap_or_else(|| self.begin_group(&segment));
        kept.iter().for_each(|frame| group.draft.push(frame));
        (group.span.end, group.segments) = (span.end, group.segments + 1);
        group.bytes += segment.synced_bytes;
        group.has_dropped |= !dropped.is_empty();
        self.group = Some(group);
        Ok(true)
    }

    fn begin_group(&self, &Segment { id, first_seq, .. }: &Segment) -> Group {
        let segment_id = id.next_generation();
        let draft = Draft::new(SegmentHeader { log_id: self.view.log_id(), segment_id, first_seq });
        Group { draft, span: first_seq..first_seq, segments: 0, bytes: 0, has_dropped: false }
    }

    fn end_group(&mut self, switch: &mut impl FnMut(Switch<'_>) -> Result<()>) -> Result<()> {
        let group = self.group.take().filter(|group| group.has_dropped || group.segments > 1);
        let Some(Group { draft, span, segments, bytes, .. }) = group else { return Ok(()) };
        let copy = draft.write(self.view.folder(), span.end)?;
        self.replaced_segments += segments;
        self.freed_bytes += bytes.saturating_sub(copy.synced_bytes);
        switch(&mut |writer| writer.replace(span.clone(), copy))
    }
}
