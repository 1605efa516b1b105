use std::ops::Range;

use super::Seq;
use super::format::{BATCH_HEADER_BYTES, BatchHeader, BatchKind, Fields, SegmentHeader};

/// A block is at most this long, unless it is a single longer frame.
const BLOCK_BYTES: u64 = 4096;

/// A sparse map from sequence numbers to the blocks of a segment that hold them.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Directory(Vec<Block>);

#[derive(Debug, Clone, Copy, PartialEq)]
struct Block {
    first_seq: Seq,
    start: u64,
    bytes: u32,
}

impl Directory {
    /// Adds the next frame. Frames are at most 1 GiB long, so a block's length fits 32 bits.
    pub fn add(&mut self, seq: Seq, start: u64, end: u64) {
        match self.0.last_mut() {
            Some(block) if end - block.start <= BLOCK_BYTES => {
                block.bytes = (end - block.start) as u32;
            }
            _ => self.0.push(Block { first_seq: seq, start, bytes: (end - start) as u32 }),
        }
    }

    /// The bytes that hold `seq` if any do, and the part of `span` that they answer for. Before
    /// the first block there are no bytes.
    pub fn find(&self, seq: Seq, span: Range<Seq>) -> (Range<u64>, Range<Seq>) {
        let after = self.0.partition_point(|block| block.first_seq <= seq);
        let end =
            self.0.get(after).map_or(span.end, |next| next.first_seq.clamp(seq + 1, span.end));
        match self.0[..after].last() {
            Some(block) => (
                block.start..block.start.saturating_add(block.bytes.into()),
                block.first_seq.clamp(span.start, seq)..end,
            ),
            None => (0..0, span.start..end),
        }
    }

    /// Where the last frame ends.
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |block| block.start.saturating_add(block.bytes.into()))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.0.len() * 20);
        for block in &self.0 {
            bytes.extend(block.first_seq.to_le_bytes());
            bytes.extend(block.start.to_le_bytes());
            bytes.extend(block.bytes.to_le_bytes());
        }
        bytes
    }

    /// Reads the directory batch at the front of `bytes`, which lie at `offset` of the segment.
    pub fn in_batch(
        kind: BatchKind,
        bytes: &[u8],
        segment: &SegmentHeader,
        offset: u64,
    ) -> Option<(BatchHeader, Self)> {
        let header =
            BatchHeader::decode(bytes, segment, offset).filter(|header| header.kind == kind)?;
        Some((header, Self::decode(header.body(&bytes[BATCH_HEADER_BYTES..])?)?))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let mut blocks = Vec::with_capacity(bytes.len() / 20);
        while !fields.0.is_empty() {
            blocks.push(Block {
                first_seq: fields.u64()?,
                start: fields.u64()?,
                bytes: fields.u32()?,
            });
        }
        Some(Self(blocks))
    }
}
