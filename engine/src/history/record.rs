//! The body of a log record: a version byte, a header, and for some headers a list of items.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::codec::{self, Decoder};
use super::state::RunState;
use super::{Entry, Published};
use crate::error::{Error, Result};
use crate::log::{Batch, Reader, Seq};
use crate::schedule::ScheduleChange;
use crate::{Name, Timestamp};

const RECORD_VERSION: u8 = 1;
/// A record that is this long is not added to.
pub(crate) const FULL_RECORD_BYTES: usize = 256 << 10;

/// A run's identity within one log: the position of its first record.
pub(crate) type RunKey = Seq;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Header {
    /// [`Entry`]s follow. Both fields count back from this record, and are 0 in a run's first.
    Run {
        to_first: u64,
        to_previous: u64,
    },
    Stream {
        stream: Name,
        event: Published,
    },
    Schedule(ScheduleChange),
    /// Pairs of [`RunKey`] and [`RunState`] follow.
    Checkpoint,
    Pace(PaceMark),
    Deletion(Deletion),
    /// In a checkpoint: where the last deletion before it lies.
    LastDeletion(Seq),
}

/// What counts as gone from this record on. Compaction takes it out, and then this record.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Deletion {
    /// The first and the last record of each.
    Runs(Vec<(RunKey, Seq)>),
    Events {
        stream: Name,
        positions: Vec<Seq>,
    },
}

/// The two kinds of work that queues count apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Work {
    Activities,
    Runs,
}

/// When a queue with a slow rate limit last let something start.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct PaceMark {
    pub work: Work,
    pub queue: Name,
    pub started_at: Timestamp,
}

pub(crate) fn begin_record(batch: &mut Batch, at: Timestamp, header: &Header) -> Seq {
    let seq = batch.begin_record();
    batch.body().push(RECORD_VERSION);
    codec::encode(&(at, header), batch.body());
    seq
}

impl Header {
    /// The header alone, which is quick to decode.
    pub fn peek(body: &[u8]) -> Option<Self> {
        Self::split(body).map(|(_, header, _)| header)
    }

    /// The record's time, its header, and a decoder of what follows.
    #[inline]
    fn split(body: &[u8]) -> Option<(Timestamp, Self, Decoder<'_>)> {
        let mut rest = Decoder::new(body.strip_prefix(&[RECORD_VERSION])?);
        let (at, header) = rest.next().ok()?;
        Some((at, header, rest))
    }
}

#[derive(Debug)]
pub(crate) struct Record {
    pub at: Timestamp,
    pub body: Body,
    pub size: usize,
}

#[derive(Debug)]
pub(crate) enum Body {
    Run(RunRecord),
    Stream { stream: Name, event: Published },
    Schedule(ScheduleChange),
    Checkpoint(Vec<(RunKey, RunState)>),
    Pace(PaceMark),
    Deletion(Deletion),
    LastDeletion(Seq),
}

#[derive(Debug)]
pub(crate) struct RunRecord {
    pub seq: Seq,
    pub at: Timestamp,
    pub key: RunKey,
    /// The run's record before this one, or 0.
    pub previous: Seq,
    pub entries: Vec<Entry>,
    pub size: usize,
}

/// The record has passed its checksum, so it was written as it is.
fn undecodable(file: &Path, offset: u64, reason: &str) -> Error {
    if codec::is_unknown_variant(reason) {
        return Error::UnsupportedFormat {
            file: file.to_owned(),
            found: format!("a record of an unknown kind at offset {offset} ({reason})"),
            supported: "only the kinds that it knows".to_owned(),
        };
    }
    Error::damaged(file, offset, format!("a record does not decode: {reason}"))
}

impl Record {
    pub fn read(reader: &mut Reader, seq: Seq) -> Result<Self> {
        let stored = reader.read(seq)?;
        Self::parse(seq, stored.body, stored.file, stored.offset)
    }

    /// Decodes the body that lies at `offset` of `file`.
    pub fn parse(seq: Seq, body: &[u8], file: &Path, offset: u64) -> Result<Self> {
        match body.split_first() {
            Some((&RECORD_VERSION, body)) => {
                Self::decode(seq, body).map_err(|reason| undecodable(file, offset, &reason))
            }
            Some((version, _)) => Err(Error::UnsupportedFormat {
                file: file.to_owned(),
                found: format!("record version {version}"),
                supported: format!("version {RECORD_VERSION}"),
            }),
            None => Err(Error::damaged(file, offset, "a record is empty")),
        }
    }

    fn decode(seq: Seq, bytes: &[u8]) -> Result<Self, String> {
        let mut decoder = Decoder::new(bytes);
        let (at, header) = decoder.next()?;
        let body = match header {
            Header::Run { to_first, to_previous } => Body::Run(RunRecord::decode(
                seq,
                at,
                (to_first, to_previous),
                decoder,
                bytes.len(),
            )?),
            Header::Stream { stream, event } => Body::Stream { stream, event },
            Header::Schedule(change) => Body::Schedule(change),
            Header::Pace(mark) => Body::Pace(mark),
            Header::Deletion(deletion) => Body::Deletion(deletion),
            Header::LastDeletion(seq) => Body::LastDeletion(seq),
            Header::Checkpoint => Body::Checkpoint(decoder.rest()?),
        };
        Ok(Self { at, body, size: bytes.len() })
    }
}

impl RunRecord {
    /// The record, if it is a run's. No other is decoded.
    pub fn read_if_any(reader: &mut Reader, seq: Seq) -> Result<Option<Self>> {
        let stored = reader.read(seq)?;
        match Header::split(stored.body) {
            Some((at, Header::Run { to_first, to_previous }, entries)) => {
                Self::decode(seq, at, (to_first, to_previous), entries, stored.body.len() - 1)
                    .map(Some)
                    .map_err(|reason| undecodable(stored.file, stored.offset, &reason))
            }
            Some(_) => Ok(None),
            // For the error that says what is wrong with the header.
            None => Record::parse(seq, stored.body, stored.file, stored.offset).map(|_| None),
        }
    }

    #[inline]
    fn decode(
        seq: Seq,
        at: Timestamp,
        (to_first, to_previous): (u64, u64),
        entries: Decoder<'_>,
        size: usize,
    ) -> Result<Self, String> {
        if to_first >= seq || to_previous > to_first || (to_previous == 0) != (to_first == 0) {
            return Err("it links to a record that cannot be its run's".to_owned());
        }
        let previous = if to_previous == 0 { 0 } else { seq - to_previous };
        Ok(Self { seq, at, key: seq - to_first, previous, entries: entries.rest()?, size })
    }

    /// Reads a record that must belong to the run `key`.
    pub fn read(reader: &mut Reader, key: RunKey, seq: Seq) -> Result<Self> {
        match Record::read(reader, seq)?.body {
            Body::Run(record) if record.key == key => Ok(record),
            _ => Err(reader.damage_at(seq, "a run's chain of records leads to another's")),
        }
    }
}
