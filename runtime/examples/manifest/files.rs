//! Listing, hashing and writing files. There is nothing of Cairnflow in here.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use walkdir::{DirEntry, WalkDir};

/// What one command asks for, with all paths made absolute.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Job {
    pub folder: RawPath,
    pub out: RawPath,
    log: RawPath,
}

impl Job {
    pub fn new(folder: &Path, out: Option<&Path>, log: &Path) -> Result<Self, String> {
        let about = |path: &Path, error: io::Error| format!("{}: {error}", RawPath::from(path));
        let folder = fs::read_dir(folder)
            .and_then(|_| folder.canonicalize())
            .map_err(|error| about(folder, error))?;
        let out = out.map_or_else(|| folder.join("manifest.sha256"), Path::to_owned);
        let out = resolve_file(&out).map_err(|error| about(&out, error))?;
        let log = fs::create_dir_all(log)
            .and_then(|()| log.canonicalize())
            .map_err(|error| about(log, error))?;
        if folder.starts_with(&log) {
            return Err("FOLDER must not be the log, or lie inside it".to_owned());
        }
        Ok(Self {
            folder: folder.as_path().into(),
            out: out.as_path().into(),
            log: log.as_path().into(),
        })
    }

    /// The same for every command with this folder and output.
    pub fn id(&self) -> String {
        let paths = [self.folder.bytes(), self.out.bytes()];
        format!("manifest-{}", &hex(&Sha256::digest(paths.join(&0)))[..16])
    }

    /// The regular files, sorted, relative to the folder. Links are not followed. A folder that
    /// cannot be read is listed too, so that it is reported as a file that cannot be would.
    pub fn list(&self) -> Vec<RawPath> {
        let (folder, own) = (self.folder.to_path(), [self.out.to_path(), self.log.to_path()]);
        let is_wanted = |entry: &DirEntry| {
            let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
            let is_build_output = entry.file_name() == "target" && entry.file_type().is_dir();
            !is_hidden && !is_build_output && own.iter().all(|own| own != entry.path())
        };
        let mut files = Vec::new();
        for entry in WalkDir::new(&folder)
            .min_depth(1)
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_wanted)
        {
            let path = match &entry {
                Ok(entry) => Some(entry.path()).filter(|_| entry.file_type().is_file()),
                Err(error) => Some(error.path().unwrap_or(&folder)),
            };
            files.extend(path.and_then(|path| path.strip_prefix(&folder).ok()).map(RawPath::from));
        }
        files
    }
}

/// The real path of a file that need not exist yet, in a folder that must.
fn resolve_file(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.parent(), path.file_name()) {
        _ if path.is_file() => path.canonicalize(),
        (Some(parent), Some(name)) if !path.exists() => Ok(parent.canonicalize()?.join(name)),
        _ => Err(io::Error::other("it is not a regular file")),
    }
}

pub fn sha256(path: &Path) -> io::Result<String> {
    let (mut file, mut hasher, mut buffer) = (File::open(path)?, Sha256::new(), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hex(&hasher.finalize())),
            count => hasher.update(&buffer[..count]),
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Writes the whole file anew, so doing it twice is the same as doing it once.
pub fn write_manifest(out: &Path, hashes: &[(RawPath, String)]) -> io::Result<()> {
    let mut text = Vec::new();
    for (path, digest) in hashes {
        // sha256sum takes "-" for its input, and marks a line whose name has escapes.
        let name = if path.bytes() == b"-" { b"./-" } else { path.bytes() };
        let escape = |&byte: &u8| match byte {
            b'\\' | b'\n' | b'\r' => byte.escape_ascii().collect(),
            _ => vec![byte],
        };
        let escaped: Vec<u8> = name.iter().flat_map(escape).collect();
        write!(text, "{}{digest}  ", if escaped == name { "" } else { "\\" })?;
        text.extend(escaped);
        text.push(b'\n');
    }
    let mut file = File::create(out)?;
    file.write_all(&text)?;
    file.sync_all()
}

/// A path as JSON. File names need not be UTF-8.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum RawPath {
    Text(String),
    Bytes(Vec<u8>),
}

impl RawPath {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }

    pub fn to_path(&self) -> PathBuf {
        #[cfg(unix)]
        return <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(self.bytes()).into();
        #[cfg(not(unix))]
        return String::from_utf8_lossy(self.bytes()).into_owned().into();
    }
}

impl From<&Path> for RawPath {
    fn from(path: &Path) -> Self {
        path.to_str().map_or_else(
            || Self::Bytes(path.as_os_str().as_encoded_bytes().into()),
            |text| Self::Text(text.into()),
        )
    }
}

/// Control characters are escaped, so that a name stays one line and cannot steer the terminal.
impl std::fmt::Display for RawPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        String::from_utf8_lossy(self.bytes()).chars().try_for_each(|character| {
            match character.is_control() {
                true => write!(f, "{}", character.escape_default()),
                false => write!(f, "{character}"),
            }
        })
    }
}
