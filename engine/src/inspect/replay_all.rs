//! Replaying every run in one pass over the log, which reads each record once and in order.

use std::collections::VecDeque;
use std::ops::Range;

use hashbrown::HashMap;

use super::reader::StoredRun;
use super::{LogReader, Verdict};
use crate::client::RunInfo;
use crate::error::Result;
use crate::history::backlog::unless_deleted;
use crate::history::record::{RunKey, RunRecord};
use crate::log::{Reader, Seq};
use crate::prefetch::prefetch;
use crate::workflow::{Replay, Workflows};

/// Runs that overlap with more than this many others are replayed one by one afterwards.
const MOST_MACHINES: usize = 8192;

impl LogReader {
    /// [Replays](LogReader::replay) every run, much faster than one by one, and tells `report` of
    /// each, in no fixed order. A run that its worker compacts away meanwhile is left out.
    pub fn replay_all(
        &self,
        workflows: &Workflows,
        mut report: impl FnMut(RunInfo, Verdict),
    ) -> Result<()> {
        workflows.check()?;
        let (mut reader, mut span) = (self.view().reader(), 1..self.view().next_seq());
        let (mut unbegun, mut put_off) = (self.stored_in(..).peekable(), Vec::new());
        let mut under_way = HashMap::<RunKey, Box<(StoredRun<'_>, Replay<'_>, Seq)>>::new();
        let mut upcoming = VecDeque::new();
        loop {
            read_ahead(&mut reader, &mut span, &mut upcoming)?;
            let Some(record) = upcoming.pop_front() else { break };
            let (seq, key) = (record.seq, record.key);
            while let Some(run) = unbegun.next_if(|run| run.key() <= seq) {
                if workflows.get(run.workflow()).is_none() {
                    report(run.info(), Verdict::NotChecked);
                } else if run.key() == seq && under_way.len() < MOST_MACHINES {
                    under_way.insert(
                        seq,
                        Box::new((run, Replay::new(workflows, run.workflow().clone()), 0)),
                    );
                } else {
                    put_off.push(run);
                }
            }
            let run_of = |place: usize| under_way.get(&upcoming.get(place)?.key).map(|run| &**run);
            run_of(1).into_iter().for_each(prefetch);
            run_of(0).and_then(|(_, replay, _)| replay.machine()).inspect(|next| next.prefetch());
            let Some((run, replay, previous)) = under_way.get_mut(&key).map(|run| &mut **run)
            else {
                continue;
            };
            // One that has lost a record stays behind, and is looked into afterwards.
            if record.previous != *previous {
                continue;
            }
            *previous = seq;
            let outcome = replay.feed_record(record);
            if outcome.is_err() || seq == run.head() {
                report(run.info(), Verdict::of(outcome, replay.steps));
                under_way.remove(&key);
            }
        }
        put_off.extend(under_way.into_values().map(|run| run.0).chain(unbegun));
        for run in put_off.into_iter().map(StoredRun::info) {
            if let Some(verdict) = unless_deleted(self.replay(&run, workflows))? {
                report(run, verdict);
            }
        }
        Ok(())
    }
}

/// Knowing the next few records lets their runs be fetched into the processor's cache.
fn read_ahead(
    reader: &mut Reader,
    span: &mut Range<Seq>,
    upcoming: &mut VecDeque<RunRecord>,
) -> Result<()> {
    while upcoming.len() < 3
        && let Some(seq) = reader.next_in(span)?
    {
        match RunRecord::read_if_any(reader, seq) {
            Ok(Some(record)) => upcoming.push_back(record),
            other => drop(unless_deleted(other)?),
        }
    }
    Ok(())
}
