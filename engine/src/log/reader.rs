//! Reading records by sequence number.

use std::ops::Range;
use std::path::PathBuf;

use super::Seq;
use super::format::{BATCH_HEADER_BYTES, BatchHeader, BatchKind, Frame};
use super::scan::Fault;
use super::view::{Place, View};
use super::window::Window;
use crate::error::{Error, IoContext, Result};

/// Reads records, keeping the last block so that neighbours cost no further I/O.
pub(crate) struct Reader {
    view: View,
    block: Option<Box<Block>>,
    window: Window,
}

/// A record that passed its checksum.
pub(crate) struct Stored<'a> {
    pub body: &'a [u8],
    pub checksum: u32,
    pub file: &'a PathBuf,
    pub offset: u64,
}

impl Reader {
    pub(super) fn new(view: View) -> Self {
        Self { view, block: None, window: Window::default() }
    }

    /// A record that compaction has taken out is [`Error::Deleted`].
    pub fn read(&mut self, seq: Seq) -> Result<Stored<'_>> {
        self.block_of(seq)?.record(seq)
    }

    /// Takes the first position that holds a record off the front of `span`.
    pub fn next_in(&mut self, span: &mut Range<Seq>) -> Result<Option<Seq>> {
        while let Some(seq) = span.next() {
            match self.block_of(seq)?.first_from(seq)? {
                next if next == seq => return Ok(Some(seq)),
                next => span.start = next,
            }
        }
        Ok(None)
    }

    pub fn holds(&mut self, seq: Seq) -> Result<bool> {
        Ok(self.next_in(&mut (seq..seq + 1))?.is_some())
    }

    /// An error that places `reason` at record `seq`.
    pub fn damage_at(&mut self, seq: Seq, reason: impl Into<String>) -> Error {
        match self.read(seq) {
            Ok(stored) => Error::damaged(stored.file, stored.offset, reason),
            Err(error) => error,
        }
    }

    #[inline]
    fn block_of(&mut self, seq: Seq) -> Result<&Block> {
        self.block.take_if(|block| !block.place.span.contains(&seq));
        match &mut self.block {
            Some(block) => Ok(block),
            none => {
                Ok(none.insert(Box::new(Block::read(self.view.locate(seq)?, &mut self.window)?)))
            }
        }
    }
}

struct Block {
    place: Place,
    bytes: Vec<u8>,
    /// Each frame's claimed sequence number and position, as far as the block could be walked.
    frames: Vec<(Seq, usize)>,
    walked: usize,
    /// Where the first fault lies. It is looked for only if a record is not found.
    fault: std::sync::OnceLock<Option<usize>>,
}

impl Block {
    fn read(place: Place, window: &mut Window) -> Result<Self> {
        let (segment, range) = (&place.segment, &place.bytes);
        let bytes = window.read(&place).doing("read", &segment.path)?;
        let (mut frames, mut at) = (Vec::with_capacity(32), 0);
        while let Some(rest) = bytes.get(at..) {
            if let Some(frame) = Frame::parse(rest) {
                frames.push((frame.seq, at));
                at += frame.bytes.len();
            } else if let Some(batch) =
                BatchHeader::decode(rest, &segment.header, range.start + at as u64)
            {
                if let BatchKind::Unknown(kind) = batch.kind {
                    let offset = range.start as usize + at;
                    return Err(Fault::UnknownBatch { offset, kind }.in_file(&segment.path));
                }
                let skipped = if batch.kind == BatchKind::Records { 0 } else { batch.body_bytes };
                at += BATCH_HEADER_BYTES + skipped.min(rest.len() as u64) as usize;
            } else {
                break;
            }
        }
        Ok(Self { place, bytes, frames, walked: at, fault: Default::default() })
    }

    fn intact_frame(&self, at: usize) -> Option<Frame<'_>> {
        Frame::parse(&self.bytes[at..])
            .filter(|frame| frame.is_intact(self.place.segment.header.log_id))
    }

    /// The place among the frames of the first that claims `seq` or more.
    fn place_of(&self, seq: Seq) -> usize {
        let without_gaps = seq.wrapping_sub(self.place.span.start) as usize;
        match self.frames.get(without_gaps) {
            Some(&(claimed, _)) if claimed == seq => without_gaps,
            _ => self.frames.partition_point(|&(claimed, _)| claimed < seq),
        }
    }

    /// The first position from `seq` on that may hold a record.
    fn first_from(&self, seq: Seq) -> Result<Seq> {
        let next = self.frames.get(self.place_of(seq));
        match next.map_or(self.place.span.end, |&(claimed, _)| claimed.min(self.place.span.end)) {
            next if next == seq => Ok(seq),
            next => self.check_gap().map(|()| next.max(seq + 1)),
        }
    }

    fn record(&self, seq: Seq) -> Result<Stored<'_>> {
        if let Some(&(claimed, at)) = self.frames.get(self.place_of(seq))
            && claimed == seq
            && let Some(frame) = self.intact_frame(at)
        {
            let (body, checksum, file) = (frame.body(), frame.checksum, &self.place.segment.path);
            return Ok(Stored { body, checksum, file, offset: self.place.bytes.start + at as u64 });
        }
        self.check_gap().and(Err(Error::Deleted))
    }

    /// A record is absent on purpose only from a sound block of a rewritten segment.
    fn check_gap(&self) -> Result<()> {
        let Place { segment, bytes, .. } = &self.place;
        let fault = self.fault.get_or_init(|| {
            let mut positions = self.frames.iter().map(|&(_, at)| at);
            let is_whole = self.walked as u64 == bytes.end - bytes.start;
            let may_lack = is_whole && segment.header.segment_id.may_have_gaps();
            positions
                .find(|&at| self.intact_frame(at).is_none())
                .or((!may_lack).then_some(self.walked))
        });
        let reason = "a record is cut short or fails its checksum";
        fault.map_or(Ok(()), |at| {
            Err(Error::damaged(&segment.path, bytes.start.saturating_add(at as u64), reason))
        })
    }
}
