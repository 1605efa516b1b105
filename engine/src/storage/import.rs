//! Putting exported histories into a log.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::append::{RunWriter, append};
use super::real_folder;
use crate::error::{Error, Result};
use crate::history::codec::{self, Decoder};
use crate::history::ops::Op;
use crate::history::record::RunKey;
use crate::history::{Command, Entry, Event, History, HistoryEntry, Note, ParkReason};
use crate::limits::{LimitExceeded, STEP_BYTES};
use crate::time::{Clock, SystemClock};
use crate::{Limits, Subject};

/// Adds histories that were exported from one log to a log that no worker holds, which is created if
/// need be. Either all are added or none, and together they may take 256 MiB.
///
/// An id that the log has already is refused. A run that is open arrives
/// [parked](ParkReason::Imported), and its open children must come with it.
pub fn import(log: impl AsRef<Path>, histories: &[History]) -> Result<()> {
    check_together(histories)?;
    let mut records: Vec<_> = histories
        .iter()
        .flat_map(|history| records_of(history).map(|items| (key_of(history), items)))
        .collect();
    // The runs' events keep their order among each other.
    records.sort_by_key(|(_, items)| items[0].cursor.seq);
    append(&real_folder(log.as_ref())?, |log, batch| {
        let ids: BTreeSet<_> = histories.iter().map(|history| &history.opening().run_id).collect();
        if let Some(run) = log.runs().find(|run| ids.contains(&run.run_id)) {
            return Err(Error::already_exists(Subject::Run, &run.run_id));
        }
        let mut new_keys = BTreeMap::new();
        for ((key, _), seq) in records.iter().zip(batch.first_seq()..) {
            new_keys.entry(*key).or_insert(seq);
        }
        let mut writers = BTreeMap::<_, RunWriter>::new();
        for (key, items) in records {
            let entries: Vec<_> =
                items.iter().map(|item| relinked(item.entry.clone(), &new_keys)).collect();
            writers.entry(key).or_default().record(batch, items[0].at, &entries);
        }
        for open in histories.iter().filter(|history| history.outcome().is_none()) {
            let parked = [Note::Parked(ParkReason::Imported).into()];
            writers.entry(key_of(open)).or_default().record(batch, SystemClock.now(), &parked);
        }
        Ok(())
    })
}

fn key_of(history: &History) -> RunKey {
    history.entries()[0].cursor.seq
}

/// A start opens a record, and a run's end shares one with its last decision.
fn records_of(history: &History) -> impl Iterator<Item = &[HistoryEntry]> {
    history.entries().chunk_by(|earlier, next| match (&earlier.entry, &next.entry) {
        (Entry::Decision(_), Entry::Closed(_)) => true,
        (_, Entry::Event(Event::Started(_))) => false,
        _ => (earlier.cursor.seq, earlier.at) == (next.cursor.seq, next.at),
    })
}

/// A link to a run that has not come along leads nowhere, since no run has the key 0.
fn relinked(mut entry: Entry, new_keys: &BTreeMap<RunKey, RunKey>) -> Entry {
    let link = match &mut entry {
        Entry::Opened(opening) => opening.parent.as_mut().map(|parent| &mut parent.run_key),
        Entry::Event(Event::ChildStarted { run_key, .. }) => Some(run_key),
        _ => None,
    };
    link.into_iter().for_each(|key| *key = new_keys.get(key).copied().unwrap_or(0));
    entry
}

fn check_together(histories: &[History]) -> Result<()> {
    if histories.is_empty() {
        return Err(Error::invalid("history", "it is empty"));
    }
    let by_key: BTreeMap<_, _> =
        histories.iter().map(|history| (key_of(history), history)).collect();
    let (mut open_ids, mut bytes) = (BTreeSet::new(), 0);
    for history in histories {
        let id = &history.opening().run_id;
        let refuse = |reason: &str| Error::invalid(format!("history of {id:?}"), reason);
        Limits::widest().check_id("run id", id)?;
        history.opening().options.check(&Limits::widest())?;
        check_order(history).and_then(|()| check_operations(history)).map_err(refuse)?;
        for item in history.entries() {
            bytes += stored_size(&item.entry).map_err(|reason| refuse(&reason))?;
        }
        if !std::ptr::eq(by_key[&key_of(history)], history)
            || (history.outcome().is_none() && !open_ids.insert(id))
        {
            return Err(refuse("it is there twice, or the runs come from more than one log"));
        }
        let is_missing = |op: &Op| match op {
            Op::Child(child) => child.run.as_ref().is_some_and(|(id, key)| {
                by_key.get(key).is_none_or(|child| child.opening().run_id != *id)
            }),
            _ => false,
        };
        if history.state().ops.iter().any(|(_, op)| is_missing(op)) {
            return Err(refuse("it waits for a child that is not among the histories"));
        }
    }
    Ok(LimitExceeded::check("the import", "bytes", bytes, STEP_BYTES)?)
}

/// What would not read back must never be written.
fn stored_size(entry: &Entry) -> Result<u64, String> {
    let mut bytes = Vec::new();
    codec::encode(entry, &mut bytes);
    Decoder::new(&bytes).next::<Entry>().map(|_| bytes.len() as u64)
}

/// Each result must answer a command, or the decision that held it is gone.
fn check_operations(history: &History) -> Result<(), &'static str> {
    let mut begun = BTreeSet::new();
    for item in history.entries() {
        match &item.entry {
            Entry::Decision(decision) => {
                begun.extend(decision.commands.iter().filter_map(|command| match command {
                    Command::ScheduleActivity(activity) => Some(activity.op),
                    Command::StartChild(child) => Some(child.op),
                    Command::StartTimer { op, .. } | Command::SendSignal { op, .. } => Some(*op),
                    _ => None,
                }))
            }
            Entry::Event(
                Event::ActivityEnded { op, .. }
                | Event::ChildEnded { op, .. }
                | Event::TimerFired { op }
                | Event::SignalSent { op, .. },
            ) if !begun.contains(op) => {
                return Err("a line is missing: an operation ends that was never begun");
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_order(history: &History) -> Result<(), &'static str> {
    let (entries, mut undecided) = (history.entries(), None::<u64>);
    if !entries.is_sorted_by(|earlier, next| earlier.cursor < next.cursor) {
        return Err("its lines are repeated or out of order");
    }
    for (place, item) in entries.iter().enumerate().skip(1) {
        undecided = match (&item.entry, undecided) {
            (Entry::Event(Event::Started(_)), _) => Some(1),
            (Entry::Event(_), Some(count)) => Some(count + 1),
            (Entry::Decision(_), Some(count @ 1..)) => Some(count - 1),
            (Entry::Note(_), _) => undecided,
            (Entry::Closed(closing), Some(_))
                if place + 1 == entries.len()
                    && closing.status.is_finished()
                    && closing.run_id == history.opening().run_id
                    && history.outcome().is_some() =>
            {
                return Ok(());
            }
            _ => return Err("a line is missing, or does not belong to it"),
        };
    }
    match entries.last().map(|item| &item.entry) {
        Some(Entry::Decision(last))
            if last.commands.last().is_some_and(|it| it.ends_function()) =>
        {
            Err("it is cut short")
        }
        _ => undecided.map(drop).ok_or("it has no start"),
    }
}
