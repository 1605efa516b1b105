//! Which files make up a log, and where in them a position lies.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::Seq;
use super::batch::Batch;
use super::directory::Directory;
use super::folder::{Folder, header_error, read_header_bytes};
use super::format::{BatchKind, SegmentHeader, SegmentId};
use super::manifest::{Manifest, Segment};
use super::reader::Reader;
use crate::error::{Error, IoContext, Result};
use crate::fs::{File, read_range};

const OPEN_SEGMENTS: usize = 64;

/// The readable part of a log. In the writer's process it grows after each sync, never before.
#[derive(Clone)]
pub(crate) struct View(Arc<Shared>);

struct Shared {
    folder: Folder,
    log_id: u128,
    extent: RwLock<Extent>,
    /// Most recently used first.
    open: Mutex<VecDeque<Arc<OpenSegment>>>,
}

struct Extent {
    manifest: Manifest,
    active_directory: Directory,
    next_seq: Seq,
    rewrites: u64,
}

pub(super) struct OpenSegment {
    pub header: SegmentHeader,
    pub path: PathBuf,
    pub file: Box<dyn File>,
    sealed_directory: OnceLock<Directory>,
}

/// A block of a segment, and the positions that it answers for.
pub(super) struct Place {
    pub segment: Arc<OpenSegment>,
    pub bytes: Range<u64>,
    pub span: Range<Seq>,
    /// Up to here, the segment's bytes do not change any more.
    pub readable_end: u64,
}

/// How far compaction has come.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Shape {
    pub checkpoint: Seq,
    /// Records before this one have been through a whole compaction.
    pub compacted_before: Seq,
    /// From this position on, no record has been taken out.
    pub whole_from: Seq,
    /// The size of the sealed segments before `compacted_before`, and of those after it.
    pub compacted_bytes: u64,
    pub later_bytes: u64,
    pub segments: u64,
    /// Grows whenever segments are replaced.
    pub rewrites: u64,
}

impl View {
    pub(super) fn new(
        folder: Folder,
        manifest: Manifest,
        active: Directory,
        next_seq: Seq,
    ) -> Self {
        let log_id = manifest.log_id;
        let extent =
            RwLock::new(Extent { manifest, active_directory: active, next_seq, rewrites: 0 });
        Self(Arc::new(Shared { folder, log_id, extent, open: Mutex::default() }))
    }

    pub fn folder(&self) -> &Folder {
        &self.0.folder
    }

    pub fn log_id(&self) -> u128 {
        self.0.log_id
    }

    /// One past the last readable record.
    pub fn next_seq(&self) -> Seq {
        self.0.extent.read().next_seq
    }

    pub fn reader(&self) -> Reader {
        Reader::new(self.clone())
    }

    pub fn shape(&self) -> Shape {
        let extent = self.0.extent.read();
        let Manifest { checkpoint, compacted_before, ref sealed, .. } = extent.manifest;
        let (compacted, later) =
            sealed.split_at(sealed.partition_point(|segment| segment.first_seq < compacted_before));
        let bytes = |segments: &[Segment]| {
            segments.iter().fold(0, |sum, segment| segment.synced_bytes.saturating_add(sum))
        };
        Shape {
            checkpoint,
            compacted_before,
            whole_from: extent.manifest.whole_from(),
            compacted_bytes: bytes(compacted),
            later_bytes: bytes(later),
            segments: sealed.len() as u64 + 1,
            rewrites: extent.rewrites,
        }
    }

    pub(super) fn sealed_at(&self, seq: Seq) -> Option<(Segment, Range<Seq>)> {
        self.0.extent.read().manifest.sealed_at(seq)
    }

    pub(super) fn extend(&self, batch: &Batch, offset: u64) {
        let mut extent = self.0.extent.write();
        for (seq, start, end) in batch.frames() {
            extent.active_directory.add(seq, offset + start as u64, offset + end as u64);
        }
        extent.next_seq = batch.next_seq();
    }

    pub(super) fn active_directory(&self) -> Vec<u8> {
        self.0.extent.read().active_directory.encode()
    }

    /// Goes by a newer manifest. The end of the view stays where it is.
    pub(super) fn adopt(&self, manifest: Manifest) {
        // Disk space comes back only once nobody has a replaced file open.
        self.0.open.lock().retain(|open| manifest.lists(open.header.segment_id));
        let mut extent = self.0.extent.write();
        if extent.manifest.active.id != manifest.active.id {
            extent.active_directory = Directory::default();
        }
        let is_rewritten = !extent.manifest.segments().all(|known| manifest.lists(known.id));
        extent.rewrites += u64::from(is_rewritten);
        extent.manifest = manifest;
    }

    /// Whether a segment that could not be read has been replaced, here or by a writer in another
    /// process. If so, the view now knows what took its place.
    pub(super) fn was_replaced(&self, id: SegmentId) -> bool {
        if !self.0.extent.read().manifest.lists(id) {
            return true;
        }
        let is_newer = |manifest: &Manifest| {
            manifest.log_id == self.0.log_id
                && !manifest.lists(id)
                && manifest.active.id.number > id.number
        };
        self.0
            .folder
            .read_manifest()
            .ok()
            .flatten()
            .filter(is_newer)
            .map(|newer| self.adopt(newer))
            .is_some()
    }

    pub(super) fn locate(&self, seq: Seq) -> Result<Place> {
        loop {
            let extent = self.0.extent.read();
            let manifest = &extent.manifest;
            if seq == 0 || seq >= extent.next_seq {
                let reason = format!("record {seq} is referred to, but is not in the log");
                return Err(Error::damaged(
                    &self.0.folder.segment_path(manifest.active.id),
                    0,
                    reason,
                ));
            }
            let sealed = manifest.sealed_at(seq);
            let is_active = sealed.is_none();
            let (segment, span) =
                sealed.unwrap_or((manifest.active, manifest.active.first_seq..extent.next_seq));
            let in_active = is_active.then(|| extent.active_directory.find(seq, span.clone()));
            let readable_end =
                if is_active { extent.active_directory.end() } else { segment.synced_bytes };
            let header = manifest.header_of(&segment);
            drop(extent);

            let open = match self.open_segment(header) {
                Err(_) if self.was_replaced(segment.id) => continue,
                open => open?,
            };
            let (bytes, span) = match in_active {
                Some(found) => found,
                None => open.directory(&segment)?.find(seq, span),
            };
            return Ok(Place { segment: open, bytes, span, readable_end });
        }
    }

    fn open_segment(&self, header: SegmentHeader) -> Result<Arc<OpenSegment>> {
        let mut open = self.0.open.lock();
        let cached = open.iter().position(|segment| segment.header == header);
        let segment = match cached.and_then(|index| open.remove(index)) {
            Some(segment) => segment,
            None => {
                let path = self.0.folder.segment_path(header.segment_id);
                let file = match self.0.folder.open_segment(header.segment_id) {
                    // The segments that are kept open may have the descriptors that are lacking.
                    Err(error) if error.is_transient() => {
                        open.clear();
                        self.0.folder.open_segment(header.segment_id)?
                    }
                    file => file?,
                };
                let start = read_header_bytes(&*file).doing("read", &path)?;
                header.check(&start).map_err(|fault| header_error(&path, fault))?;
                Arc::new(OpenSegment { header, path, file, sealed_directory: OnceLock::new() })
            }
        };
        open.push_front(segment.clone());
        open.truncate(OPEN_SEGMENTS);
        Ok(segment)
    }
}

impl OpenSegment {
    fn directory(&self, segment: &Segment) -> Result<&Directory> {
        if let Some(directory) = self.sealed_directory.get() {
            return Ok(directory);
        }
        let offset = segment.directory_offset;
        let bytes =
            read_range(&*self.file, offset, segment.synced_bytes).doing("read", &self.path)?;
        let (_, directory) =
            Directory::in_batch(BatchKind::Directory, &bytes, &self.header, offset).ok_or_else(
                || Error::damaged(&self.path, offset, "the segment's directory is unreadable"),
            )?;
        Ok(self.sealed_directory.get_or_init(|| directory))
    }
}
