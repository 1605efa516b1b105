//! Which records a compaction takes out.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use crate::error::{Error, Result};
use crate::history::record::{Deletion, Header, Record, RunKey};
use crate::log::{Seq, Sieve, View};

/// What the deletions before a horizon name. Before the horizon, those deletions are garbage too,
/// and so is all that the checkpoint after it says anew.
#[derive(Default)]
pub(crate) struct Garbage {
    runs: HashSet<RunKey>,
    events: BTreeSet<Seq>,
    /// The stretches that hold any of it: in order, and apart from each other.
    stretches: Vec<Range<Seq>>,
    /// Where each deletion lies, and a stretch that holds all that it names.
    deletions: Vec<(Seq, Range<Seq>)>,
}

impl Garbage {
    pub fn before(view: &View, horizon: Seq) -> Result<Self> {
        // A compaction that ends leaves no deletion behind it.
        let mut unseen = view.shape().compacted_before.max(1)..horizon;
        let (mut garbage, mut reader) = (Self::default(), view.reader());
        garbage.stretches.push(unseen.clone());
        while let Some(seq) = reader.next_in(&mut unseen)? {
            let stored = reader.read(seq)?;
            match Header::peek(stored.body) {
                Some(Header::Deletion(deletion)) => garbage.add(seq, deletion),
                Some(_) => {}
                // It may be a later release's way to delete, or may refer to what would be dropped.
                None => {
                    let parsed = Record::parse(seq, stored.body, stored.file, stored.offset);
                    if let Err(refusal @ Error::UnsupportedFormat { .. }) = parsed {
                        return Err(refusal);
                    }
                }
            }
        }
        garbage.stretches.sort_unstable_by_key(|stretch| stretch.start);
        garbage.stretches.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            kept.end = if touches { kept.end.max(next.end) } else { kept.end };
            touches
        });
        Ok(garbage)
    }

    /// Takes in the deletion that lies at `seq`.
    pub fn add(&mut self, seq: Seq, deletion: Deletion) {
        let first = match &deletion {
            Deletion::Runs(runs) => runs.iter().map(|&(key, _)| key).min(),
            Deletion::Events { positions, .. } => positions.iter().copied().min(),
        };
        self.deletions.push((seq, first.unwrap_or(seq)..seq));
        match deletion {
            Deletion::Runs(runs) => {
                self.stretches.extend(runs.iter().map(|&(key, head)| key..head.saturating_add(1)));
                self.runs.extend(runs.into_iter().map(|(key, _)| key));
            }
            Deletion::Events { positions, .. } => self.events.extend(positions),
        }
    }

    /// Whether a deletion from the position `since` on may name a record in `span`.
    pub fn has_grown_since(&self, since: Seq, span: &Range<Seq>) -> bool {
        let mut newer = self.deletions.iter().rev().take_while(|(seq, _)| *seq >= since);
        newer.any(|(_, named)| named.start < span.end && span.start < named.end)
    }
}

impl Sieve for Garbage {
    fn may_drop(&self, span: &Range<Seq>) -> bool {
        let next =
            self.stretches.get(self.stretches.partition_point(|stretch| stretch.end <= span.start));
        next.is_some_and(|stretch| stretch.start < span.end)
            || self.events.range(span.clone()).next().is_some()
    }

    fn keeps(&self, seq: Seq, body: &[u8]) -> bool {
        match Header::peek(body) {
            Some(Header::Run { to_first, .. }) => !self.runs.contains(&seq.wrapping_sub(to_first)),
            Some(Header::Stream { .. }) => !self.events.contains(&seq),
            Some(
                Header::Schedule(_)
                | Header::Checkpoint
                | Header::Pace(_)
                | Header::Deletion(_)
                | Header::LastDeletion(_),
            ) => false,
            // What is not understood is not thrown away.
            None => true,
        }
    }
}
