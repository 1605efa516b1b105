//! Entries that file systems, desktops and version control put into a folder unasked.

use std::path::Path;

const NAMES: &[&str] = &[
    "lost+found",
    ".zfs",
    ".snapshot",
    ".snapshots",
    "@eaDir",
    ".DS_Store",
    ".fseventsd",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".directory",
    "$RECYCLE.BIN",
    "System Volume Information",
    "desktop.ini",
    "Thumbs.db",
    ".gitignore",
    ".gitkeep",
    ".keep",
];
const PREFIXES: &[&str] = &["._", ".Trash", ".nfs"];

/// A folder that holds nothing else counts as empty. We never change such an entry.
pub(crate) fn is_clutter(path: &Path) -> bool {
    let Some(name) = path.file_name().and_then(|name| name.to_str()) else { return false };
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
