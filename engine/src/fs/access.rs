//! Who may read and write what we create.
//!
//! A log holds transcripts, so new folders are private. A new file takes after its folder, so that
//! an operator decides once, on the folder, and so that root leaves nothing that the owner cannot open.

pub(crate) use platform::*;

#[cfg(unix)]
mod platform {
    use std::fs::{self, DirBuilder, Metadata, OpenOptions, Permissions};
    use std::io;
    use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
    use std::path::Path;

    use crate::fs::parent_of;

    const PRIVATE_DIR_MODE: u32 = 0o700;
    const READ_WRITE_BITS: u32 = 0o666;

    pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(PRIVATE_DIR_MODE).create(path)
    }

    /// Creates a file that does not exist yet, with the owner of its folder and no more open than it.
    pub(crate) fn create_new(path: &Path) -> io::Result<fs::File> {
        let folder = fs::metadata(parent_of(path))?;
        let mode = folder.mode() & READ_WRITE_BITS;
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(mode).open(path)?;
        let owner = owner_within(parent_of(path), &folder);
        if owner_of(&file.metadata()?) != owner {
            unless_unprivileged(std::os::unix::fs::fchown(&file, Some(owner.0), Some(owner.1)))?;
        }
        Ok(file)
    }

    /// Gives an entry the owner of its folder, and takes away access that the folder does not grant.
    pub(crate) fn take_after_folder(path: &Path) -> io::Result<()> {
        let folder = fs::metadata(parent_of(path))?;
        let entry = fs::symlink_metadata(path)?;
        if entry.is_symlink() {
            return Ok(());
        }
        let excess = entry.mode() & !folder.mode() & 0o077;
        if excess != 0 {
            let narrowed =
                fs::set_permissions(path, Permissions::from_mode(entry.mode() & !excess));
            unless_unprivileged(narrowed)?;
        }
        let owner = owner_within(parent_of(path), &folder);
        if owner_of(&entry) != owner {
            unless_unprivileged(std::os::unix::fs::lchown(path, Some(owner.0), Some(owner.1)))?;
        }
        Ok(())
    }

    /// The owner of `path`, if files that this process creates could not be given to that user.
    pub(crate) fn foreign_owner(path: &Path) -> Option<u32> {
        let owner = fs::metadata(path).ok()?.uid();
        let user = rustix::process::geteuid();
        // Root can open whatever anyone creates.
        if user.is_root() || owner == 0 || owner == user.as_raw() { None } else { Some(owner) }
    }

    /// The user and the group.
    fn owner_of(entry: &Metadata) -> (u32, u32) {
        (entry.uid(), entry.gid())
    }

    /// Whose a new entry of `dir` should be. A service's log often lies right on a volume that root
    /// owns, and then its `segments/` tells the user.
    fn owner_within(dir: &Path, folder: &Metadata) -> (u32, u32) {
        match fs::symlink_metadata(dir.join("segments")) {
            Ok(segments) if folder.uid() == 0 => (segments.uid(), folder.gid()),
            _ => owner_of(folder),
        }
    }

    /// Only root can give a file away. A service often writes to a volume that root owns, and some
    /// file systems have no owners or modes to set.
    fn unless_unprivileged(outcome: io::Result<()>) -> io::Result<()> {
        use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
        match outcome {
            Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported) => {
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Here a new entry inherits its folder's access list by itself.
#[cfg(not(unix))]
mod platform {
    use std::path::Path;
    use std::{fs, io};

    pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    pub(crate) fn create_new(path: &Path) -> io::Result<fs::File> {
        fs::File::create_new(path)
    }

    pub(crate) fn take_after_folder(_: &Path) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn foreign_owner(_: &Path) -> Option<u32> {
        None
    }
}
