//! Telling whether a path still names a file that is open.

use std::fs::File;
use std::io;
use std::path::Path;

/// A file's device and inode. No other file can have them while it is open.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct FileId(u64, u64);

#[cfg(unix)]
impl FileId {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::in_metadata(&file.metadata()?))
    }

    /// The id and the size of the file at `path`.
    pub fn at(path: &Path) -> io::Result<(Self, u64)> {
        // Asking for a file's times, as `metadata` does, has Linux keep them exactly from then on.
        // That made the next write and sync a third slower.
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
            let wanted = StatxFlags::INO | StatxFlags::SIZE;
            if let Ok(found) = statx(CWD, path, AtFlags::empty(), wanted) {
                let device = makedev(found.stx_dev_major, found.stx_dev_minor);
                return Ok((Self(device, found.stx_ino), found.stx_size));
            }
        }
        let metadata = std::fs::metadata(path)?;
        Ok((Self::in_metadata(&metadata), metadata.len()))
    }

    fn in_metadata(metadata: &std::fs::Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        Self(metadata.dev(), metadata.ino())
    }
}

/// Stable Rust has no file ids here, so any file at the path passes.
#[cfg(not(unix))]
impl FileId {
    pub fn of(_: &File) -> io::Result<Self> {
        Ok(Self(0, 0))
    }

    pub fn at(path: &Path) -> io::Result<(Self, u64)> {
        Ok((Self(0, 0), std::fs::metadata(path)?.len()))
    }
}
