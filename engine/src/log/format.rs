//! The byte layout of segment headers, batch headers and record frames. Integers are
//! little-endian.

use super::Seq;

pub(super) const VERSION: u32 = 1;
pub(super) const SEGMENT_HEADER_BYTES: usize = 60;
/// No version's segment header is longer, and each ends with its checksum.
pub(super) const MAX_SEGMENT_HEADER_BYTES: usize = 4096;
pub(super) const BATCH_HEADER_BYTES: usize = 36;
pub(crate) const FRAME_HEADER_BYTES: usize = 16;
pub(crate) const MAX_RECORD_BYTES: usize = 1 << 30;

/// Leaves room for all arithmetic on sequence numbers and ids.
pub(super) const LARGEST_NUMBER: u64 = 1 << 62;

pub(super) const SEGMENT_MAGIC: [u8; 8] = *b"CAIRNSEG";
/// Read as a frame's length this exceeds `MAX_RECORD_BYTES`, so the two cannot be confused.
pub(super) const BATCH_MAGIC: [u8; 4] = *b"BAT\xC4";

/// Reads fixed-width fields off the front of a slice.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    pub fn u128(&mut self) -> Option<u128> {
        self.take().map(u128::from_le_bytes)
    }
}

/// Splits off a trailing checksum, if it matches.
pub(super) fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(body)
}

pub(super) fn push_checksum(bytes: &mut Vec<u8>) {
    let checksum = crc32fast::hash(bytes);
    bytes.extend(checksum.to_le_bytes());
}

/// Why a file's header was refused.
#[derive(Debug, PartialEq)]
pub(super) enum HeaderFault {
    Damaged(&'static str),
    Unsupported { version: u32, flags: u32 },
}

/// Checks the magic, checksum, version and flags that segment headers and manifests share, and
/// returns the fields after them.
pub(super) fn open_envelope(bytes: &[u8], magic: [u8; 8]) -> Result<Fields<'_>, HeaderFault> {
    let unreadable = || HeaderFault::Damaged("the header is cut short or fails its checksum");
    let mut fields = Fields(checked(bytes).ok_or_else(unreadable)?);
    if fields.take() != Some(magic) {
        return Err(HeaderFault::Damaged("the file does not begin with the expected magic"));
    }
    match (fields.u32().ok_or_else(unreadable)?, fields.u32().ok_or_else(unreadable)?) {
        (VERSION, 0) => Ok(fields),
        (version, flags) => Err(HeaderFault::Unsupported { version, flags }),
    }
}

pub(super) fn begin_envelope(magic: [u8; 8]) -> Vec<u8> {
    [&magic[..], &VERSION.to_le_bytes(), &0u32.to_le_bytes()].concat()
}

/// Names a segment file. No name is used for two contents that a manifest has listed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SegmentId {
    pub number: u64,
    /// How often it has been rewritten.
    pub generation: u64,
}

impl SegmentId {
    pub fn new(number: u64) -> Self {
        Self { number, generation: 0 }
    }

    pub fn next_generation(self) -> Self {
        Self { generation: self.generation + 1, ..self }
    }

    /// Only a rewritten segment can lack records.
    pub fn may_have_gaps(self) -> bool {
        self.generation > 0
    }
}

/// What makes a segment this one and no other.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct SegmentHeader {
    pub log_id: u128,
    pub segment_id: SegmentId,
    pub first_seq: Seq,
}

impl SegmentHeader {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = begin_envelope(SEGMENT_MAGIC);
        bytes.extend(self.log_id.to_le_bytes());
        bytes.extend(self.segment_id.number.to_le_bytes());
        bytes.extend(self.segment_id.generation.to_le_bytes());
        bytes.extend(self.first_seq.to_le_bytes());
        push_checksum(&mut bytes);
        bytes
    }

    /// `file` must reach to [`MAX_SEGMENT_HEADER_BYTES`], or to its end, for a later version's
    /// header to be told from damage.
    pub fn decode(file: &[u8]) -> Result<Self, HeaderFault> {
        let header = file.get(..SEGMENT_HEADER_BYTES).unwrap_or_default();
        let mut fields = open_envelope(header, SEGMENT_MAGIC)
            .map_err(|fault| later_header(file).unwrap_or(fault))?;
        let mut read = || {
            let log_id = fields.u128()?;
            let segment_id = SegmentId { number: fields.u64()?, generation: fields.u64()? };
            Some(Self { log_id, segment_id, first_seq: fields.u64()? })
        };
        let is_possible = |header: &Self| (1..LARGEST_NUMBER).contains(&header.first_seq);
        read().filter(is_possible).ok_or(HeaderFault::Damaged("the header is malformed"))
    }

    /// Checks that `file` begins with this very header.
    pub fn check(&self, file: &[u8]) -> Result<(), HeaderFault> {
        if Self::decode(file)? == *self {
            Ok(())
        } else {
            Err(HeaderFault::Damaged("the segment is not the one that the manifest lists"))
        }
    }
}

/// The refusal of a sound segment header that has another version or flags, whatever its length.
fn later_header(file: &[u8]) -> Option<HeaderFault> {
    let mut fields = Fields(file.strip_prefix(&SEGMENT_MAGIC)?);
    let version = fields.u32()?;
    let flags = fields.u32()?;
    if (version, flags) == (VERSION, 0) {
        return None;
    }
    let shortest = file.len() - fields.0.len();
    let longest = file.len().min(MAX_SEGMENT_HEADER_BYTES);
    let is_sound = (shortest..=longest).any(|length| checked(&file[..length]).is_some());
    is_sound.then_some(HeaderFault::Unsupported { version, flags })
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum BatchKind {
    Records,
    /// Marks a clean close, and so proves that the batch before it was synced.
    Close,
    /// Ends a sealed segment with its directory.
    Directory,
    /// Follows a checkpoint with the directory so far, and seals nothing.
    PartialDirectory,
    /// Written by a later release.
    Unknown(u32),
}

impl BatchKind {
    fn of_code(code: u32) -> Self {
        match code {
            0 => Self::Records,
            1 => Self::Close,
            2 => Self::Directory,
            3 => Self::PartialDirectory,
            code => Self::Unknown(code),
        }
    }

    fn code(self) -> u32 {
        match self {
            Self::Records => 0,
            Self::Close => 1,
            Self::Directory => 2,
            Self::PartialDirectory => 3,
            Self::Unknown(code) => code,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct BatchHeader {
    pub kind: BatchKind,
    pub count: u32,
    pub first_seq: Seq,
    pub body_bytes: u64,
    pub body_checksum: u32,
}

impl BatchHeader {
    pub fn describing(kind: BatchKind, first_seq: Seq, count: u32, body: &[u8]) -> Self {
        let (body_bytes, body_checksum) = (body.len() as u64, crc32fast::hash(body));
        Self { kind, count, first_seq, body_bytes, body_checksum }
    }

    pub fn encode(&self, segment: &SegmentHeader, offset: u64) -> [u8; BATCH_HEADER_BYTES] {
        let mut bytes = [0; BATCH_HEADER_BYTES];
        bytes[..4].copy_from_slice(&BATCH_MAGIC);
        bytes[4..8].copy_from_slice(&self.kind.code().to_le_bytes());
        bytes[8..12].copy_from_slice(&self.count.to_le_bytes());
        bytes[12..20].copy_from_slice(&self.first_seq.to_le_bytes());
        bytes[20..28].copy_from_slice(&self.body_bytes.to_le_bytes());
        bytes[28..32].copy_from_slice(&self.body_checksum.to_le_bytes());
        let checksum = placed_checksum(segment, offset, &bytes[..32]);
        bytes[32..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Decodes the header at the front of `bytes`, if it was written for this very place.
    pub fn decode(bytes: &[u8], segment: &SegmentHeader, offset: u64) -> Option<Self> {
        let mut fields = Fields(bytes);
        if fields.take()? != BATCH_MAGIC {
            return None;
        }
        let header = Self {
            kind: BatchKind::of_code(fields.u32()?),
            count: fields.u32()?,
            first_seq: fields.u64()?,
            body_bytes: fields.u64()?,
            body_checksum: fields.u32()?,
        };
        (fields.u32()? == placed_checksum(segment, offset, &bytes[..32])).then_some(header)
    }

    /// The body at the front of `bytes`, if it is whole.
    pub fn body<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let body = bytes.get(..usize::try_from(self.body_bytes).ok()?)?;
        (crc32fast::hash(body) == self.body_checksum).then_some(body)
    }
}

/// Salting with the place keeps a copy of a header, in a payload or a stale sector, from passing.
fn placed_checksum(segment: &SegmentHeader, offset: u64, header: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&segment.log_id.to_le_bytes());
    hasher.update(&segment.segment_id.number.to_le_bytes());
    hasher.update(&segment.segment_id.generation.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(header);
    hasher.finalize()
}

/// One record as stored: body length, checksum, sequence number, body.
#[derive(Debug, Clone, Copy)]
pub(super) struct Frame<'a> {
    pub seq: Seq,
    pub checksum: u32,
    /// All of it, as stored.
    pub bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Delimits the frame at the front of `bytes` without checking it.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (body_bytes, checksum) = (fields.u32()? as usize, fields.u32()?);
        if body_bytes > MAX_RECORD_BYTES {
            return None;
        }
        let bytes = bytes.get(..FRAME_HEADER_BYTES + body_bytes)?;
        Some(Self { seq: fields.u64()?, checksum, bytes })
    }

    /// The frames of a batch's body, as far as they can be delimited.
    pub fn all_in(mut body: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            Self::parse(body).inspect(|frame| body = &body[frame.bytes.len()..])
        })
    }

    pub fn body(&self) -> &'a [u8] {
        &self.bytes[FRAME_HEADER_BYTES..]
    }

    pub fn expected_checksum(&self, log_id: u128) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(log_id as u32);
        hasher.update(&self.bytes[8..]);
        hasher.finalize()
    }

    pub fn is_intact(&self, log_id: u128) -> bool {
        self.checksum == self.expected_checksum(log_id)
    }
}
