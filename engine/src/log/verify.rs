use super::format::{BATCH_HEADER_BYTES, BatchKind};
use super::open::{Snapshot, scan_segment};
use crate::error::{Error, Result};

/// Checks every checksum and sequence number of the sealed segments, and returns how many
/// segments the log has. Taking the snapshot checked the active one.
pub(crate) fn verify_segments(snapshot: &Snapshot) -> Result<usize> {
    let (folder, manifest) = (snapshot.view.folder(), &snapshot.manifest);
    for (segment, next) in manifest.sealed.iter().zip(manifest.segments().skip(1)) {
        let (bytes, scan) = scan_segment(folder, manifest, segment)?;
        let ends_with_directory = scan.last_batch.as_ref().is_some_and(|(header, range)| {
            header.kind == BatchKind::Directory
                && range.start as u64 == segment.directory_offset
                && bytes[range.start + BATCH_HEADER_BYTES..range.end] == scan.directory.encode()
        });
        let reason = if scan.end != bytes.len() || scan.end as u64 != segment.synced_bytes {
            "the sealed segment does not end where the manifest says"
        } else if scan.next_seq != next.first_seq {
            "the next segment does not continue this one's sequence"
        } else if !ends_with_directory {
            "the segment's directory does not match its records"
        } else {
            continue;
        };
        return Err(Error::damaged(&folder.segment_path(segment.id), scan.end as u64, reason));
    }
    Ok(manifest.sealed.len() + 1)
}
