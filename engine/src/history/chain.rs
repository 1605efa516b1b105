//! Each record of a run points to the one before, so its last record leads to its whole history.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Range, RangeInclusive};

use parking_lot::Mutex;

use super::record::{RunKey, RunRecord};
use super::{Command, Entry, Event, Outcome};
use crate::error::Result;
use crate::log::{Reader, Seq};

/// Past this much, records met on the way back are read again when their turn comes.
const KEPT_BYTES: usize = 8 << 20;
/// The same for a subscription, which holds its chains for as long as its subscriber likes.
const SUBSCRIPTION_KEPT_BYTES: usize = 64 << 10;

/// Some of a run's records, to be read oldest first.
pub(crate) struct Chain {
    key: RunKey,
    /// Newest first.
    links: Vec<Link>,
    /// Later stretches that have not been traced yet, newest first.
    untraced: Vec<RangeInclusive<Seq>>,
    allowance: usize,
}

/// Some positions of the long runs that were read last. Without them, reading a run a page at a
/// time would trace it back from its end for every page.
#[derive(Default)]
pub(crate) struct Waymarks(Mutex<VecDeque<(RunKey, BTreeSet<Seq>)>>);

impl Waymarks {
    const RUNS: usize = 64;
    const RECORDS_APART: usize = 64;

    fn within(&self, key: RunKey, span: Range<Seq>) -> Vec<Seq> {
        let runs = self.0.lock();
        let marks = runs.iter().find(|(known, _)| *known == key && !span.is_empty());
        marks.map_or_else(Vec::new, |(_, marks)| marks.range(span).copied().collect())
    }

    fn note(&self, chain: &Chain) {
        if chain.links.len() > 2 * Self::RECORDS_APART {
            let mut runs = self.0.lock();
            let known = runs
                .iter()
                .position(|(key, _)| *key == chain.key)
                .and_then(|index| runs.remove(index));
            let mut marks = known.map_or_else(BTreeSet::new, |(_, marks)| marks);
            marks.extend(chain.links.iter().step_by(Self::RECORDS_APART).map(Link::seq));
            runs.push_front((chain.key, marks));
            runs.truncate(Self::RUNS);
        }
    }
}

enum Link {
    Kept(Box<RunRecord>),
    At(Seq),
}

impl Link {
    fn seq(&self) -> Seq {
        match self {
            Self::Kept(record) => record.seq,
            Self::At(seq) => *seq,
        }
    }
}

impl Chain {
    /// All records of the run whose last is `head`.
    pub fn whole(reader: &mut Reader, key: RunKey, head: Seq) -> Result<Self> {
        Self::walk(reader, key, key..=head, KEPT_BYTES, |_| false)
    }

    /// The records in `span`, which ends with one of them. It is one of `peers` chains that share
    /// the allowance of memory.
    pub fn with_waymarks(
        reader: &mut Reader,
        key: RunKey,
        span: RangeInclusive<Seq>,
        peers: usize,
        waymarks: &Waymarks,
    ) -> Result<Self> {
        let (mut untraced, (from, mut end)) = (Vec::new(), span.into_inner());
        for mark in waymarks.within(key, from..end).into_iter().rev() {
            untraced.push(mark + 1..=std::mem::replace(&mut end, mark));
        }
        let allowance = SUBSCRIPTION_KEPT_BYTES / peers.max(1);
        let first = Self::walk(reader, key, from..=end, allowance, |_| false)?;
        waymarks.note(&first);
        Ok(Self { untraced, ..first })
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
        Ok(Self { key, links, untraced: Vec::new(), allowance })
    }

    /// The position of the record that [`Chain::next`] returns.
    pub fn peek(&self) -> Option<Seq> {
        self.links.last().map(Link::seq)
    }

    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<RunRecord>> {
        let link = self.links.pop();
        if self.links.is_empty()
            && let Some(span) = self.untraced.pop()
        {
            self.links = Self::walk(reader, self.key, span, self.allowance, |_| false)?.links;
        }
        match link {
            Some(Link::Kept(record)) => Ok(Some(*record)),
            Some(Link::At(seq)) => RunRecord::read(reader, self.key, seq).map(Some),
            None => Ok(None),
        }
    }
}

/// Reads how a finished run ended from its last record.
pub(crate) fn read_outcome(reader: &mut Reader, key: RunKey, head: Seq) -> Result<Outcome> {
    let outcome = outcome_in(&RunRecord::read(reader, key, head)?.entries);
    outcome.ok_or_else(|| {
        reader.damage_at(head, "a finished run's last record does not say how it ended")
    })
}

pub(crate) fn outcome_in(last_entries: &[Entry]) -> Option<Outcome> {
    match last_entries {
        [.., Entry::Closed(closing)] if closing.stopped_by.is_some() => {
            closing.stopped_by.clone().map(Err)
        }
        [.., Entry::Decision(decision), Entry::Closed(_)] => match decision.commands.last() {
            Some(Command::Finish(outcome)) => Some(outcome.clone()),
            _ => None,
        },
        _ => None,
    }
}
