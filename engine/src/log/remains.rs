//! Finding the records of a damaged log that are provably intact.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Seq;
use super::folder::{Folder, header_error};
use super::format::{
    BATCH_HEADER_BYTES, BatchHeader, BatchKind, Frame, HeaderFault, LARGEST_NUMBER,
    MAX_SEGMENT_HEADER_BYTES, SEGMENT_HEADER_BYTES, SegmentHeader, SegmentId,
};
use super::manifest::Manifest;
use super::scan::{Fault, last_batch_after, scan};
use crate::error::{Error, IoContext, Result};
use crate::fs::read_range;

/// No segment holds this many records. After a lost end, positions go on this much later, so that
/// no cursor which was handed out comes to mean something else.
pub(super) const UNKNOWN_RECORDS: u64 = 1 << 32;

/// A stretch of a log that could not be read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Loss {
    /// The segment.
    #[serde(serialize_with = "crate::error::serialize_path")]
    pub file: PathBuf,
    /// Where in it the damage begins.
    pub offset: u64,
    /// The sequence numbers of the records that may be lost.
    pub records: Range<u64>,
    /// Whether it is the end of the log, so that nothing says how many there were.
    pub is_open_ended: bool,
}

pub(crate) enum Remnant<'a> {
    Record { seq: Seq, body: &'a [u8], frame: &'a [u8], file: &'a PathBuf, offset: u64 },
    Lost(Loss),
}

/// The segments of a log, as far as the manifest and the files themselves tell.
pub(crate) struct Remains {
    folder: Folder,
    pub log_id: u128,
    pub has_manifest: bool,
    segments: Vec<Part>,
}

struct Part {
    id: SegmentId,
    first_seq: Option<Seq>,
    synced_bytes: u64,
}

impl Remains {
    pub fn find(folder: &Folder) -> Result<Self> {
        let manifest = match folder.read_manifest() {
            Err(Error::Damaged { .. } | Error::Io { .. }) => None,
            manifest => manifest?,
        };
        let listed = manifest.iter().flat_map(Manifest::segments);
        let mut segments: Vec<_> = listed
            .map(|segment| Part {
                id: segment.id,
                first_seq: Some(segment.first_seq),
                synced_bytes: segment.synced_bytes,
            })
            .collect();
        let (mut log_id, newest) = (
            manifest.as_ref().map(|known| known.log_id),
            segments.last().map_or(0, |last| last.id.number),
        );
        for id in folder.segment_ids()?.into_iter().filter(|id| id.number > newest) {
            let header = read_header(folder, id)?.filter(|header| {
                header.segment_id == id && *log_id.get_or_insert(header.log_id) == header.log_id
            });
            // After a rotation that was given up, the segment before this one has grown on.
            if manifest.is_some() && !folder.holds_batches(id)? {
                continue;
            }
            // A whole copy stands for all its originals, some of which may have been removed.
            if header.is_some_and(|header| is_whole_copy(folder, &header)) {
                segments.pop_if(|last| last.id.number == id.number);
            }
            if segments.last().is_none_or(|last| last.id.number != id.number) {
                segments.push(Part {
                    id,
                    first_seq: header.map(|header| header.first_seq),
                    synced_bytes: 0,
                });
            }
        }
        match (log_id, segments.first()) {
            (Some(log_id), _) => Ok(Self {
                folder: folder.clone(),
                log_id,
                has_manifest: manifest.is_some(),
                segments,
            }),
            (None, Some(first)) => {
                let reason = "neither the manifest nor any segment's header can be read";
                Err(Error::damaged(&folder.segment_path(first.id), 0, reason))
            }
            (None, None) => Err(Error::NotALog { folder: folder.path.clone() }),
        }
    }

    /// Tells of each intact record and each loss, in order. Returns the first free position.
    pub fn walk(&self, tell: &mut dyn FnMut(Remnant<'_>) -> Result<()>) -> Result<Seq> {
        let mut walk = Walk { next: 1, fault: None, tell };
        for (index, part) in self.segments.iter().enumerate() {
            let (file, following) =
                (self.folder.segment_path(part.id), self.segments.get(index + 1));
            let (bytes, is_readable) = read_what_can_be(&self.folder, part.id, u64::MAX)?;
            if let Err(fault @ HeaderFault::Unsupported { .. }) = SegmentHeader::decode(&bytes) {
                return Err(header_error(&file, fault));
            }
            if let Some(first_seq) = part.first_seq {
                walk.arrive_at(first_seq, &file, 0, false)?;
            }
            let header =
                SegmentHeader { log_id: self.log_id, segment_id: part.id, first_seq: walk.next };
            let torn_from = match following {
                None if is_readable => Some(
                    last_batch_after(&bytes, 0, &header)
                        .unwrap_or(0)
                        .max(part.synced_bytes.try_into().unwrap_or(usize::MAX)),
                ),
                _ => None,
            };
            // With no manifest, the next file may be an original that this copy stands for.
            let end = following
                .filter(|_| self.has_manifest)
                .and_then(|next| next.first_seq)
                .unwrap_or(LARGEST_NUMBER / 2);
            let is_sealed =
                walk.segment(&Source { bytes: &bytes, file: &file, header, torn_from, end })?;
            // With no manifest to say otherwise, a sealed segment had a successor, and a file had a header.
            if following.is_none()
                && !self.has_manifest
                && (is_sealed || part.first_seq.is_none() && bytes.iter().all(|byte| *byte == 0))
            {
                walk.fault.get_or_insert((file, bytes.len() as u64));
            }
        }
        let Some((file, offset)) = walk.fault else { return Ok(walk.next) };
        let records = walk.next..walk.next + UNKNOWN_RECORDS;
        (walk.tell)(Remnant::Lost(Loss {
            file,
            offset,
            records: records.clone(),
            is_open_ended: true,
        }))
        .map(|()| records.end)
    }
}

/// The start of a file, with zeros for the sectors that the disk cannot read, and whether it could
/// read all. A missing file is empty.
fn read_what_can_be(folder: &Folder, id: SegmentId, most_bytes: u64) -> Result<(Vec<u8>, bool)> {
    const SECTOR_BYTES: u64 = 4096;
    let file = match folder.open_segment(id) {
        Err(Error::Damaged { .. }) => return Ok((Vec::new(), true)),
        file => file?,
    };
    let size = file.size().doing("read", &folder.segment_path(id))?.min(most_bytes);
    let (mut bytes, mut is_readable) = (Vec::new(), true);
    for start in (0..size).step_by(SECTOR_BYTES as usize) {
        let end = size.min(start + SECTOR_BYTES);
        let sector = read_range(&*file, start, end).inspect_err(|_| is_readable = false);
        bytes.extend(sector.unwrap_or_else(|_| vec![0; (end - start) as usize]));
    }
    Ok((bytes, is_readable))
}

fn is_whole_copy(folder: &Folder, header: &SegmentHeader) -> bool {
    let last_batch = |bytes: Vec<u8>| scan(&bytes, header, bytes.len() as u64).ok()?.last_batch;
    header.segment_id.may_have_gaps()
        && folder
            .read_segment(header.segment_id)
            .ok()
            .and_then(last_batch)
            .is_some_and(|(batch, _)| batch.kind == BatchKind::Directory)
}

fn read_header(folder: &Folder, id: SegmentId) -> Result<Option<SegmentHeader>> {
    let path = folder.segment_path(id);
    let (bytes, _) = read_what_can_be(folder, id, MAX_SEGMENT_HEADER_BYTES as u64)?;
    match SegmentHeader::decode(&bytes) {
        Err(fault @ HeaderFault::Unsupported { .. }) => Err(header_error(&path, fault)),
        header => Ok(header.ok().filter(|header| header.first_seq < LARGEST_NUMBER / 2)),
    }
}

struct Source<'a> {
    bytes: &'a [u8],
    file: &'a PathBuf,
    header: SegmentHeader,
    /// A fault from this offset on is a torn tail. Only the last segment can have one.
    torn_from: Option<usize>,
    /// No record of it has this position or a later one.
    end: Seq,
}

struct Walk<'a> {
    /// The first position that has not been accounted for.
    next: Seq,
    /// Where the first bytes lie that have been passed over since then.
    fault: Option<(PathBuf, u64)>,
    tell: &'a mut dyn FnMut(Remnant<'_>) -> Result<()>,
}

impl Walk<'_> {
    /// Positions passed over are a loss, unless compaction accounts for them.
    fn arrive_at(&mut self, seq: Seq, file: &Path, offset: usize, may_be_gap: bool) -> Result<()> {
        let fault =
            self.fault.take().or_else(|| (!may_be_gap).then(|| (file.to_owned(), offset as u64)));
        let records = self.next..seq;
        self.next = self.next.max(seq);
        match fault.filter(|_| !records.is_empty()) {
            Some((file, offset)) => {
                (self.tell)(Remnant::Lost(Loss { file, offset, records, is_open_ended: false }))
            }
            None => Ok(()),
        }
    }

    /// Returns whether it ends with a directory.
    fn segment(
        &mut self,
        &Source { bytes, file, ref header, torn_from, end }: &Source<'_>,
    ) -> Result<bool> {
        let may_be_gap = header.segment_id.may_have_gaps();
        let (mut at, mut whole_until, mut is_sealed) = (SEGMENT_HEADER_BYTES, 0, false);
        // Bytes can look like the start of a long record again and again.
        let mut allowance = bytes.len().saturating_mul(16);
        let mut afford =
            |bytes: usize| allowance.checked_sub(bytes).map(|left| allowance = left).is_some();
        while let Some(rest) = bytes.get(at..).filter(|rest| !rest.is_empty()) {
            let batch = BatchHeader::decode(rest, header, at as u64);
            if let Some(BatchHeader { kind: BatchKind::Unknown(kind), .. }) = batch {
                return Err(Fault::UnknownBatch { offset: at, kind }.in_file(file));
            }
            let is_affordable =
                |batch: &&BatchHeader| afford(batch.body_bytes.min(rest.len() as u64) as usize);
            let body = batch
                .as_ref()
                .filter(is_affordable)
                .and_then(|batch| batch.body(&rest[BATCH_HEADER_BYTES..]));
            if torn_from.is_some_and(|from| at >= from.max(whole_until)) && body.is_none() {
                return Ok(is_sealed);
            }
            if let Some(batch) = batch {
                self.arrive_at(batch.first_seq.min(end), file, at, may_be_gap)?;
                whole_until = at + BATCH_HEADER_BYTES + body.map_or(0, <[u8]>::len);
                at = if batch.kind == BatchKind::Records {
                    at + BATCH_HEADER_BYTES
                } else {
                    whole_until
                };
                is_sealed = batch.kind == BatchKind::Directory;
                continue;
            }
            let is_intact =
                |frame: &Frame<'_>| afford(frame.bytes.len()) && frame.is_intact(header.log_id);
            match Frame::parse(rest).filter(|frame| (1..end).contains(&frame.seq)).filter(is_intact)
            {
                // An original that compaction had not removed yet.
                Some(frame) if frame.seq < self.next => at += frame.bytes.len(),
                Some(frame) => {
                    self.arrive_at(frame.seq, file, at, may_be_gap)?;
                    let (seq, body, offset) = (frame.seq, frame.body(), at as u64);
                    (self.tell)(Remnant::Record { seq, body, frame: frame.bytes, file, offset })?;
                    (self.next, at) = (seq + 1, at + frame.bytes.len());
                }
                None => {
                    self.fault.get_or_insert_with(|| (file.clone(), at as u64));
                    at += 1;
                }
            }
        }
        // Where a tail may be torn, a directory is only what a crash during rotation left.
        if torn_from.map_or(!is_sealed, |from| bytes.len() < from) {
            self.fault.get_or_insert_with(|| (file.clone(), bytes.len() as u64));
        }
        Ok(is_sealed)
    }
}
