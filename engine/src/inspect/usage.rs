use serde::Serialize;

use crate::error::Result;
use crate::history::garbage::Garbage;
use crate::history::record::Header;
use crate::log::{FRAME_HEADER_BYTES, Sieve, View};

/// What a log's room goes to. Sizes are those of records, without batch headers, directories, the
/// zeros laid ahead and the index.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// Segment files.
    pub segments: u64,
    /// Records.
    pub records: u64,
    /// The records of runs that have not been deleted.
    pub run_bytes: u64,
    /// The events of named streams that have not been deleted.
    pub stream_bytes: u64,
    /// The last checkpoint, and what has been noted of schedules and queues since.
    pub checkpoint_bytes: u64,
    /// What has been deleted or superseded, and waits for a compaction.
    pub reclaimable_bytes: u64,
}

impl Usage {
    pub(crate) fn of(view: &View) -> Result<Self> {
        let (shape, mut span) = (view.shape(), 1..view.next_seq());
        let (garbage, mut reader) = (Garbage::before(view, span.end)?, view.reader());
        let mut usage = Self { segments: shape.segments, ..Self::default() };
        while let Some(seq) = reader.next_in(&mut span)? {
            let body = reader.read(seq)?.body;
            let share = match (Header::peek(body), garbage.keeps(seq, body)) {
                (Some(Header::Stream { .. }), true) => &mut usage.stream_bytes,
                (_, true) => &mut usage.run_bytes,
                (Some(Header::Run { .. } | Header::Stream { .. } | Header::Deletion(_)), _) => {
                    &mut usage.reclaimable_bytes
                }
                _ if seq >= shape.checkpoint => &mut usage.checkpoint_bytes,
                _ => &mut usage.reclaimable_bytes,
            };
            *share += (FRAME_HEADER_BYTES + body.len()) as u64;
            usage.records += 1;
        }
        Ok(usage)
    }

    /// All that a compaction would keep.
    pub fn live_bytes(&self) -> u64 {
        self.run_bytes + self.stream_bytes + self.checkpoint_bytes
    }
}
