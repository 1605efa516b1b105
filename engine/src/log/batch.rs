use super::Seq;
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, FRAME_HEADER_BYTES, Frame, SegmentHeader,
};

/// Records that become durable together or not at all, encoded in place as they are added.
pub(crate) struct Batch {
    bytes: Vec<u8>,
    first_seq: Seq,
    /// Where each frame starts in `bytes`.
    starts: Vec<usize>,
    /// Where recovery may begin once this batch is durable.
    pub checkpoint: Option<Seq>,
}

impl Batch {
    pub fn new(first_seq: Seq) -> Self {
        Self { bytes: vec![0; BATCH_HEADER_BYTES], first_seq, starts: Vec::new(), checkpoint: None }
    }

    /// Empties the batch for reuse.
    pub fn reset(&mut self, first_seq: Seq) {
        const KEPT_BYTES: usize = 1 << 20;
        self.bytes.truncate(BATCH_HEADER_BYTES);
        self.bytes.shrink_to(KEPT_BYTES);
        self.starts.clear();
        self.first_seq = first_seq;
        self.checkpoint = None;
    }

    /// Begins a record. Its body is whatever is added to [`Batch::body`] until the next begins.
    pub fn begin_record(&mut self) -> Seq {
        let seq = self.next_seq();
        self.starts.push(self.bytes.len());
        self.bytes.extend([0; 8]);
        self.bytes.extend(seq.to_le_bytes());
        seq
    }

    pub fn body(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub fn first_seq(&self) -> Seq {
        self.first_seq
    }

    pub fn next_seq(&self) -> Seq {
        self.first_seq + self.starts.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The size of the record being added to.
    pub fn last_record_size(&self) -> usize {
        self.starts.last().map_or(0, |start| self.bytes.len() - start)
    }

    /// Each record's sequence number and range within the batch.
    pub(super) fn frames(&self) -> impl Iterator<Item = (Seq, usize, usize)> {
        let ends = self.starts.iter().skip(1).copied().chain([self.bytes.len()]);
        (self.first_seq..).zip(&self.starts).zip(ends).map(|((seq, &start), end)| (seq, start, end))
    }

    /// Fills in lengths and checksums for a write at `offset`. `None` if a record is too long.
    pub(super) fn seal(&mut self, segment: &SegmentHeader, offset: u64) -> Option<&[u8]> {
        for (index, &start) in self.starts.iter().enumerate() {
            let end = self.starts.get(index + 1).copied().unwrap_or(self.bytes.len());
            let frame = &mut self.bytes[start..end];
            let body_bytes = u32::try_from(frame.len() - FRAME_HEADER_BYTES).ok()?;
            frame[..4].copy_from_slice(&body_bytes.to_le_bytes());
            let checksum = Frame::parse(frame)?.expected_checksum(segment.log_id);
            frame[4..8].copy_from_slice(&checksum.to_le_bytes());
        }
        let count = u32::try_from(self.starts.len()).ok()?;
        let (head, body) = self.bytes.split_at_mut(BATCH_HEADER_BYTES);
        let header = BatchHeader::describing(BatchKind::Records, self.first_seq, count, body);
        head.copy_from_slice(&header.encode(segment, offset));
        Some(&self.bytes)
    }
}
