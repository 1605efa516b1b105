//! Opening a log. Reading comes first and changes nothing; only `Locked::into_writer` repairs.

use std::path::PathBuf;

use serde::Serialize;

use super::Seq;
use super::folder::{Folder, header_error};
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, SEGMENT_HEADER_BYTES, SegmentHeader,
};
use super::manifest::Manifest;
use super::scan::{Scan, scan, scan_from_directory, written_end};
use super::view::View;
use super::writer::Writer;
use crate::error::{Error, IoContext, Result};
use crate::fs::{Lock, read_range};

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

    fn read(folder: &Folder, read_active: ReadActive) -> Result<Option<Self>> {
        let manifest = folder.read_manifest()?;
        check_segment_files(folder, manifest.as_ref())?;
        let Some(manifest) = manifest else { return Ok(None) };

        let (bytes, scan) = read_active(folder, &manifest)?;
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
        Ok(Some(Self {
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
        }))
    }
}

/// A writer at work can make one look seem damaged: a half-written batch, then a later one; or an
/// old manifest, then other segments. Real damage stays where it is.
pub(super) fn look_again<T>(look: impl Fn() -> Result<T>) -> Result<T> {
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

pub(super) fn read_active(folder: &Folder, manifest: &Manifest) -> Result<(Vec<u8>, Scan)> {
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
    scan(bytes, header, synced_bytes)
        .map_err(|damage| Error::damaged(&path, damage.offset as u64, damage.reason))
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
        let size = folder.open_segment(id)?.size().doing("read", &folder.segment_path(id))?;
        if size > SEGMENT_HEADER_BYTES as u64 {
            let reason =
                format!("the manifest is missing or stale: it does not list segment {}", id.number);
            return Err(Error::damaged(&folder.manifest_path(), 0, reason));
        }
    }
    Ok(())
}

/// A log whose writer's lock is held, and which has not been changed yet.
pub(crate) struct Locked {
    pub snapshot: Snapshot,
    folder: Folder,
    lock: Lock,
}

impl Locked {
    /// Locks the log, creating it under `new_log_id` if the folder holds none.
    pub fn open(folder: Folder, new_log_id: u128) -> Result<Self> {
        if folder.read_manifest()?.is_none() {
            // The index is wiped whenever it is in doubt, so a stranger's must not be adopted.
            let has_index = folder.list(&folder.path)?.contains(&folder.index_dir());
            if has_index && folder.segment_ids()?.is_empty() {
                return Err(Error::NotALog { folder: folder.path });
            }
            folder.create_root()?;
        }
        let lock = folder.lock()?;
        let snapshot = match Snapshot::read(&folder, read_end_of_active)? {
            Some(snapshot) => snapshot,
            None => {
                let manifest = Manifest::new(new_log_id);
                folder.create_dir(&folder.segments_dir())?;
                folder.create_segment(&manifest.header_of(&manifest.active))?;
                folder.write_manifest(&manifest)?;
                Snapshot::take(&folder)?
            }
        };
        Ok(Self { snapshot, folder, lock })
    }

    /// Cuts off any torn tail and makes durable all that was read, ready for appending.
    pub fn into_writer(self, segment_bytes: u64) -> Result<Writer> {
        let Self { snapshot, folder, lock } = self;
        let (mut manifest, end) = (snapshot.manifest, snapshot.sound_end);
        let path = folder.segment_path(manifest.active.id);
        if !snapshot.torn_bytes.is_empty() {
            let dir = folder.torn_dir();
            let checksum = crc32fast::hash(&snapshot.torn_bytes);
            let copy =
                dir.join(format!("{:016}-{end}-{checksum:08x}.bin", manifest.active.id.number));
            folder.create_dir(&dir)?;
            folder.write_file(&copy, &snapshot.torn_bytes)?;
            folder.sync_dir(&dir)?;
            tracing::warn!(segment = ?path, offset = end, kept_in = ?copy, "cut off a torn tail");
        }
        let file = folder.fs.open_writable(&path).doing("open", &path)?;
        file.truncate(end).doing("truncate", &path)?;
        // After a failed sync the page cache may show a batch that the disk lacks, and mark it
        // clean. Only writing it again gets it to the disk.
        let last_batch_start = end - snapshot.last_batch.len() as u64;
        file.write_at(&snapshot.last_batch, last_batch_start).doing("write", &path)?;
        folder.sync_file(&*file, &path)?;
        manifest.active.synced_bytes = end;
        folder.write_manifest(&manifest)?;
        folder.remove_unlisted(&manifest)?;
        Ok(Writer::new(folder, lock, manifest, file, snapshot.view, segment_bytes))
    }
}
