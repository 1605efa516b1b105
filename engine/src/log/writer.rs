use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::Seq;
use super::batch::Batch;
use super::folder::Folder;
use super::format::{BatchHeader, BatchKind};
use super::manifest::{Manifest, Segment};
use super::view::View;
use crate::error::{Error, IoContext, Result};
use crate::fs::{File, Lock};

/// Syncing bytes that overwrite zeros needs no metadata write, which makes small batches about a
/// third faster. For large ones, writing everything twice costs more than it saves.
const ZEROS_AHEAD_BYTES: u64 = 256 * 1024;
const SMALL_BATCH_BYTES: u64 = 16 * 1024;

/// A checkpoint brings a directory with it once this share of a segment has been written without one.
const DIRECTORIES_PER_SEGMENT: u64 = 32;

/// The one appender of a log. After any failure it refuses all further work.
pub(crate) struct Writer {
    folder: Folder,
    manifest: Manifest,
    file: Box<dyn File>,
    path: PathBuf,
    view: View,
    /// The end of the last batch.
    end: u64,
    /// The end of the file, zeros included.
    file_end: u64,
    segment_bytes: u64,
    failure: Option<Error>,
    _lock: Lock,
}

impl Writer {
    pub(super) fn new(
        folder: Folder,
        lock: Lock,
        manifest: Manifest,
        file: Box<dyn File>,
        view: View,
        segment_bytes: u64,
    ) -> Self {
        let (end, path) = (manifest.active.synced_bytes, folder.segment_path(manifest.active.id));
        let (file_end, failure) = (end, None);
        Self {
            folder,
            manifest,
            file,
            path,
            view,
            end,
            file_end,
            segment_bytes,
            failure,
            _lock: lock,
        }
    }

    /// Appends the batch, returning once it is durable. After an error its fate is unknown.
    pub fn commit(&mut self, batch: &mut Batch) -> Result<()> {
        self.unless_failed(|writer| writer.append(batch))
    }

    /// Marks the log as closed in good order.
    pub fn close(&mut self) -> Result<()> {
        self.unless_failed(|writer| {
            writer.manifest.active.synced_bytes = writer.end;
            writer.append_last(BatchKind::Close, &[])?;
            writer.folder.write_manifest(&writer.manifest)
        })
    }

    /// Seals all that has been written, and returns the position of the next record.
    pub fn seal(&mut self) -> Result<Seq> {
        self.unless_failed(|writer| if writer.holds_records() { writer.rotate() } else { Ok(()) })?;
        Ok(self.manifest.active.first_seq)
    }

    /// Lists `segment`, whose file is durable, in place of those that answer for `span`.
    pub(super) fn replace(&mut self, span: Range<Seq>, segment: Segment) -> Result<()> {
        self.unless_failed(|writer| {
            let sealed = &mut writer.manifest.sealed;
            let place = |seq| sealed.partition_point(|sealed| sealed.first_seq < seq);
            sealed.splice(place(span.start)..place(span.end), [segment]);
            writer.publish_manifest()?;
            writer.folder.remove_unlisted(&writer.manifest)
        })
    }

    /// Notes that a compaction has been through all before `horizon`. Copies of torn tails go too,
    /// since they can hold bytes of what was deleted.
    pub(super) fn end_compaction(&mut self, horizon: Seq) -> Result<()> {
        self.unless_failed(|writer| {
            let (folder, torn) = (&writer.folder, writer.folder.torn_dir());
            folder.remove_unlisted(&writer.manifest)?;
            folder.remove_all(&torn, folder.list(&torn)?)?;
            writer.manifest.compacted_before = horizon;
            writer.publish_manifest()
        })
    }

    /// A failed sync is never retried: a second one can succeed although the data is gone.
    fn unless_failed(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn append(&mut self, batch: &mut Batch) -> Result<()> {
        let size = batch.size() as u64;
        if self.holds_records() && self.end + size > self.segment_bytes {
            self.rotate()?;
        }
        let start = self.end;
        let bytes = batch.seal(&self.manifest.header_of(&self.manifest.active), start);
        let bytes =
            bytes.ok_or(std::io::ErrorKind::FileTooLarge.into()).doing("write", &self.path)?;
        self.write(bytes)?;
        if self.end > self.file_end {
            self.file_end = self.end;
            if size <= SMALL_BATCH_BYTES && self.folder.fs.blocks() {
                self.lay_zeros()?;
            }
        }
        self.folder.sync_file(&*self.file, &self.path)?;
        self.view.extend(batch, start);
        if let Some(checkpoint) = batch.checkpoint {
            let unlisted_bytes = self.end.saturating_sub(self.manifest.active.directory_offset);
            if unlisted_bytes > self.segment_bytes / DIRECTORIES_PER_SEGMENT {
                self.append_directory(BatchKind::PartialDirectory)?;
            }
            self.manifest.checkpoint = checkpoint;
            self.manifest.active.synced_bytes = self.end;
            self.publish_manifest()?;
        }
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_at(bytes, self.end).doing("write", &self.path)?;
        self.end += bytes.len() as u64;
        self.folder.counters.appended_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    fn lay_zeros(&mut self) -> Result<()> {
        let count = ZEROS_AHEAD_BYTES.min(self.segment_bytes.saturating_sub(self.end));
        self.file.write_at(&vec![0; count as usize], self.end).doing("write", &self.path)?;
        self.file_end += count;
        Ok(())
    }

    /// Until the manifest names the new segment, a crash leaves the old one active, and a
    /// directory batch in the middle of a segment is simply passed over.
    fn rotate(&mut self) -> Result<()> {
        self.append_directory(BatchKind::Directory)?;
        let sealed = Segment { synced_bytes: self.end, ..self.manifest.active };
        let active = Segment::new(sealed.id.number + 1, self.view.next_seq());
        self.file = self.folder.create_segment(&self.manifest.header_of(&active))?;
        self.path = self.folder.segment_path(active.id);
        (self.end, self.file_end) = (active.synced_bytes, active.synced_bytes);
        self.manifest.sealed.push(sealed);
        self.manifest.active = active;
        self.publish_manifest()
    }

    fn append_directory(&mut self, kind: BatchKind) -> Result<()> {
        let offset = self.end;
        self.append_last(kind, &self.view.active_directory())?;
        self.manifest.active.directory_offset = offset;
        Ok(())
    }

    fn holds_records(&self) -> bool {
        self.view.next_seq() > self.manifest.active.first_seq
    }

    fn publish_manifest(&mut self) -> Result<()> {
        self.folder.write_manifest(&self.manifest)?;
        self.view.adopt(self.manifest.clone());
        Ok(())
    }

    /// Appends a batch without records, and drops the zeros after it.
    fn append_last(&mut self, kind: BatchKind, body: &[u8]) -> Result<()> {
        let header = BatchHeader::describing(kind, self.view.next_seq(), 0, body)
            .encode(&self.manifest.header_of(&self.manifest.active), self.end);
        self.write(&[&header, body].concat())?;
        self.file_end = self.end;
        self.file.truncate(self.end).doing("truncate", &self.path)?;
        self.folder.sync_file(&*self.file, &self.path)
    }
}
