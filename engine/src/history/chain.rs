//! Each record of a run points to the one before, so its last record leads to its whole history.

use std::ops::RangeInclusive;

use super::record::{RunKey, RunRecord};
use super::{Command, Entry, Event, Outcome};
use crate::error::Result;
use crate::log::{Reader, Seq};

/// Past this much, records met on the way back are read again when their turn comes.
const KEPT_BYTES: usize = 8 << 20;

/// Some of a run's records, to be read oldest first.
pub(crate) struct Chain {
    key: RunKey,
    /// Newest first.
    links: Vec<Link>,
}

enum Link {
    Kept(Box<RunRecord>),
    At(Seq),
}

impl Chain {
    /// The records from `head` back to, and including, any at `from`. It is one of `peers` chains
    /// that share the allowance of memory.
    pub fn since(
        reader: &mut Reader,
        key: RunKey,
        head: Seq,
        from: Seq,
        peers: usize,
    ) -> Result<Self> {
        Self::walk(reader, key, from..=head, KEPT_BYTES / peers.max(1), |_| false)
    }

    /// The records since the workflow function last began. That always opens a record.
    pub fn current(reader: &mut Reader, key: RunKey, head: Seq) -> Result<Self> {
        let begins = |entry: &Entry| matches!(entry, Entry::Event(Event::Started(_)));
        Self::walk(reader, key, key..=head, KEPT_BYTES, |record| record.entries.iter().any(begins))
    }

    fn walk(
        reader: &mut Reader,
        key: RunKey,
        span: RangeInclusive<Seq>,
        allowance: usize,
        is_oldest: impl Fn(&RunRecord) -> bool,
    ) -> Result<Self> {
        let (mut links, mut kept_bytes, mut seq) = (Vec::new(), 0, *span.end());
        while seq >= key.max(*span.start()) {
            let record = RunRecord::read(reader, key, seq)?;
            seq = if is_oldest(&record) { 0 } else { record.previous };
            kept_bytes += record.size + size_of::<RunRecord>();
            links.push(if kept_bytes <= allowance {
                Link::Kept(Box::new(record))
            } else {
                Link::At(record.seq)
            });
        }
        Ok(Self { key, links })
    }

    /// The position of the record that [`Chain::next`] returns.
    pub fn peek(&self) -> Option<Seq> {
        self.links.last().map(|link| match link {
            Link::Kept(record) => record.seq,
            Link::At(seq) => *seq,
        })
    }

    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<RunRecord>> {
        match self.links.pop() {
            Some(Link::Kept(record)) => Ok(Some(*record)),
            Some(Link::At(seq)) => RunRecord::read(reader, self.key, seq).map(Some),
            None => Ok(None),
        }
    }
}

/// Reads how a finished run ended from its last record.
pub(crate) fn read_outcome(reader: &mut Reader, key: RunKey, head: Seq) -> Result<Outcome> {
    let mut entries = RunRecord::read(reader, key, head)?.entries;
    if let Some(Entry::Closed(closing)) = entries.pop() {
        if let Some(failure) = closing.stopped_by {
            return Ok(Err(failure));
        }
        if let Some(Entry::Decision(mut decision)) = entries.pop()
            && let Some(Command::Finish(outcome)) = decision.commands.pop()
        {
            return Ok(outcome);
        }
    }
    Err(reader.damage_at(head, "a finished run's last record does not say how it ended"))
}
