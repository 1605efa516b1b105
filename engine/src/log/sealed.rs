//! Reading a sealed segment whole, with every check.

use std::ops::Range;

use super::Seq;
use super::folder::Folder;
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, SEGMENT_HEADER_BYTES, SegmentHeader,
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

    /// The bodies of its batches of records.
    pub fn batches(&self) -> impl Iterator<Item = &[u8]> {
        let mut at = SEGMENT_HEADER_BYTES;
        let all = std::iter::from_fn(move || {
            let header = BatchHeader::decode(&self.bytes[at..], &self.header, at as u64)?;
            let start = at + BATCH_HEADER_BYTES;
            at = start + header.body_bytes as usize;
            Some((header.kind, &self.bytes[start..at]))
        });
        all.filter(|(kind, _)| *kind == BatchKind::Records).map(|(_, body)| body)
    }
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
