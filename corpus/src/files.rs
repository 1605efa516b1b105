//! Where releases are kept, and how their files are read and written.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use walkdir::WalkDir;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("releases")
}

/// The folders directly in `folder`, sorted.
pub fn folders_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut folders: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    folders.sort();
    assert!(!folders.is_empty(), "{folder:?} is empty");
    folders
}

/// The folder of each release.
pub fn releases() -> Vec<PathBuf> {
    folders_in(&root())
}

/// The folder of one release.
pub fn release(version: &str) -> PathBuf {
    root().join(version)
}

/// The folder that `scripts/record-corpus` records into.
pub fn recording_target() -> PathBuf {
    std::env::var_os("CAIRNFLOW_RECORD_INTO").expect("run scripts/record-corpus").into()
}

/// Creates a folder to record into, and refuses one that exists.
pub fn create_new(folder: &Path) {
    if let Err(error) = fs::create_dir(folder) {
        panic!("cannot record into {folder:?}, and a corpus is never recorded again: {error}");
    }
}

/// The paths of all files under `folder`, relative to it and sorted.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = WalkDir::new(folder).sort_by_file_name().into_iter().map(Result::unwrap);
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.path().strip_prefix(folder).unwrap().to_owned())
        .collect()
}

/// Copies a log's manifest and segments. The index is left out, since it is rebuilt from them.
pub fn copy_log(from: &Path, to: &Path) {
    fs::create_dir_all(to.join("segments")).unwrap();
    for file in files_under(from) {
        if file.starts_with("segments") || file == Path::new("manifest") {
            fs::copy(from.join(&file), to.join(&file)).unwrap();
        }
    }
}

/// Reads a gzip file.
pub fn read_compressed(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    GzDecoder::new(File::open(path).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

/// Writes a gzip file that does not exist yet.
pub fn write_compressed(path: &Path, bytes: &[u8]) {
    let mut encoder = GzEncoder::new(File::create_new(path).unwrap(), Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap();
}
