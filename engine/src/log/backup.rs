//! Copying a log while its writer goes on.

use std::collections::BTreeSet;

use super::Seq;
use super::draft::Draft;
use super::folder::Folder;
use super::format::{SegmentHeader, SegmentId};
use super::manifest::{Manifest, Segment};
use super::open::{Snapshot, look_again, read_active};
use super::remains::UNKNOWN_RECORDS;
use super::sealed::{Sealed, frames_in};
use crate::error::{Error, Result};

/// Copies the log as it was at one moment, checking every byte. Returns the position of the first
/// record that the copy lacks, and the copy's size. Its manifest is written last.
pub(crate) fn back_up(from: &Folder, to: &Folder) -> Result<(Seq, u64)> {
    let mut manifest = Snapshot::take(from)?.manifest;
    let (copying, mut copied) = (to.begin_copy(from)?, BTreeSet::new());
    // Compaction can replace segments meanwhile. The copy must hold those of one manifest, and what
    // has been copied serves again if the next one lists it.
    let end = loop {
        match copy_segments(from, to, &mut manifest, &mut copied) {
            Err(damage @ Error::Damaged { .. }) => {
                let newer = Snapshot::take(from)?.manifest;
                if newer.log_id != manifest.log_id
                    || manifest.segments().all(|old| newer.lists(old.id))
                {
                    return Err(damage);
                }
                manifest = newer;
            }
            end => break end?,
        }
    };
    copying.finish(&manifest)?;
    Ok((end, manifest.segments().map(|segment| segment.synced_bytes).sum()))
}

fn copy_segments(
    from: &Folder,
    to: &Folder,
    manifest: &mut Manifest,
    copied: &mut BTreeSet<SegmentId>,
) -> Result<Seq> {
    // The active segment is read first, since a compaction seals it and may soon replace it.
    let (active, scan) = look_again(|| read_active(from, manifest))?;
    for (segment, next) in manifest.sealed.iter().zip(manifest.segments().skip(1)) {
        if !copied.contains(&segment.id) {
            let sealed =
                Sealed::read(from, manifest.log_id, segment, &(segment.first_seq..next.first_seq))?;
            to.write_file(&to.segment_path(segment.id), &sealed.bytes)?;
            copied.insert(segment.id);
        }
    }
    // The original goes on to hand out cursors, which must not come to mean something else here.
    let (header, resume_at) =
        (manifest.header_of(&manifest.active), scan.next_seq + UNKNOWN_RECORDS);
    let mut last = Draft::new(SegmentHeader {
        segment_id: SegmentId { generation: 1, ..header.segment_id },
        ..header
    });
    frames_in(&active[..scan.end], header).for_each(|frame| last.push(&frame));
    manifest.sealed.push(last.write(to, resume_at)?);
    manifest.active = Segment::new(header.segment_id.number + 1, resume_at);
    to.create_segment(&manifest.header_of(&manifest.active))?;
    Ok(scan.next_seq)
}
