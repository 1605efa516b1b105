//! Copying a log while its writer goes on.

use std::collections::BTreeSet;

use super::Seq;
use super::folder::Folder;
use super::format::SegmentId;
use super::manifest::Manifest;
use super::open::{Snapshot, look_again, read_active};
use super::sealed::Sealed;
use crate::error::{Error, Result};

/// Copies the log as it was at one moment, checking every byte. Returns the position of the first
/// record that the copy lacks, and the copy's size. Its manifest is written last.
pub(crate) fn back_up(from: &Folder, to: &Folder) -> Result<(Seq, u64)> {
    let mut manifest = Snapshot::take(from)?.manifest;
    let (_lock, mut copied) = (to.begin_copy(from)?, BTreeSet::new());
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
    to.remove_unlisted(&manifest)?;
    to.sync_dir(&to.segments_dir())?;
    to.write_manifest(&manifest)?;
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
    to.write_file(&to.segment_path(manifest.active.id), &active[..scan.end])?;
    manifest.active.synced_bytes = scan.end as u64;
    Ok(scan.next_seq)
}
