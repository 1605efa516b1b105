//! Reading records by sequence number.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::Seq;
use super::batch::Batch;
use super::directory::Directory;
use super::folder::{Folder, header_error};
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, Frame, SEGMENT_HEADER_BYTES, SegmentHeader,
};
use super::manifest::{Manifest, Segment};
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
}

struct OpenSegment {
    header: SegmentHeader,
    path: PathBuf,
    file: Box<dyn File>,
    sealed_directory: OnceLock<Directory>,
}

impl View {
    pub(super) fn new(
        folder: Folder,
        manifest: Manifest,
        active: Directory,
        next_seq: Seq,
    ) -> Self {
        let log_id = manifest.log_id;
        let extent = RwLock::new(Extent { manifest, active_directory: active, next_seq });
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
        Reader { view: self.clone(), block: None }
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

    pub(super) fn rotate(&self, manifest: Manifest) {
        let mut extent = self.0.extent.write();
        extent.manifest = manifest;
        extent.active_directory = Directory::default();
    }

    fn locate(&self, seq: Seq) -> Result<(Arc<OpenSegment>, Range<u64>)> {
        let extent = self.0.extent.read();
        let manifest = &extent.manifest;
        if seq == 0 || seq >= extent.next_seq {
            let reason = format!("record {seq} is referred to, but is not in the log");
            return Err(Error::damaged(&self.0.folder.segment_path(manifest.active.id), 0, reason));
        }
        let is_active = seq >= manifest.active.first_seq;
        let segment = if is_active {
            manifest.active
        } else {
            // The manifest's first segment begins at 1, so some sealed segment holds `seq`.
            manifest.sealed[manifest.sealed.partition_point(|sealed| sealed.first_seq <= seq) - 1]
        };
        let active_block = extent.active_directory.find(seq);
        let header = manifest.header_of(&segment);
        drop(extent);

        let open = self.open_segment(header)?;
        let block = if is_active { active_block } else { open.directory(&segment)?.find(seq) };
        let unlisted =
            || Error::damaged(&open.path, segment.directory_offset, "the directory lacks a record");
        let block = block.ok_or_else(unlisted)?;
        Ok((open, block))
    }

    fn open_segment(&self, header: SegmentHeader) -> Result<Arc<OpenSegment>> {
        let mut open = self.0.open.lock();
        let cached = open.iter().position(|segment| segment.header == header);
        let segment = match cached.and_then(|index| open.remove(index)) {
            Some(segment) => segment,
            None => {
                let path = self.0.folder.segment_path(header.segment_id);
                let file = self.0.folder.open_segment(header.segment_id)?;
                let start =
                    read_range(&*file, 0, SEGMENT_HEADER_BYTES as u64).doing("read", &path)?;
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
        let directory = BatchHeader::decode(&bytes, &self.header, offset)
            .filter(|header| header.kind == BatchKind::Directory)
            .and_then(|header| Directory::decode(header.body(&bytes[BATCH_HEADER_BYTES..])?))
            .ok_or_else(|| {
                Error::damaged(&self.path, offset, "the segment's directory is unreadable")
            })?;
        Ok(self.sealed_directory.get_or_init(|| directory))
    }
}

/// Reads records, keeping the last block so that neighbours cost no further I/O.
pub(crate) struct Reader {
    view: View,
    block: Option<Block>,
}

/// A record that passed its checksum.
pub(crate) struct Stored<'a> {
    pub body: &'a [u8],
    pub checksum: u32,
    pub file: &'a PathBuf,
    pub offset: u64,
}

impl Reader {
    pub fn read(&mut self, seq: Seq) -> Result<Stored<'_>> {
        let block = match self.block.take().filter(|block| block.position(seq).is_some()) {
            Some(block) => block,
            None => Block::read(self.view.locate(seq)?)?,
        };
        self.block.insert(block).record(seq)
    }

    /// An error that places `reason` at record `seq`.
    pub fn damage_at(&mut self, seq: Seq, reason: impl Into<String>) -> Error {
        match self.read(seq) {
            Ok(stored) => Error::damaged(stored.file, stored.offset, reason),
            Err(error) => error,
        }
    }
}

struct Block {
    segment: Arc<OpenSegment>,
    offset: u64,
    bytes: Vec<u8>,
    /// Each frame's claimed sequence number and position, as far as the block could be walked.
    frames: Vec<(Seq, usize)>,
    walked: usize,
}

impl Block {
    fn read((segment, range): (Arc<OpenSegment>, Range<u64>)) -> Result<Self> {
        let bytes =
            read_range(&*segment.file, range.start, range.end).doing("read", &segment.path)?;
        let (mut frames, mut at) = (Vec::with_capacity(32), 0);
        while let Some(rest) = bytes.get(at..) {
            if let Some(frame) = Frame::parse(rest) {
                frames.push((frame.seq, at));
                at += frame.total_bytes();
            } else if let Some(batch) =
                BatchHeader::decode(rest, &segment.header, range.start + at as u64)
            {
                let skipped = if batch.kind == BatchKind::Records { 0 } else { batch.body_bytes };
                at += BATCH_HEADER_BYTES + skipped.min(rest.len() as u64) as usize;
            } else {
                break;
            }
        }
        Ok(Self { segment, offset: range.start, bytes, frames, walked: at })
    }

    fn position(&self, seq: Seq) -> Option<usize> {
        let index = self.frames.binary_search_by_key(&seq, |&(seq, _)| seq).ok()?;
        Some(self.frames[index].1)
    }

    fn intact_frame(&self, at: usize) -> Option<Frame<'_>> {
        Frame::parse(&self.bytes[at..]).filter(|frame| frame.is_intact(self.segment.header.log_id))
    }

    fn record(&self, seq: Seq) -> Result<Stored<'_>> {
        let file = &self.segment.path;
        if let Some(at) = self.position(seq)
            && let Some(frame) = self.intact_frame(at)
        {
            let (body, checksum) = (frame.body(), frame.checksum);
            return Ok(Stored { body, checksum, file, offset: self.offset + at as u64 });
        }
        let mut positions = self.frames.iter().map(|&(_, at)| at);
        let first_bad =
            positions.find(|&at| self.intact_frame(at).is_none()).unwrap_or(self.walked);
        let reason = "a record is cut short or fails its checksum";
        Err(Error::damaged(file, self.offset + first_bad as u64, reason))
    }
}
