//! A small file system that can really be filled.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::Result;

/// Filling a larger one would most likely harm someone else.
const MAX_VOLUME_BYTES: u64 = 1 << 30;

pub struct Volume(TempDir);

impl Volume {
    pub fn within(dir: &Path) -> Result<Self> {
        let found = rustix::fs::statvfs(dir)?;
        if found.f_blocks.saturating_mul(found.f_frsize) > MAX_VOLUME_BYTES {
            return Err(format!("{dir:?} is on a file system of over 1 GiB").into());
        }
        Ok(Self(tempfile::tempdir_in(dir)?))
    }

    pub fn log(&self) -> PathBuf {
        self.0.path().join("log")
    }

    pub fn backup(&self, number: usize) -> PathBuf {
        self.0.path().join(format!("backup-{number}"))
    }

    /// Copies all to a folder that outlives the mount.
    pub fn rescue(&self) -> Result<PathBuf> {
        let copy = tempfile::Builder::new().prefix("cairnflow-soak-").tempdir()?.keep();
        Command::new("cp").arg("-R").arg(self.0.path().join(".")).arg(&copy).status()?;
        Ok(copy)
    }

    /// Takes all the room but `spared_bytes`, until the file is dropped.
    pub fn fill(&self, spared_bytes: u64) -> Result<File> {
        let mut ballast = tempfile::tempfile_in(self.0.path())?;
        let zeros = vec![0; 1 << 20];
        loop {
            match ballast.write_all(&zeros) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::StorageFull => break,
                Err(error) => return Err(error.into()),
            }
        }
        ballast.set_len(ballast.metadata()?.len().saturating_sub(spared_bytes))?;
        Ok(ballast)
    }
}

/// Runs this command again in namespaces of its own, where mounting takes no privilege and the mount
/// ends with the process.
pub fn run_again_on_tmpfs() -> Result<()> {
    const SCRIPT: &str = r#"mount -t tmpfs -o size=96m tmpfs "$0" && exec "$@" --volume "$0""#;
    let mount_point = tempfile::tempdir()?;
    let status = Command::new("unshare")
        .args(["--map-root-user", "--mount", "sh", "-c", SCRIPT])
        .arg(mount_point.path())
        .arg(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .status()
        .map_err(|error| format!("cannot run `unshare`, so give a --volume: {error}"))?;
    if status.success() { Ok(()) } else { Err(format!("the soak ended with {status}").into()) }
}
