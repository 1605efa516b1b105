//! Segments that are put together from records which exist already, and keep their positions.

use super::Seq;
use super::copying::Copying;
use super::directory::Directory;
use super::folder::Folder;
use super::format::{BATCH_HEADER_BYTES, BatchHeader, BatchKind, Frame, SegmentHeader, SegmentId};
use super::manifest::{Manifest, Segment};
use crate::error::Result;

/// Batch headers are where a salvage finds its footing again.
const BATCH_BYTES: usize = 64 << 10;

/// A sealed segment in the making.
pub(super) struct Draft {
    header: SegmentHeader,
    bytes: Vec<u8>,
    directory: Directory,
    /// Where the batch being filled starts, its first record, and how many it has.
    batch: Option<(usize, Seq, u32)>,
}

impl Draft {
    pub fn new(header: SegmentHeader) -> Self {
        Self { bytes: header.encode(), header, directory: Directory::default(), batch: None }
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn push(&mut self, frame: &Frame<'_>) {
        let (batch_start, _, count) = self.batch.get_or_insert_with(|| {
            self.bytes.extend([0; BATCH_HEADER_BYTES]);
            (self.bytes.len() - BATCH_HEADER_BYTES, frame.seq, 0)
        });
        *count += 1;
        let start = self.bytes.len() as u64;
        self.bytes.extend(frame.bytes);
        self.directory.add(frame.seq, start, self.bytes.len() as u64);
        if self.bytes.len() - *batch_start >= BATCH_BYTES {
            self.end_batch();
        }
    }

    fn end_batch(&mut self) {
        if let Some((start, first_seq, count)) = self.batch.take() {
            let (head, body) = self.bytes[start..].split_at_mut(BATCH_HEADER_BYTES);
            let header = BatchHeader::describing(BatchKind::Records, first_seq, count, body);
            head.copy_from_slice(&header.encode(&self.header, start as u64));
        }
    }

    /// Writes it durably, as the segment that answers for all positions before `end`.
    pub fn write(mut self, folder: &Folder, end: Seq) -> Result<Segment> {
        self.end_batch();
        let (directory_offset, directory) = (self.size(), self.directory.encode());
        let header = BatchHeader::describing(BatchKind::Directory, end, 0, &directory);
        self.bytes.extend(header.encode(&self.header, directory_offset));
        self.bytes.extend(directory);
        let SegmentHeader { segment_id: id, first_seq, .. } = self.header;
        let path = folder.segment_path(id);
        // On a full disk, half a copy would take the room that the log needs.
        folder.write_file(&path, &self.bytes).inspect_err(|_| drop(folder.fs.remove(&path)))?;
        folder.sync_dir(&folder.segments_dir())?;
        Ok(Segment { id, first_seq, synced_bytes: self.size(), directory_offset })
    }
}

/// A log that is being filled with another's records. It becomes a log only when it is finished.
pub(crate) struct NewLog {
    manifest: Manifest,
    draft: Draft,
    segment_bytes: u64,
    copying: Copying,
}

impl NewLog {
    pub fn begin(
        folder: &Folder,
        original: &Folder,
        log_id: u128,
        segment_bytes: u64,
    ) -> Result<Self> {
        let copying = Copying::begin(folder, original)?;
        let manifest = Manifest::new(log_id);
        Ok(Self { draft: Self::draft(&manifest), manifest, segment_bytes, copying })
    }

    fn draft(manifest: &Manifest) -> Draft {
        let id = SegmentId { generation: 1, ..manifest.active.id };
        Draft::new(manifest.header_of(&Segment { id, ..manifest.active }))
    }

    /// Adds a record that [`Remains`](super::Remains) found.
    pub fn push(&mut self, frame: &[u8]) -> Result<()> {
        let Some(frame) = Frame::parse(frame) else { return Ok(()) };
        self.draft.push(&frame);
        if self.draft.size() < self.segment_bytes { Ok(()) } else { self.seal(frame.seq + 1) }
    }

    fn seal(&mut self, end: Seq) -> Result<()> {
        self.manifest.active = Segment::new(self.manifest.active.id.number + 1, end);
        let draft = std::mem::replace(&mut self.draft, Self::draft(&self.manifest));
        self.manifest.sealed.push(draft.write(&self.copying.folder, end)?);
        Ok(())
    }

    /// Writes a file beside the log.
    pub fn attach(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.copying.attach(name, bytes)
    }

    /// Ends the log with one batch that begins at `batch.first_seq()`.
    pub fn finish(mut self, batch: &mut super::Batch) -> Result<()> {
        if batch.first_seq() > self.manifest.active.first_seq {
            self.seal(batch.first_seq())?;
        }
        self.copying.finish(self.manifest, batch).map(drop)
    }
}
