use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use super::Seq;
use super::batch::Batch;
use super::folder::{Folder, ManifestFault};
use super::format::{BatchHeader, BatchKind};
use super::manifest::{Manifest, Segment};
use super::view::View;
use crate::error::{Error, IoContext, Result};
use crate::fs::File;

/// Syncing bytes that overwrite zeros needs no metadata write, which makes small batches about a
/// third faster. For large ones, writing everything twice costs more than it saves.
const ZEROS_AHEAD_BYTES: u64 = 256 * 1024;
const SMALL_BATCH_BYTES: u64 = 16 * 1024;
/// A checkpoint brings a directory with it once this share of a segment has been written without one.
const DIRECTORIES_PER_SEGMENT: u64 = 32;
/// A rotation that has failed is tried again after this share of a segment. Each try may leave a
/// directory behind.
const ROTATION_TRIES_PER_SEGMENT: u64 = 8;

/// The outcome of housekeeping. If it failed, the log is as sound as before and the writer goes on.
type Chore = Result<()>;

/// The one appender of a log. Once it cannot be sure of what the disk holds, it refuses all further work.
pub(crate) struct Writer {
    /// Locked.
    folder: Folder,
    manifest: Manifest,
    manifest_file: Box<dyn File>,
    manifest_path: PathBuf,
    file: Box<dyn File>,
    path: PathBuf,
    view: View,
    /// The end of the last batch.
    end: u64,
    /// The end of the file, zeros included.
    file_end: u64,
    segment_bytes: u64,
    /// The size that the active segment should not grow beyond.
    rotate_at: u64,
    failure: Option<Error>,
}

impl Writer {
    pub(super) fn new(
        folder: Folder,
        manifest: Manifest,
        manifest_file: Box<dyn File>,
        file: Box<dyn File>,
        view: View,
        segment_bytes: u64,
    ) -> Self {
        Self {
            path: folder.segment_path(manifest.active.id),
            manifest_path: folder.manifest_path(),
            end: manifest.active.synced_bytes,
            file_end: manifest.active.synced_bytes,
            folder,
            manifest,
            manifest_file,
            file,
            view,
            segment_bytes,
            rotate_at: segment_bytes,
            failure: None,
        }
    }

    /// Appends the batch, returning once it is durable. After an error its fate is unknown.
    pub fn commit(&mut self, batch: &mut Batch) -> Result<()> {
        self.unless_failed(|writer| writer.append(batch))
    }

    /// Fails unless the folder may still be changed on this writer's behalf.
    pub fn check(&mut self) -> Result<()> {
        self.unless_failed(|_| Ok(()))
    }

    /// Marks the log as closed in good order.
    pub fn close(&mut self) -> Result<()> {
        self.unless_failed(|writer| {
            writer.manifest.active.synced_bytes = writer.end;
            writer.append_last(BatchKind::Close, &[])?;
            writer.publish(writer.manifest.clone())?
        })
    }

    /// Seals all that has been written, and returns the position of the next record.
    pub fn seal(&mut self) -> Result<Seq> {
        self.check()?;
        if self.holds_records() {
            self.unless_failed(Self::rotate)??;
        }
        Ok(self.manifest.active.first_seq)
    }

    /// Lists `segment`, whose file is durable, in place of those that answer for `span`.
    pub(super) fn replace(&mut self, span: Range<Seq>, segment: Segment) -> Result<()> {
        let mut manifest = self.manifest.clone();
        let place = |seq| manifest.sealed.partition_point(|sealed| sealed.first_seq < seq);
        let replaced = place(span.start)..place(span.end);
        manifest.sealed.splice(replaced, [segment]);
        let switched = self.unless_failed(|writer| writer.publish(manifest))?;
        // That is the originals, or else the copy, whose room a nearly full disk needs.
        let removed = self.folder.remove_unlisted(&self.manifest);
        switched.and(removed)
    }

    /// Notes that a compaction has been through all before `horizon`. Copies of torn tails go too,
    /// since they can hold bytes of what was deleted.
    pub(super) fn end_compaction(&mut self, horizon: Seq) -> Result<()> {
        self.check()?;
        self.folder.remove_unlisted(&self.manifest)?;
        self.folder.remove_torn_tails()?;
        let manifest = Manifest { compacted_before: horizon, ..self.manifest.clone() };
        self.unless_failed(|writer| writer.publish(manifest))?
    }

    /// A failed sync is never retried: a second one can succeed although the data is gone.
    fn unless_failed<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let outcome = self.check_files().and_then(|()| work(self));
        self.failure = outcome.as_ref().err().cloned();
        outcome
    }

    /// A write to a file that has been removed succeeds, and is lost. So is one beside a second
    /// writer, which shows by the manifest: every release replaces that as it opens a log.
    fn check_files(&mut self) -> Result<()> {
        let is_in_place = match self.file.size_if_at(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            size => size.doing("check", &self.path)?.is_some_and(|size| size >= self.end),
        };
        if !is_in_place {
            return tampered(&self.path, "it was removed, moved, replaced or cut short");
        }
        match self.manifest_file.size_if_at(&self.manifest_path) {
            Ok(Some(_)) => Ok(()),
            Ok(None) => {
                tampered(&self.manifest_path, "it was replaced, perhaps by a second writer,")
            }
            // Stopping now would leave a log that needs a salvage.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                tracing::warn!(file = ?self.manifest_path, "the manifest was removed; writing it again");
                self.publish(self.manifest.clone())?
            }
            Err(error) => Err(error).doing("check", &self.manifest_path),
        }
    }

    fn append(&mut self, batch: &mut Batch) -> Result<()> {
        let size = batch.size() as u64;
        if self.holds_records()
            && self.end + size > self.rotate_at
            && let Err(error) = self.rotate()?
        {
            tracing::warn!(%error, "the log cannot begin a new segment, and goes on in the old one");
            self.rotate_at = self.end + size + self.segment_bytes / ROTATION_TRIES_PER_SEGMENT;
        }
        let start = self.end;
        let bytes = batch.seal(&self.manifest.header_of(&self.manifest.active), start);
        let bytes = bytes.ok_or(ErrorKind::FileTooLarge.into()).doing("write", &self.path)?;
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
            self.note_checkpoint(checkpoint)?;
        }
        Ok(())
    }

    fn note_checkpoint(&mut self, checkpoint: Seq) -> Result<()> {
        let unlisted_bytes = self.end.saturating_sub(self.manifest.active.directory_offset);
        if unlisted_bytes > self.segment_bytes / DIRECTORIES_PER_SEGMENT {
            self.manifest.active.directory_offset =
                self.append_directory(BatchKind::PartialDirectory)?;
        }
        // If this manifest is not written, the next one has the checkpoint. Compaction relies on that.
        self.manifest.checkpoint = checkpoint;
        self.manifest.active.synced_bytes = self.end;
        if let Err(error) = self.publish(self.manifest.clone())? {
            tracing::warn!(%error, "the manifest does not name the last checkpoint yet");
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
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let count = ZEROS_AHEAD_BYTES.min(self.segment_bytes.saturating_sub(self.end));
        match self.file.write_at(&vec![0; count as usize], self.end) {
            // They are only for speed, and there may still be room for batches.
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge) => {}
            laid => laid.doing("write", &self.path)?,
        }
        self.file_end += count;
        Ok(())
    }

    /// Until the manifest names the new segment, the old one stays active, and a directory batch in
    /// the middle of a segment is simply passed over.
    fn rotate(&mut self) -> Result<Chore> {
        let active = Segment::new(self.manifest.active.id.number + 1, self.view.next_seq());
        // First, since the directory takes away the zeros that a full disk still lets us write into.
        let file = match self.folder.create_segment(&self.manifest.header_of(&active)) {
            Ok(file) => file,
            Err(error) => return Ok(Err(error)),
        };
        let directory_offset = self.append_directory(BatchKind::Directory)?;
        let mut manifest = self.manifest.clone();
        manifest.sealed.push(Segment {
            synced_bytes: self.end,
            directory_offset,
            ..manifest.active
        });
        manifest.active = active;
        if let Err(error) = self.publish(manifest)? {
            return Ok(Err(error));
        }
        self.file = file;
        self.path = self.folder.segment_path(active.id);
        self.end = active.synced_bytes;
        self.file_end = active.synced_bytes;
        self.rotate_at = self.segment_bytes;
        Ok(Ok(()))
    }

    /// Returns where it begins.
    fn append_directory(&mut self, kind: BatchKind) -> Result<u64> {
        let offset = self.end;
        self.append_last(kind, &self.view.active_directory())?;
        Ok(offset)
    }

    fn holds_records(&self) -> bool {
        self.view.next_seq() > self.manifest.active.first_seq
    }

    /// Makes `manifest` the log's.
    fn publish(&mut self, manifest: Manifest) -> Result<Chore> {
        match self.folder.write_manifest(&manifest) {
            Ok(file) => self.manifest_file = file,
            Err(ManifestFault::Unchanged(error)) => return Ok(Err(error)),
            Err(ManifestFault::Uncertain(error)) => return Err(error),
        }
        self.view.adopt(manifest.clone());
        self.manifest = manifest;
        Ok(Ok(()))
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

fn tampered(path: &Path, what: &str) -> Result<()> {
    let message = format!("{what} while the engine was running");
    Err(io::Error::new(ErrorKind::NotFound, message)).doing("go on writing", path)
}
