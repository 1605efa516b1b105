//! A folder that is being filled with a copy of a log, by a backup or a salvage.

use std::path::PathBuf;

use super::batch::Batch;
use super::folder::Folder;
use super::manifest::Manifest;
use crate::error::{Error, Result};
use crate::fs::is_clutter;

/// A copy under way. Unless it is finished, dropping it removes what was written.
pub(super) struct Copying {
    /// Locked.
    pub folder: Folder,
    attachments: Vec<PathBuf>,
    is_done: bool,
}

impl Copying {
    /// Makes `folder` ready to take a copy of the log in `original`, and locks it.
    pub fn begin(folder: &Folder, original: &Folder) -> Result<Self> {
        if folder.path.starts_with(&original.path) {
            return Err(refusal(folder, "it lies within the log"));
        }
        require_vacant(folder)?;
        folder.create_root()?;
        let folder = folder.lock()?;
        require_vacant(&folder)?;
        Ok(Self { folder, attachments: Vec::new(), is_done: false })
    }

    /// Writes a file beside the log.
    pub fn attach(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.folder.path.join(name);
        self.attachments.push(path.clone());
        self.folder.write_file(&path, bytes).map(drop)
    }

    /// Writes the active segment, with one batch, and then the manifest, which makes the folder a
    /// log. Returns the log's size.
    pub fn finish(mut self, mut manifest: Manifest, batch: &mut Batch) -> Result<u64> {
        let folder = &self.folder;
        let header = manifest.header_of(&manifest.active);
        let mut bytes = header.encode();
        bytes.extend(batch.seal(&header, bytes.len() as u64).unwrap_or_default());
        folder.write_file(&folder.segment_path(header.segment_id), &bytes)?;
        manifest.active.synced_bytes = bytes.len() as u64;
        folder.remove_unlisted(&manifest)?;
        folder.sync_dir(&folder.segments_dir())?;
        folder.write_manifest(&manifest)?;
        self.is_done = true;
        Ok(manifest.segments().map(|segment| segment.synced_bytes).sum())
    }
}

impl Drop for Copying {
    fn drop(&mut self) {
        if self.is_done {
            return;
        }
        let folder = &self.folder;
        let mut written = vec![folder.manifest_path(), folder.manifest_draft_path()];
        written.append(&mut self.attachments);
        for id in folder.segment_ids().unwrap_or_default() {
            written.push(folder.segment_path(id));
        }
        for path in written {
            // The error that ended the copy is the one to report.
            drop(folder.fs.remove(&path));
        }
    }
}

/// It may hold what a fresh volume has, and what a failed copy leaves.
fn require_vacant(folder: &Folder) -> Result<()> {
    let mut entries = folder.list(&folder.path)?;
    entries.retain(|path| *path != folder.lock_path() && *path != folder.segments_dir());
    entries.extend(folder.list(&folder.segments_dir())?);
    match entries.iter().find(|path| !is_clutter(path)) {
        Some(path) => Err(refusal(folder, &format!("it is not empty: it holds {path:?}"))),
        None => Ok(()),
    }
}

fn refusal(folder: &Folder, reason: &str) -> Error {
    Error::invalid(format!("destination {:?}", folder.path), reason)
}
