//! Reading a sealed segment whole, with every check.

use std::ops::Range;

use super::Seq;
use super::folder::Folder;
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, Frame, SEGMENT_HEADER_BYTES, SegmentHeader,
};
use super::manifest::Segment;
use super::open::scan_file;
use super::view::View;
use crate::error::{Error, Result};

/// A sealed segment that has been found sound.
pub(super) struct Sealed {
    pub bytes: Vec<u8>,
    header: SegmentHeader,
}

impl Sealed {
    pub fn read(
        folder: &Folder,
        log_id: u128,
        segment: &Segment,
        span: &Range<Seq>,
    ) -> Result<Self> {
        let header = SegmentHeader { log_id, segment_id: segment.id, first_seq: segment.first_seq };
        let bytes = folder.read_segment(segment.id)?;
        let scan = scan_file(folder, &bytes, &header, segment.synced_bytes)?;
        let ends_with_directory = scan.last_batch.as_ref().is_some_and(|(header, range)| {
            header.kind == BatchKind::Directory
                && range.start as u64 == segment.directory_offset
                && bytes[range.start + BATCH_HEADER_BYTES..range.end] == scan.directory.encode()
        });
        let reason = if scan.end != bytes.len() || scan.end as u64 != segment.synced_bytes {
            "the sealed segment does not end where the manifest says"
        } else if scan.next_seq != span.end {
            "the next segment does not continue this one's sequence"
        } else if !ends_with_directory {
            "the segment's directory does not match its records"
        } else {
            return Ok(Self { bytes, header });
        };
        Err(Error::damaged(&folder.segment_path(segment.id), scan.end as u64, reason))
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        frames_in(&self.bytes, self.header)
    }
}

/// The frames of a segment, or of its beginning, that a scan has found sound.
pub(super) fn frames_in(bytes: &[u8], segment: SegmentHeader) -> impl Iterator<Item = Frame<'_>> {
    let mut at = SEGMENT_HEADER_BYTES;
    let batches = std::iter::from_fn(move || {
        let header = BatchHeader::decode(&bytes[at..], &segment, at as u64)?;
        let start = at + BATCH_HEADER_BYTES;
        at = start + header.body_bytes as usize;
        Some((header.kind, &bytes[start..at]))
    });
    batches
        .filter(|(kind, _)| *kind == BatchKind::Records)
        .flat_map(|(_, body)| Frame::all_in(body))
}

/// Checks every checksum and sequence number of the sealed segments. Taking the snapshot checked
/// the active one.
pub(crate) fn verify_segments(view: &View) -> Result<()> {
    let mut seq = 1;
    while let Some((segment, span)) = view.sealed_at(seq).filter(|_| seq < view.next_seq()) {
        match Sealed::read(view.folder(), view.log_id(), &segment, &span) {
            Err(_) if view.was_replaced(segment.id) => {}
            sealed => seq = sealed.map(|_| span.end)?,
        }
    }
    Ok(())
}
