//! Walks a segment's bytes and decides whether what ends the walk is a torn tail or damage.

use std::ops::Range;
use std::path::Path;

use super::Seq;
use super::directory::Directory;
use super::format::{
    BATCH_HEADER_BYTES, BATCH_MAGIC, BatchHeader, BatchKind, Frame, LARGEST_NUMBER,
    SEGMENT_HEADER_BYTES, SegmentHeader,
};
use crate::error::Error;

/// The sound part of a segment.
#[derive(Debug)]
pub(super) struct Scan {
    pub directory: Directory,
    pub next_seq: Seq,
    pub end: usize,
    pub last_batch: Option<(BatchHeader, Range<usize>)>,
}

/// Why a segment cannot be read.
#[derive(Debug, PartialEq)]
pub(super) enum Fault {
    Damage(Damage),
    UnknownBatch { offset: usize, kind: u32 },
}

#[derive(Debug, PartialEq)]
pub(super) struct Damage {
    pub offset: usize,
    pub reason: &'static str,
}

impl From<Damage> for Fault {
    fn from(damage: Damage) -> Self {
        Self::Damage(damage)
    }
}

impl Fault {
    pub fn in_file(self, file: &Path) -> Error {
        match self {
            Self::Damage(Damage { offset, reason }) => Error::damaged(file, offset as u64, reason),
            Self::UnknownBatch { offset, kind } => Error::UnsupportedFormat {
                file: file.to_owned(),
                found: format!("a batch of kind {kind} at offset {offset}"),
                supported: "kinds 0 to 3".to_owned(),
            },
        }
    }
}

/// Walks the batches of a segment whose first `synced_bytes` are known to have been synced.
///
/// The writer begins a batch only after syncing the one before, so at most the last can be torn.
/// A fault is therefore damage if it lies below `synced_bytes` or if any batch header follows it.
pub(super) fn scan(
    bytes: &[u8],
    segment: &SegmentHeader,
    synced_bytes: u64,
) -> Result<Scan, Fault> {
    let (directory, next_seq) = (Directory::default(), segment.first_seq);
    let start = Scan { directory, next_seq, end: SEGMENT_HEADER_BYTES, last_batch: None };
    scan_on(start, bytes, segment, synced_bytes)
}

/// Like [`scan`], but takes the word of the directory at `offset` for all that lies before it. `None`
/// if there is any fault.
pub(super) fn scan_from_directory(
    bytes: &[u8],
    offset: usize,
    segment: &SegmentHeader,
    synced_bytes: u64,
) -> Option<Scan> {
    let (header, directory) = Directory::in_batch(
        BatchKind::PartialDirectory,
        bytes.get(offset..)?,
        segment,
        offset as u64,
    )?;
    let is_possible = directory.end() <= offset as u64
        && (segment.first_seq..LARGEST_NUMBER).contains(&header.first_seq);
    let start = Scan { directory, next_seq: header.first_seq, end: offset, last_batch: None };
    is_possible.then(|| scan_on(start, bytes, segment, synced_bytes).ok())?
}

fn scan_on(
    mut scan: Scan,
    bytes: &[u8],
    segment: &SegmentHeader,
    synced_bytes: u64,
) -> Result<Scan, Fault> {
    let fault = loop {
        let (start, body_start) = (scan.end, scan.end + BATCH_HEADER_BYTES);
        let rest = bytes.get(start..).unwrap_or_default();
        let Some(header) = BatchHeader::decode(rest, segment, start as u64) else {
            break Damage {
                offset: start,
                reason: "a batch header is missing or fails its checksum",
            };
        };
        // Even its being torn is for the release that wrote it to judge.
        if let BatchKind::Unknown(kind) = header.kind {
            return Err(Fault::UnknownBatch { offset: start, kind });
        }
        let Some(body) = header.body(&bytes[body_start..]) else {
            break locate_in_body(bytes, start, &header, segment.log_id);
        };
        // The batch is whole, so no power cut explains a fault from here on.
        if !follows(header.first_seq, scan.next_seq, segment) {
            return Err(Damage { offset: start, reason: "a batch is out of sequence" }.into());
        }
        if header.kind == BatchKind::PartialDirectory && body != scan.directory.encode() {
            return Err(Damage {
                offset: start,
                reason: "a directory does not match the records before it",
            }
            .into());
        }
        scan.next_seq = header.first_seq;
        let frames = if header.kind == BatchKind::Records { body } else { &[] };
        if add_frames(&mut scan, frames, body_start, segment)? != u64::from(header.count) {
            return Err(Damage { offset: start, reason: "a batch miscounts its records" }.into());
        }
        scan.end = body_start + body.len();
        scan.last_batch = Some((header, start..scan.end));
    };
    if (scan.end as u64) < synced_bytes || last_batch_after(bytes, scan.end, segment).is_some() {
        return Err(fault.into());
    }
    Ok(scan)
}

fn follows(seq: Seq, expected: Seq, segment: &SegmentHeader) -> bool {
    seq == expected
        || (segment.segment_id.may_have_gaps() && (expected..LARGEST_NUMBER).contains(&seq))
}

/// Returns how many there are.
fn add_frames(
    scan: &mut Scan,
    body: &[u8],
    base: usize,
    segment: &SegmentHeader,
) -> Result<u64, Damage> {
    let (mut at, mut count) = (0, 0);
    while at < body.len() {
        let frame = Frame::parse(&body[at..])
            .filter(|frame| {
                follows(frame.seq, scan.next_seq, segment) && frame.is_intact(segment.log_id)
            })
            .ok_or(Damage {
                offset: base + at,
                reason: "a record is malformed or out of sequence",
            })?;
        let start = (base + at) as u64;
        scan.directory.add(frame.seq, start, start + frame.bytes.len() as u64);
        scan.next_seq = frame.seq + 1;
        (at, count) = (at + frame.bytes.len(), count + 1);
    }
    Ok(count)
}

/// Narrows a failed batch checksum down to the first bad record.
fn locate_in_body(bytes: &[u8], start: usize, header: &BatchHeader, log_id: u128) -> Damage {
    let mut offset = start + BATCH_HEADER_BYTES;
    for _ in 0..header.count {
        match Frame::parse(&bytes[offset..]).filter(|frame| frame.is_intact(log_id)) {
            Some(frame) => offset += frame.bytes.len(),
            None => {
                return Damage { offset, reason: "a record is cut short or fails its checksum" };
            }
        }
    }
    Damage { offset: start, reason: "a batch is cut short or fails its checksum" }
}

/// Where the last batch header beyond `offset` starts.
pub(super) fn last_batch_after(
    bytes: &[u8],
    offset: usize,
    segment: &SegmentHeader,
) -> Option<usize> {
    (offset + 1..written_end(bytes)).rfind(|&at| {
        bytes[at] == BATCH_MAGIC[0]
            && BatchHeader::decode(&bytes[at..], segment, at as u64).is_some()
    })
}

/// Where the zeros that the writer lays ahead of itself begin.
pub(super) fn written_end(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}
