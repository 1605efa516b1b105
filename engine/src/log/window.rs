//! Reading ahead for a reader that goes through a segment in order.

use std::io;

use super::format::SegmentId;
use super::view::Place;
use crate::fs::read_range;

const WINDOW_BYTES: u64 = 64 << 10;
/// So many blocks in a row show that more will be wanted.
const BLOCKS_IN_A_ROW: u32 = 4;
/// Batch headers lie between blocks.
const LARGEST_GAP_BYTES: u64 = 256;

#[derive(Default)]
pub(super) struct Window {
    /// The segment of the last block, and where that ended.
    last: Option<(SegmentId, u64)>,
    in_a_row: u32,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    /// The block's bytes, as far as its file has them.
    pub fn read(&mut self, place: &Place) -> io::Result<Vec<u8>> {
        let (id, block) = (place.segment.header.segment_id, &place.bytes);
        let follows = self.last.replace((id, block.end)).is_some_and(|(last_id, end)| {
            last_id == id && (end..=end.saturating_add(LARGEST_GAP_BYTES)).contains(&block.start)
        });
        self.in_a_row = if follows { self.in_a_row.saturating_add(1) } else { 0 };
        let file = &*place.segment.file;
        if self.in_a_row < BLOCKS_IN_A_ROW || block.end - block.start > WINDOW_BYTES {
            self.bytes = Vec::new();
        } else if self.held(place).is_none() {
            // A fault further on is not this block's.
            let end = place.readable_end.min(block.start.saturating_add(WINDOW_BYTES));
            (self.start, self.bytes) =
                (block.start, read_range(file, block.start, end).unwrap_or_default());
        }
        self.held(place)
            .map_or_else(|| read_range(file, block.start, block.end), |bytes| Ok(bytes.to_vec()))
    }

    fn held(&self, place: &Place) -> Option<&[u8]> {
        let offset = |at: u64| usize::try_from(at.checked_sub(self.start)?).ok();
        self.bytes.get(offset(place.bytes.start)?..offset(place.bytes.end)?)
    }
}
