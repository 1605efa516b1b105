//! Backing up, compacting, salvaging and adding to a log from outside its worker. These calls block, and need
//! no workflow code.

mod append;
mod backup;
mod compact;
mod deleted;
mod import;
mod salvage;
mod triage;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use append::fork;
pub use backup::BackedUp;
pub(crate) use backup::back_up_folder;
pub use compact::{Compacted, compact};
pub use import::import;
pub use salvage::{AffectedRun, Harm, Salvaged};

use crate::error::{Error, Result};
use crate::fs::{FileSystem, OsFs, access};
use crate::index::refuse_unlocked_worker;
pub use crate::log::Loss;
use crate::log::{Folder, Locked};

/// Copies a log into a new or empty folder, also while its worker is writing or compacting.
///
/// The copy holds all that was acknowledged before the call, and nothing that was deleted before it.
/// Every byte is checked on the way.
/// To restore it, open it: it is a log, as a crash at that moment would have left it.
pub fn backup(log: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<BackedUp> {
    back_up_folder(&real_folder(log.as_ref())?, &real_folder(to.as_ref())?.path)
}

/// Copies all that is provably intact from a damaged log into a new or empty folder, and says which
/// runs have suffered. The original is only read. No worker should be writing to it.
pub fn salvage(log: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<Salvaged> {
    salvage::salvage(&real_folder(log.as_ref())?, &real_folder(to.as_ref())?)
}

/// Like [`salvage()`], on another file system.
#[doc(hidden)]
pub fn salvage_on(
    fs: impl FileSystem,
    log: impl AsRef<Path>,
    to: impl AsRef<Path>,
) -> Result<Salvaged> {
    let fs = Arc::new(fs);
    salvage::salvage(&Folder::new(fs.clone(), log.as_ref()), &Folder::new(fs, to.as_ref()))
}

/// Locks a log for a change from outside its worker, creating it under `new_log_id` if need be.
fn lock(log: &Folder, new_log_id: u128) -> Result<Locked> {
    // The worker might not be able to open this user's new files.
    if let Some(owner) = access::foreign_owner(&log.segments_dir()) {
        let reason = format!(
            "{:?} belongs to the user {owner}; run this as that user, or as root",
            log.path
        );
        return Err(Error::invalid("user", reason));
    }
    refuse_unlocked_worker(log)?;
    Locked::open(log.clone(), new_log_id)
}

/// Resolves links and `..` as far as the path exists, so that paths can be compared.
fn real_folder(path: &Path) -> Result<Folder> {
    let path = std::path::absolute(path).map_err(|error| Error::invalid("folder", error))?;
    let resolve = |known: &Path| {
        Some(
            known
                .canonicalize()
                .ok()?
                .components()
                .chain(path.strip_prefix(known).ok()?.components())
                .collect(),
        )
    };
    let resolved: Option<PathBuf> = path.ancestors().find_map(resolve);
    Ok(Folder::new(Arc::new(OsFs), resolved.as_ref().unwrap_or(&path)))
}
