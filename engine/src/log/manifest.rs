//! The list of segments that must exist, which tells a lost file from one never written.

use std::ops::Range;

use super::Seq;
use super::format::{
    Fields, HeaderFault, LARGEST_NUMBER, SEGMENT_HEADER_BYTES, SegmentHeader, SegmentId,
    begin_envelope, open_envelope, push_checksum,
};

const MAGIC: [u8; 8] = *b"CAIRNMAN";

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Manifest {
    pub log_id: u128,
    /// The record at which recovery may begin; 0 for the start of the log.
    pub checkpoint: Seq,
    /// Records before this one have been through a whole compaction.
    pub compacted_before: Seq,
    pub sealed: Vec<Segment>,
    pub active: Segment,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Segment {
    pub id: SegmentId,
    pub first_seq: Seq,
    /// Bytes known to be synced: all of a sealed segment, a lower bound for the active one.
    pub synced_bytes: u64,
    /// Where its last directory batch starts, or 0. An active segment's covers only what lies before it.
    pub directory_offset: u64,
}

impl Segment {
    pub fn new(number: u64, first_seq: Seq) -> Self {
        Self {
            id: SegmentId::new(number),
            first_seq,
            synced_bytes: SEGMENT_HEADER_BYTES as u64,
            directory_offset: 0,
        }
    }
}

impl Manifest {
    pub fn new(log_id: u128) -> Self {
        Self {
            log_id,
            checkpoint: 0,
            compacted_before: 0,
            sealed: Vec::new(),
            active: Segment::new(1, 1),
        }
    }

    pub fn header_of(&self, segment: &Segment) -> SegmentHeader {
        SegmentHeader { log_id: self.log_id, segment_id: segment.id, first_seq: segment.first_seq }
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sealed.iter().chain([&self.active])
    }

    pub fn lists(&self, id: SegmentId) -> bool {
        self.active.id == id || self.sealed.binary_search_by_key(&id, |segment| segment.id).is_ok()
    }

    /// The sealed segment that answers for `seq`, and all the positions that it answers for.
    pub fn sealed_at(&self, seq: Seq) -> Option<(Segment, Range<Seq>)> {
        let after = self.sealed.partition_point(|sealed| sealed.first_seq <= seq);
        let (segment, next) =
            (self.sealed[..after].last()?, self.sealed.get(after).unwrap_or(&self.active));
        (seq < next.first_seq).then_some((*segment, segment.first_seq..next.first_seq))
    }

    /// From this position on, no record has been taken out.
    pub fn whole_from(&self) -> Seq {
        let last = self.sealed.iter().rfind(|segment| segment.id.may_have_gaps());
        last.and_then(|segment| self.sealed_at(segment.first_seq)).map_or(1, |(_, span)| span.end)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = begin_envelope(MAGIC);
        bytes.extend(self.log_id.to_le_bytes());
        bytes.extend(self.checkpoint.to_le_bytes());
        bytes.extend(self.compacted_before.to_le_bytes());
        for segment in self.segments() {
            let Segment { id, first_seq, synced_bytes, directory_offset } = *segment;
            bytes.extend(
                [id.number, id.generation, first_seq, synced_bytes, directory_offset]
                    .map(u64::to_le_bytes)
                    .concat(),
            );
        }
        push_checksum(&mut bytes);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, HeaderFault> {
        Self::from_fields(open_envelope(bytes, MAGIC)?)
            .filter(Self::is_ordered)
            .ok_or(HeaderFault::Damaged("the list of segments is malformed"))
    }

    fn from_fields(mut fields: Fields<'_>) -> Option<Self> {
        let (log_id, checkpoint, compacted_before) = (fields.u128()?, fields.u64()?, fields.u64()?);
        let mut sealed = Vec::new();
        while !fields.0.is_empty() {
            sealed.push(Segment {
                id: SegmentId { number: fields.u64()?, generation: fields.u64()? },
                first_seq: fields.u64()?,
                synced_bytes: fields.u64()?,
                directory_offset: fields.u64()?,
            });
        }
        let active = sealed.pop()?;
        Some(Self { log_id, checkpoint, compacted_before, sealed, active })
    }

    fn is_ordered(&self) -> bool {
        let is_small = |Segment { id, first_seq, .. }: &Segment| {
            id.number.max(id.generation).max(*first_seq) < LARGEST_NUMBER
        };
        self.segments().next().is_some_and(|first| first.first_seq == 1)
            && self.segments().all(is_small)
            && self
                .segments()
                .is_sorted_by(|a, b| a.first_seq < b.first_seq && a.id.number < b.id.number)
            && !self.active.id.may_have_gaps()
            && self.compacted_before <= self.checkpoint
    }
}
