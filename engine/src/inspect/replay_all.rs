//! Replaying every run in one pass over the log, which reads each record once and in order.

use std::collections::HashMap;

use super::reader::StoredRun;
use super::{LogReader, Verdict};
use crate::client::RunInfo;
use crate::error::Result;
use crate::history::backlog::unless_deleted;
use crate::history::record::{Body, Record};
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
        let mut under_way = HashMap::<_, _, hashbrown::DefaultHashBuilder>::default();
        while let Some(seq) = reader.next_in(&mut span)? {
            while let Some(run) = unbegun.next_if(|run| run.key() <= seq) {
                if workflows.get(run.workflow()).is_none() {
                    report(run.info(), Verdict::NotChecked);
                } else if run.key() == seq && under_way.len() < MOST_MACHINES {
                    under_way.insert(seq, (run, Replay::new(workflows, run.workflow().clone()), 0));
                } else {
                    put_off.push(run);
                }
            }
            let Some(Record { body: Body::Run(record), .. }) =
                unless_deleted(Record::read(&mut reader, seq))?
            else {
                continue;
            };
            let key = record.key;
            let Some((run, replay, previous)) = under_way.get_mut(&key) else { continue };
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
        put_off.extend(under_way.into_values().map(|(run, ..)| run).chain(unbegun));
        for run in put_off.into_iter().map(StoredRun::info) {
            if let Some(verdict) = unless_deleted(self.replay(&run, workflows))? {
                report(run, verdict);
            }
        }
        Ok(())
    }
}
