//! Which records a salvage keeps, and what it does to the runs that have lost some.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use serde::Serialize;

use super::{AffectedRun, Harm, Salvaged};
use crate::history::ops::Op;
use crate::history::record::{Body, Deletion, Header, Record, RunKey, RunRecord, begin_record};
use crate::history::state::RunState;
use crate::history::{
    Entry, Event, HistoryEntry, Note, OpId, Outcome, ParkReason, Status, codec, outcome_in,
};
use crate::log::{Batch, Loss, Seq};
use crate::{Failure, FailureKind, Name, Timestamp};

#[derive(Serialize)]
struct Unplaced {
    first_record: RunKey,
    #[serde(flatten)]
    item: HistoryEntry,
}

/// Follows the runs through the intact records.
#[derive(Default)]
pub(super) struct Triage {
    open: BTreeMap<RunKey, Patient>,
    open_ids: HashMap<Name, RunKey>,
    /// Runs whose first record is lost, with their ids.
    headless: BTreeMap<RunKey, Option<Name>>,
    /// What children ended with, until their parents have it.
    undelivered: BTreeMap<(RunKey, OpId), Outcome>,
    finished: BTreeSet<RunKey>,
    unplaced: BTreeMap<RunKey, Vec<Unplaced>>,
    last_at: Timestamp,
    report: Salvaged,
}

struct Patient {
    state: RunState,
    /// It is known to be whole up to this position.
    whole_until: Seq,
    is_cut: bool,
    is_deleted: bool,
    /// How it ended, as far as is known.
    ending: Option<String>,
}

impl Triage {
    pub fn lose(&mut self, loss: Loss) {
        self.report.losses.push(loss);
    }

    fn last_loss(&self) -> Range<Seq> {
        self.report.losses.last().map_or(0..0, |loss| loss.records.clone())
    }

    pub fn keeps(&mut self, seq: Seq, record: Record) -> bool {
        self.last_at = record.at;
        match record.body {
            Body::Run(record) if self.add_run_record(&record) => true,
            Body::Run(record) => {
                let first_record = record.key;
                if self.open.contains_key(&first_record)
                    || self.headless.contains_key(&first_record)
                {
                    let entries = record.into_entries().map(|item| Unplaced { first_record, item });
                    self.unplaced.entry(first_record).or_default().extend(entries);
                }
                false
            }
            Body::Checkpoint(states) => {
                states.into_iter().for_each(|(key, state)| self.compare(key, state, seq));
                false
            }
            Body::Deletion(Deletion::Runs(runs)) => {
                for (key, _) in runs {
                    self.headless.remove(&key);
                    self.unplaced.remove(&key);
                    self.finished.remove(&key);
                    self.open.entry(key).and_modify(|run| {
                        (run.is_deleted, run.ending) = (true, Some(String::new()))
                    });
                }
                true
            }
            _ => true,
        }
    }

    fn add_run_record(&mut self, record: &RunRecord) -> bool {
        let &RunRecord { seq, at, key, previous, ref entries, .. } = record;
        if let Some(Entry::Opened(opening)) = entries.first().filter(|_| key == seq) {
            if let Some(earlier) = self
                .open_ids
                .insert(opening.run_id.clone(), key)
                .and_then(|key| self.open.get_mut(&key))
            {
                earlier.ending.get_or_insert_with(|| "a later run has its id".to_owned());
            }
            let state = RunState::new(opening, 0, at);
            self.open.insert(
                key,
                Patient { state, whole_until: seq, is_cut: false, is_deleted: false, ending: None },
            );
        }
        let closing =
            if let Some(Entry::Closed(closing)) = entries.last() { Some(closing) } else { None };
        let Some(run) = self.open.get_mut(&key) else {
            self.note_headless(key, closing.map(|closing| closing.run_id.clone()));
            return false;
        };
        run.is_cut |= run.state.head != previous || entries.is_empty();
        if let (Some(parent), Some(outcome)) = (&run.state.extra().parent, outcome_in(entries)) {
            self.undelivered.insert((parent.run_key, parent.op), outcome);
        }
        if run.is_cut {
            run.ending = closing
                .map(|closing| format!("it had ended as {}", closing.status))
                .or(run.ending.take());
            return false;
        }
        run.whole_until = seq;
        for entry in entries {
            run.state.apply(entry, seq, at, &mut ());
            if let Entry::Event(Event::ChildEnded { op, .. }) = entry {
                self.undelivered.remove(&(key, *op));
            }
        }
        if let Some(closing) = closing {
            self.open_ids.remove(&closing.run_id);
            self.open.remove(&key);
            self.finished.insert(key);
        }
        true
    }

    fn compare(&mut self, key: RunKey, state: RunState, seq: Seq) {
        match self.open.get_mut(&key) {
            Some(run) if run.state.head == state.head => run.whole_until = seq,
            Some(run) => run.is_cut = true,
            None => self.note_headless(key, Some(state.id)),
        }
    }

    /// A beginning that is absent but was in no loss has been deleted.
    fn note_headless(&mut self, key: RunKey, id: Option<Name>) {
        let losses = &self.report.losses;
        let next = losses.get(losses.partition_point(|loss| loss.records.end <= key));
        if next.is_some_and(|loss| loss.records.contains(&key)) {
            let known = self.headless.entry(key).or_default();
            *known = id.or(known.take());
        }
    }

    /// A line of JSON for each intact entry that follows a loss in its run.
    pub fn unplaced_lines(&self) -> Vec<String> {
        self.unplaced
            .values()
            .flatten()
            .filter_map(|line| Some(serde_json::to_string(line).ok()? + "\n"))
            .collect()
    }

    /// Records what keeps the affected runs from doing harm.
    pub fn settle(mut self, batch: &mut Batch) -> Salvaged {
        let last_loss = self.last_loss();
        let harm_of = |run: &Patient| match run {
            Patient { ending: Some(_), .. } => Some(Harm::Ended),
            Patient { is_cut: true, .. } => Some(Harm::CutShort),
            _ => (run.whole_until < last_loss.start).then_some(Harm::Uncertain),
        };
        let mut affected: Vec<_> = std::mem::take(&mut self.headless)
            .into_iter()
            .map(|(first_record, id)| AffectedRun { run_id: id, first_record, harm: Harm::Lost })
            .collect();
        self.report.intact_runs = self.finished.len() as u64;
        for (&key, run) in &self.open {
            // Its records are not in the new log.
            if run.is_deleted {
                continue;
            }
            let harm = harm_of(run);
            self.report.intact_runs += u64::from(harm.is_none());
            affected.extend(harm.map(|harm| AffectedRun {
                run_id: Some(run.state.id.clone()),
                first_record: key,
                harm,
            }));
            let entries = match &run.ending {
                Some(ending) => {
                    let failure = Failure::of(
                        FailureKind::Terminated,
                        format_args!("part of its history was lost to damage; {ending}"),
                    );
                    vec![Entry::Closed(Box::new(
                        run.state.closing(Status::Terminated, Some(failure)),
                    ))]
                }
                None => self
                    .ends_of_children(key, &run.state)
                    .chain(harm.map(|_| Note::Parked(ParkReason::Salvaged).into()))
                    .collect(),
            };
            if !entries.is_empty() {
                let seq = batch.next_seq();
                begin_record(
                    batch,
                    self.last_at,
                    &Header::Run { to_first: seq - key, to_previous: seq - run.state.head },
                );
                entries.iter().for_each(|entry| codec::encode(entry, batch.body()));
            }
        }
        affected.sort_unstable_by_key(|run| run.first_record);
        Salvaged { affected_runs: affected, ..self.report }
    }

    /// A parent must not wait for a child that will never report.
    fn ends_of_children(&self, key: RunKey, state: &RunState) -> impl Iterator<Item = Entry> {
        state.ops.iter().filter_map(move |(op, pending)| {
            let Op::Child(child) = pending else { return None };
            let run = child.run.as_ref().and_then(|(_, key)| self.open.get(key));
            let lost =
                || Err(Failure::of(FailureKind::Terminated, "the child run was lost to damage"));
            let outcome = || self.undelivered.get(&(key, op)).cloned().unwrap_or_else(lost);
            run.is_none_or(|run| run.ending.is_some())
                .then(|| Event::ChildEnded { op, outcome: outcome() }.into())
        })
    }
}
