//! The segmented, append-only log. It stores opaque records under sequence numbers that start at
//! 1 and never change, and knows nothing of their meaning. `docs/log-format.md` gives the layout and the crash
//! argument.

mod backup;
mod batch;
mod copying;
mod directory;
mod draft;
mod folder;
mod format;
mod manifest;
mod open;
mod reader;
mod remains;
mod rewrite;
mod scan;
mod sealed;
mod view;
mod window;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use backup::{Survey, back_up};
pub(crate) use batch::Batch;
pub(crate) use draft::NewLog;
pub(crate) use folder::Folder;
pub(crate) use format::{FRAME_HEADER_BYTES, MAX_RECORD_BYTES};
pub use open::TornTail;
pub(crate) use open::{Locked, Snapshot};
pub(crate) use reader::Reader;
pub use remains::Loss;
pub(crate) use remains::{Remains, Remnant};
pub(crate) use rewrite::{Rewrite, Sieve};
pub(crate) use sealed::verify_segments;
pub(crate) use view::{Shape, View};
pub(crate) use writer::Writer;

/// The size at which a segment is full, unless the user says otherwise.
pub(crate) const SEGMENT_BYTES: u64 = 32 << 20;

/// A record's position in the log. 0 stands for "none".
pub(crate) type Seq = u64;
