//! Opening a log. Reading comes first and changes nothing; only `Locked::into_writer` repairs.

use std::path::PathBuf;

use serde::Serialize;

use super::Seq;
use super::folder::{Folder, header_error, read_header_bytes};
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, HeaderFault, SEGMENT_HEADER_BYTES, SegmentHeader,
    SegmentId,
};
use super::manifest::Manifest;
use super::scan::{Scan, scan, scan_from_directory, written_end};
use super::view::View;
use super::writer::Writer;
use crate::error::{Error, IoContext, Result};
use crate::fs::read_range;

/// The remains of a write that a crash cut short. Nothing in it was acknowledged.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TornTail {
    /// The segment that it ends.
    #[serde(serialize_with = "crate::error::serialize_path")]
    pub file: PathBuf,
    /// Where it starts.
    pub offset: u64,
    /// How long it is.
    pub bytes: u64,
}

/// A log as it was found at one moment.
pub(crate) struct Snapshot {
    pub view: View,
    pub checkpoint: Seq,
    pub torn_tail: Option<TornTail>,
    /// Whether the last writer closed the log in good order.
    pub closed_cleanly: bool,
    /// Records from here on may not have been synced.
    pub first_unconfirmed: Seq,
    pub(super) manifest: Manifest,
    sound_end: u64,
    last_batch: Vec<u8>,
    torn_bytes: Vec<u8>,
}

impl Snapshot {
    /// Reads a log without locking it.
    pub fn take(folder: &Folder) -> Result<Self> {
        Self::take_with_active(folder).map(|(snapshot, _)| snapshot)
    }

    /// Also returns the sound bytes of the active segment, which a compaction may soon replace.
    pub(super) fn take_with_active(folder: &Folder) -> Result<(Self, Vec<u8>)> {
        look_again(|| Self::read(folder, read_active))?
            .ok_or_else(|| Error::NotALog { folder: folder.path.clone() })
    }

    /// Whether nothing has been written since it was taken. It reads only a few bytes.
    pub fn is_current(&self) -> bool {
        let (folder, active) = (self.view.folder(), &self.manifest.active);
        let has_no_new_batch = || {
            let file = folder.open_segment(active.id).ok()?;
            let next =
                read_range(&*file, self.sound_end, self.sound_end + BATCH_HEADER_BYTES as u64)
                    .ok()?;
            Some(
                BatchHeader::decode(&next, &self.manifest.header_of(active), self.sound_end)
                    .is_none(),
            )
        };
        folder.read_manifest().is_ok_and(|now| now.as_ref() == Some(&self.manifest))
            && has_no_new_batch() == Some(true)
    }

    /// Whether it has all that an earlier one had, in the same files.
    pub fn extends(&self, earlier: &Self) -> bool {
        self.manifest.log_id == earlier.manifest.log_id
            && self.view.next_seq() >= earlier.view.next_seq()
            && earlier.manifest.segments().all(|segment| self.manifest.lists(segment.id))
    }

    fn read(folder: &Folder, read_active: ReadActive) -> Result<Option<(Self, Vec<u8>)>> {
        let manifest = folder.read_manifest()?;
        check_segment_files(folder, manifest.as_ref())?;
        let Some(manifest) = manifest else { return Ok(None) };

        let (mut bytes, scan) = read_active(folder, &manifest)?;
        if manifest.checkpoint >= scan.next_seq {
            let reason = "the checkpoint lies past the end of the log";
            return Err(Error::damaged(&folder.manifest_path(), 0, reason));
        }
        let torn_bytes = bytes.get(scan.end..written_end(&bytes)).unwrap_or_default().to_vec();
        let torn_tail = (!torn_bytes.is_empty()).then(|| TornTail {
            file: folder.segment_path(manifest.active.id),
            offset: scan.end as u64,
            bytes: torn_bytes.len() as u64,
        });
        let last_header = scan.last_batch.as_ref().map(|(header, _)| header);
        let vouched_for = scan.end as u64 <= manifest.active.synced_bytes;
        let snapshot = Self {
            checkpoint: manifest.checkpoint,
            torn_tail,
            closed_cleanly: last_header.is_some_and(|header| header.kind == BatchKind::Close),
            first_unconfirmed: last_header
                .filter(|_| !vouched_for)
                .map_or(scan.next_seq, |header| header.first_seq),
            sound_end: scan.end as u64,
            last_batch: scan.last_batch.map_or_else(Vec::new, |(_, range)| bytes[range].to_vec()),
            torn_bytes,
            view: View::new(folder.clone(), manifest.clone(), scan.directory, scan.next_seq),
            manifest,
        };
        bytes.truncate(scan.end);
        Ok(Some((snapshot, bytes)))
    }
}

/// A writer at work can make one look seem damaged: a half-written batch, then a later one; or an
/// old manifest, then other segments. Real damage stays where it is.
fn look_again<T>(look: impl Fn() -> Result<T>) -> Result<T> {
    const LOOKS: usize = 64;
    let mut outcome = look();
    for _ in 1..LOOKS {
        let Err(previous @ Error::Damaged { .. }) = &outcome else { break };
        let again = look();
        if again.as_ref().is_err_and(|error| error.to_string() == previous.to_string()) {
            break;
        }
        outcome = again;
    }
    outcome
}

type ReadActive = fn(&Folder, &Manifest) -> Result<(Vec<u8>, Scan)>;

/// Reads only what follows the active segment's last directory, if that is sound. The bytes before it
/// come as zeros, and are checked when they are read, as those of sealed segments are.
fn read_end_of_active(folder: &Folder, manifest: &Manifest) -> Result<(Vec<u8>, Scan)> {
    let (active, header) = (&manifest.active, manifest.header_of(&manifest.active));
    let from_directory = || {
        let offset = usize::try_from(active.directory_offset).ok().filter(|offset| *offset > 0)?;
        let file = folder.open_segment(active.id).ok()?;
        header.check(&read_range(&*file, 0, SEGMENT_HEADER_BYTES as u64).ok()?).ok()?;
        let end = read_range(&*file, offset as u64, u64::MAX).ok().filter(|end| !end.is_empty())?;
        let mut bytes = vec![0; offset + end.len()];
        bytes[offset..].copy_from_slice(&end);
        let scan = scan_from_directory(&bytes, offset, &header, active.synced_bytes)?;
        Some((bytes, scan))
    };
    from_directory().map_or_else(|| read_active(folder, manifest), Ok)
}

fn read_active(folder: &Folder, manifest: &Manifest) -> Result<(Vec<u8>, Scan)> {
    let bytes = folder.read_segment(manifest.active.id)?;
    let scan = scan_file(
        folder,
        &bytes,
        &manifest.header_of(&manifest.active),
        manifest.active.synced_bytes,
    )?;
    Ok((bytes, scan))
}

pub(super) fn scan_file(
    folder: &Folder,
    bytes: &[u8],
    header: &SegmentHeader,
    synced_bytes: u64,
) -> Result<Scan> {
    let path = folder.segment_path(header.segment_id);
    header.check(bytes).map_err(|fault| header_error(&path, fault))?;
    scan(bytes, header, synced_bytes).map_err(|fault| fault.in_file(&path))
}

/// Every listed segment must exist. An unlisted one may only be what a compaction left behind, or
/// a rotation's empty beginning.
fn check_segment_files(folder: &Folder, manifest: Option<&Manifest>) -> Result<()> {
    let present = folder.segment_ids()?;
    let mut listed = manifest.into_iter().flat_map(Manifest::segments);
    if let Some(lost) = listed.find(|segment| present.binary_search(&segment.id).is_err()) {
        return Err(Error::damaged(&folder.segment_path(lost.id), 0, "the segment is missing"));
    }
    let newest = manifest.map_or(0, |manifest| manifest.active.id.number);
    for &id in present.iter().filter(|id| id.number > newest) {
        refuse_later_format(folder, id)?;
        if folder.holds_batches(id)? {
            let reason =
                format!("the manifest is missing or stale: it does not list segment {}", id.number);
            return Err(Error::damaged(&folder.manifest_path(), 0, reason));
        }
    }
    Ok(())
}

/// Damage is left to whatever reads the segment.
fn refuse_later_format(folder: &Folder, id: SegmentId) -> Result<()> {
    let Ok(file) = folder.open_segment(id) else { return Ok(()) };
    match SegmentHeader::decode(&read_header_bytes(&*file).unwrap_or_default()) {
        Err(fault @ HeaderFault::Unsupported { .. }) => {
            Err(header_error(&folder.segment_path(id), fault))
        }
        _ => Ok(()),
    }
}

/// A log whose writer's lock is held, and which has not been changed yet.
pub(crate) struct Locked {
    pub snapshot: Snapshot,
    /// It holds the lock. The snapshot's does not, since readers may outlive the writer.
    folder: Folder,
}

impl Locked {
    /// Locks the log, creating it under `new_log_id` if the folder holds none.
    pub fn open(folder: Folder, new_log_id: u128) -> Result<Self> {
        if folder.read_manifest()?.is_none() {
            // Someone who has an `index` here and no log has most likely named the wrong folder.
            if folder.segment_ids()?.is_empty() && !folder.has_no_index()? {
                return Err(Error::NotALog { folder: folder.path });
            }
            folder.create_root()?;
        }
        let locked = folder.lock()?;
        let snapshot = match Snapshot::read(&folder, read_end_of_active)? {
            Some((snapshot, _)) => snapshot,
            None => {
                let manifest = Manifest::new(new_log_id);
                locked.create_segment(&manifest.header_of(&manifest.active))?;
                locked.write_manifest(&manifest)?;
                Snapshot::take(&folder)?
            }
        };
        // Recovery reads only the newest segments, and must not write beside older ones of a later format.
        for id in folder.segment_ids()? {
            refuse_later_format(&folder, id)?;
        }
        Ok(Self { snapshot, folder: locked })
    }

    /// Cuts off any torn tail and makes durable all that was read, ready for appending.
    pub fn into_writer(self, segment_bytes: u64) -> Result<Writer> {
        let Self { snapshot, folder } = self;
        let mut manifest = snapshot.manifest;
        let end = snapshot.sound_end;
        let path = folder.segment_path(manifest.active.id);
        // First, so that someone who may not write to the log leaves nothing behind.
        let file = folder.fs.open_writable(&path).doing("open", &path)?;
        if !snapshot.torn_bytes.is_empty() {
            let copy = folder.keep_torn_tail(manifest.active.id, end, &snapshot.torn_bytes)?;
            tracing::warn!(segment = ?path, offset = end, kept_in = ?copy, "cut off a torn tail");
        }
        file.truncate(end).doing("truncate", &path)?;
        // After a failed sync the page cache may show a batch that the disk lacks, and mark it
        // clean. Only writing it again gets it to the disk.
        let last_batch_start = end - snapshot.last_batch.len() as u64;
        file.write_at(&snapshot.last_batch, last_batch_start).doing("write", &path)?;
        folder.sync_file(&*file, &path)?;
        manifest.active.synced_bytes = end;
        let manifest_file = folder.write_manifest(&manifest)?;
        if let Err(error) = folder.remove_unlisted(&manifest) {
            tracing::warn!(%error, "a leftover segment stays until the next compaction");
        }
        Ok(Writer::new(folder, manifest, manifest_file, file, snapshot.view, segment_bytes))
    }
}
