//! The index's files. `index` may be a link or a volume that holds other things too, so only names
//! that sled or the outline use are ever changed.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::outline;
use crate::fs::{FileSystem, OsFs, access, draw_if_needed};

const DATA: &str = "db";
const SETTINGS: &str = "conf";
const BLOBS: &str = "blobs";
const SETTINGS_START: &[u8] = b"segment_size: ";

/// Creates the folder of one store within `index`, and `index` itself, where sled would make them
/// readable by all.
pub(super) fn create(dir: &Path) -> io::Result<()> {
    for dir in dir.parent().into_iter().chain([dir]) {
        if dir.is_file() {
            move_aside(dir)?;
        }
        match OsFs.create_subdir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => created?,
        }
    }
    if !is_store(dir)? {
        for file in [dir.join(DATA), dir.join(SETTINGS)] {
            if file.metadata().is_ok_and(|entry| entry.len() > 0) {
                move_aside(&file)?;
            }
        }
    }
    Ok(())
}

fn move_aside(file: &Path) -> io::Result<()> {
    let mut number = 1;
    let mut aside = file.with_extension("moved");
    while aside.symlink_metadata().is_ok() {
        number += 1;
        aside = file.with_extension(format!("moved-{number}"));
    }
    tracing::warn!(?file, to = ?aside, "moving a file that is in the index's way");
    OsFs.rename(file, &aside)
}

/// Gives the files that sled has made the owner of their folder, and no more access than it has.
pub(super) fn restrict(dir: &Path) -> io::Result<()> {
    // A folder comes before what it holds.
    for path in own_entries(dir)?.iter().rev() {
        match access::take_after_folder(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            restricted => restricted?,
        }
    }
    Ok(())
}

/// Removes one store, and its folder unless that holds something else.
pub(super) fn remove(dir: &Path) -> io::Result<()> {
    if !is_store(dir)? {
        return Ok(());
    }
    let entries = own_entries(dir)?;
    for path in &entries {
        if path.ends_with(BLOBS) {
            remove_dir_if_empty(path);
        } else {
            OsFs.remove(path)?;
        }
    }
    if !entries.is_empty() {
        OsFs.sync_dir(dir)?;
    }
    remove_dir_if_empty(dir);
    Ok(())
}

/// Durably removes every store in `index` but `kept`.
pub(super) fn remove_others(index: &Path, kept: Option<&Path>) -> io::Result<()> {
    for dir in list(index)? {
        if Some(dir.as_path()) != kept {
            remove(&dir)?;
        }
    }
    if index.is_dir() { OsFs.sync_dir(index) } else { Ok(()) }
}

fn remove_dir_if_empty(dir: &Path) {
    // Whatever the reason that it stays, none of our data is in it.
    drop(std::fs::remove_dir(dir));
}

/// Names prove nothing: a number may be a year, and anyone may have a `db` and a `conf`.
fn is_store(dir: &Path) -> io::Result<bool> {
    if name_of(dir).parse::<u64>().is_err() {
        return Ok(false);
    }
    if dir.join(outline::FILE_NAME).is_file() && dir.join(DATA).is_file() {
        return Ok(true);
    }
    let settings = dir.join(SETTINGS);
    if !settings.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    match draw_if_needed(|| File::open(&settings)) {
        // We can read all that we have written.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return Ok(false),
        file => file?.take(SETTINGS_START.len() as u64).read_to_end(&mut start)?,
    };
    Ok(start == SETTINGS_START)
}

/// Whether a sled in any process has one of the stores open.
pub(super) fn is_in_use(index: &Path) -> bool {
    let is_locked = |dir: &PathBuf| {
        let data = File::open(dir.join(DATA));
        data.is_ok_and(|data| matches!(data.try_lock(), Err(std::fs::TryLockError::WouldBlock)))
    };
    list(index)
        .unwrap_or_default()
        .iter()
        .filter(|dir| is_store(dir).unwrap_or(false))
        .any(is_locked)
}

/// The size of one store's files.
pub(super) fn size(dir: &Path) -> u64 {
    let entries = own_entries(dir).unwrap_or_default();
    entries.iter().filter_map(|path| path.metadata().ok()).map(|entry| entry.len()).sum()
}

/// The free room on the file system of `dir`, where that can be told.
pub(super) fn free_bytes(dir: &Path) -> Option<u64> {
    #[cfg(unix)]
    if let Ok(volume) = rustix::fs::statvfs(dir) {
        // Some file systems do not count.
        return (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize));
    }
    None
}

/// In the order in which they are removed.
fn own_entries(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let blobs = dir.join(BLOBS);
    let mut entries = list(&blobs)?;
    entries.retain(|path| name_of(path).parse::<i64>().is_ok());
    entries.extend(list(dir)?.into_iter().filter(|path| is_snapshot(name_of(path))));
    for name in [outline::DRAFT_NAME, outline::FILE_NAME, DATA, SETTINGS] {
        entries.push(dir.join(name));
    }
    entries.retain(|path| path.symlink_metadata().is_ok_and(|entry| !entry.is_dir()));
    if blobs.is_dir() {
        entries.push(blobs);
    }
    Ok(entries)
}

/// sled names them `snap.` and 16 hexadecimal digits, with a suffix while they are being written.
fn is_snapshot(name: &str) -> bool {
    let mut parts = name.split('.');
    parts.next() == Some("snap")
        && parts.next().is_some_and(|lsn| lsn.len() == 16 && u64::from_str_radix(lsn, 16).is_ok())
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    match OsFs.list(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(Vec::new())
        }
        listing => listing,
    }
}
