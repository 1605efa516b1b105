//! The segmented, append-only log. It stores opaque records under sequence numbers that start at
//! 1, and knows nothing of their meaning. `docs/log-format.md` gives the layout and the crash
//! argument.

mod batch;
mod directory;
mod folder;
mod format;
mod manifest;
mod open;
mod reader;
mod scan;
mod verify;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use batch::Batch;
pub(crate) use folder::Folder;
pub(crate) use format::MAX_RECORD_BYTES;
pub use open::TornTail;
pub(crate) use open::{Locked, Snapshot};
pub(crate) use reader::{Reader, View};
pub(crate) use verify::verify_segments;
pub(crate) use writer::Writer;

/// A record's position in the log. 0 stands for "none".
pub(crate) type Seq = u64;
